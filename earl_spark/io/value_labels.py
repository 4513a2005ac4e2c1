"""Stata, SPSS, SAS and R can give a column both numbers and labels for them. This decides which of the two are read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn
from earl_spark.data.labels import caseless, find_label
from earl_spark.data.missing import Markers
from earl_spark.data.request import Request
from earl_spark.errors import Problem

_LABELS_SHOWN = 6


@dataclass(frozen=True)
class ValueLabels:
    """One column's labels, keyed by the text of their codes."""

    by_code: Mapping[str, str]

    def with_codes(self, markers: Markers) -> Markers:
        """A marker may be given by its label."""
        spellings = set(markers.spellings)
        codes = [code for code, label in self.by_code.items() if caseless(label) in spellings]
        return Markers((*markers.values, *codes))

    def are_read(self, cells: ArrowColumn, name: str, request: Request) -> bool:
        """Whether the labels are read, and not the codes in the `cells`."""
        codes = pc.unique(cells).drop_null().to_pylist()
        used = {code: self.by_code[code] for code in codes if code in self.by_code}
        if not used or name in request.as_numbers:
            return False
        sought = request.sought.get(name, ())
        if any(find_label(label, list(self.by_code.values()), "text") for label in sought):
            return True
        if any(find_label(label, codes, "text") for label in sought):
            return False
        if request.event is not None and name == request.event.name:
            return bool(sought) or request.event.goes_by_labels(used, codes)
        if name in request.one_by_default and set(codes) in ({"0", "1"}, {"-1", "1"}):
            return False
        # A measurement has labels for a top code or for the ends of its scale. A category has them for nearly all.
        return name in request.as_text or len(used) > len(codes) / 2

    def applied(self, cells: ArrowColumn) -> ArrowColumn:
        """A code without a label stays as it is."""
        positions = pc.index_in(cells, pa.array(list(self.by_code), pa.string()))
        return pc.coalesce(pa.array(list(self.by_code.values()), pa.string()).take(positions), cells)

    def warnings_if_unread(self, cells: ArrowColumn, name: str) -> list[Problem]:
        """A labelled number may be no measurement: 99 could be "unknown". Labels of 0 and 1 are no such risk."""
        codes = set(pc.unique(cells).drop_null().to_pylist())
        if codes <= {"0", "1"} or codes.isdisjoint(self.by_code):
            return []
        shown = [f"{code} = {label!r}" for code, label in list(self.by_code.items())[:_LABELS_SHOWN]]
        if len(self.by_code) > _LABELS_SHOWN:
            shown.append("…")
        message = (
            f"Column {name!r} is read as its stored numbers, though the file has labels for it: {', '.join(shown)}. "
            "List any that means missing in missing_values, or the column in categorical if it holds codes."
        )
        return [Problem("value_labels_unread", name, message)]
