"""Stata, SPSS, SAS and R can give a column both numbers and labels for them. This decides which of the two are read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.labels import LabelValue, caseless
from earl_spark.data.missing import Markers
from earl_spark.data.numerals import NUMERAL
from earl_spark.data.request import Request
from earl_spark.errors import Problem
from earl_spark.io.readings import NULL_WORDS

_LABELS_SHOWN = 6


@dataclass(frozen=True)
class ValueLabels:
    """One column's labels, keyed by the text of their codes."""

    by_code: Mapping[str, str]

    def in_both_spellings(self, markers: Markers) -> Markers:
        """A marker may be given by its code or by its label, and a table that is scored may hold the other."""
        spellings = set(markers.spellings)
        codes = [code for code, label in self.by_code.items() if caseless(label) in spellings]
        labels = [label for code, label in self.by_code.items() if caseless(code) in spellings]
        return Markers(tuple(dict.fromkeys([*markers.values, *codes, *labels])))

    def are_numerals(self, cells: ArrowColumn, markers: Markers) -> bool:
        """As Stata's `encode` leaves numbers that came as text. The labels are then the values."""
        labels = [self.by_code.get(code, "unlabelled") for code in pc.unique(cells).drop_null().to_pylist()]
        present = [label for label in labels if label not in NULL_WORDS and caseless(label) not in markers.spellings]
        return bool(present) and all(re.match(NUMERAL, label) for label in present)

    def are_read(self, cells: ArrowColumn, name: str, request: Request) -> bool:
        """Whether the labels are read, and not the codes in the `cells`."""
        codes = pc.unique(cells).drop_null().to_pylist()
        used = {code: self.by_code[code] for code in codes if code in self.by_code}
        if not used or name in request.as_numbers:
            return False
        sought = request.sought.get(name, ())
        if _has_any(self.by_code.values(), sought):
            return True
        # Codes that are text say enough as they are.
        if _has_any(codes, sought) or not all(re.match(NUMERAL, code) for code in used):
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

    def warnings_if_unread(self, cells: ArrowColumn, name: str, request: Request) -> list[Problem]:
        """A 99 could be "unknown", and a 1 could be "not cured". A label with few rows is not named."""
        rows = {entry["values"]: entry["counts"] for entry in pc.value_counts(cells.drop_null()).to_pylist()}
        used = {code: label for code, label in self.by_code.items() if code in rows and re.match(NUMERAL, code)}
        is_flag = set(rows) <= {"-1", "0", "1"}
        if not used or name in request.sought or (is_flag and name not in request.one_by_default):
            return []
        common = [f"{code} = {label!r}" for code, label in used.items() if rows[code] >= MIN_REPORTABLE_COUNT]
        shown = common[:_LABELS_SHOWN]
        if len(shown) < len(used):
            shown.append("…")
        remedy = "List any that means missing in missing_values, or the column in categorical if it holds codes."
        if is_flag:
            remedy = "If 1 should not count as treated, as the outcome or as the event, name the label that should."
        message = f"Column {name!r} is read as its stored numbers, which the file labels: {', '.join(shown)}. {remedy}"
        return [Problem("value_labels_unread", name, message)]


def _has_any(values: Iterable[str], sought: Sequence[LabelValue]) -> bool:
    spellings = {spelling for label in sought for spelling in Markers((label,)).spellings}
    return any(caseless(value) in spellings for value in values)
