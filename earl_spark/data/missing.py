"""The setting `missing_values`: values that stand for a missing one. Training, scoring and SQL all apply it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.data.columns import ArrowColumn, as_labels, as_numbers, codes_of, kind_of
from earl_spark.data.labels import LabelValue, caseless, spell
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.sql import Spelling


@dataclass(frozen=True)
class Markers:
    """The values that mean "missing" in one column. As with labels, −99 and "-99" are the same, and so is any case."""

    values: tuple[LabelValue, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.values)

    @property
    def numbers(self) -> list[float]:
        return [float(value) for value in self.values if _is_number(value)]

    @property
    def only_words(self) -> Markers:
        return Markers(tuple(value for value in self.values if not _is_number(value)))

    @property
    def spellings(self) -> list[str]:
        """Each as caseless text, in the ways that programs write it."""
        spellings = []
        for value in self.values:
            spellings.append(str(caseless(spell(value, "text"))))
            if _is_number(value) and float(value).is_integer():
                spellings += [f"{float(value):.0f}", f"{float(value):.1f}"]
            elif re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)):
                spellings.append(f"{value} 00:00:00")
        return list(dict.fromkeys(spellings))

    def marks(self, column: ArrowColumn) -> Array:
        """(n,): whether each value is one of these."""
        kind = kind_of(column.type)
        if self and kind in ("integer", "real") and not pa.types.is_duration(column.type):
            numbers = np.array(self.numbers, np.float32 if column.type == pa.float32() else float)
            return np.isin(as_numbers(column), numbers)
        if self and kind in ("text", "date"):
            codes, levels = codes_of(as_labels(column))
            spellings = set(self.spellings)
            return np.array([caseless(level) in spellings for level in levels])[codes]
        return np.zeros(len(column), bool)

    def blanked(self, column: ArrowColumn) -> ArrowColumn:
        """The column, with null in place of these."""
        marked = self.marks(column)
        return column.take(pa.array(np.arange(len(column)), mask=marked)) if marked.any() else column

    def blanked_sql(self, spelling: Spelling, column: str, holds_numbers: bool) -> str:
        """As `blanked`. The text is tested first, so that a word among numerals is never cast to a number."""
        tests = [f"{spelling.label(column)} IN ({', '.join(map(spelling.string, self.spellings))})"]
        if holds_numbers and self.numbers:
            tests.append(f"{spelling.number(column)} IN ({', '.join(map(spelling.double, self.numbers))})")
        cases = " ".join(f"WHEN {test} THEN NULL" for test in tests)
        return f"CASE {cases} ELSE {spelling.name(column)} END"


def _is_number(value: LabelValue) -> bool:
    """A code such as 099 is not."""
    text = str(value).strip()
    is_numeral = re.match(PATTERNS["number"], text) and not re.match(PATTERNS["code"], text)
    return bool(is_numeral and np.isfinite(float(text)))


@dataclass(frozen=True)
class MissingValues:
    """The markers of the columns in `by_column`, and those `elsewhere`."""

    by_column: Mapping[str, Markers] = field(default_factory=dict)
    elsewhere: Markers = field(default_factory=Markers)

    def __bool__(self) -> bool:
        return bool(self.elsewhere) or any(self.by_column.values())

    def of(self, name: str) -> Markers:
        return self.by_column.get(name, self.elsewhere)

    def within(self, names: Iterable[str]) -> MissingValues:
        """For these columns alone."""
        return MissingValues({name: self.of(name) for name in names if self.of(name)})


NO_MISSING_VALUES = MissingValues()
