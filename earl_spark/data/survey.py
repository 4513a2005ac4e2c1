"""A first look at a table's columns, before any has a role. Surveys of blocks add up to that of the table."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.data.columns import ArrowColumn, Kind, as_labels, as_numbers, codes_of, kind_of
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.numerals import DATE, NUMERAL

# A column with more could be the id or the name of patients who have many rows each, so its labels are not kept.
_MOST_LABELS = 9


@dataclass(frozen=True)
class ColumnSurvey:
    """`labels` is None where there are too many. The others count rows, and `distinct` adds up each block's values."""

    rows: int
    missing: int
    distinct: int
    dates: int
    numerals: int
    fractions: int
    labels: Counter[str] | None

    @staticmethod
    def of(column: ArrowColumn) -> ColumnSurvey:
        kind = kind_of(column.type)
        if kind in ("codes", "other"):
            return ColumnSurvey(len(column), column.null_count, 0, 0, 0, 0, None)
        codes, levels = codes_of(as_labels(column))
        *sizes, missing = np.bincount(codes, minlength=len(levels)).tolist()
        labels = Counter({str(level): rows for level, rows in zip(levels, sizes, strict=False) if rows})
        texts = labels if kind == "text" else {}
        return ColumnSurvey(
            rows=len(column),
            missing=missing,
            distinct=len(labels),
            dates=sum(rows for text, rows in texts.items() if re.match(DATE, text)),
            numerals=sum(rows for text, rows in texts.items() if re.match(NUMERAL, text)),
            fractions=int(np.count_nonzero(np.nan_to_num(as_numbers(column)) % 1)) if kind == "real" else 0,
            labels=labels if len(labels) <= _MOST_LABELS else None,
        )

    def __add__(self, other: ColumnSurvey) -> ColumnSurvey:
        labels = None if self.labels is None or other.labels is None else self.labels + other.labels
        return ColumnSurvey(
            rows=self.rows + other.rows,
            missing=self.missing + other.missing,
            distinct=self.distinct + other.distinct,
            dates=self.dates + other.dates,
            numerals=self.numerals + other.numerals,
            fractions=self.fractions + other.fractions,
            labels=labels if labels is not None and len(labels) <= _MOST_LABELS else None,
        )

    @property
    def present(self) -> int:
        return self.rows - self.missing

    @property
    def common_labels(self) -> list[str]:
        """Those with enough rows to be named."""
        return [label for label, rows in (self.labels or Counter()).most_common() if rows >= MIN_REPORTABLE_COUNT]

    @property
    def has_two_labels(self) -> bool:
        return self.labels is not None and len(self.labels) == 2

    @property
    def is_mostly_unique(self) -> bool:
        return not self.fractions and self.distinct > self.present / 2

    def holds_dates(self, kind: Kind) -> bool:
        return kind == "date" or self.dates > self.present / 2


def survey_block(table: pa.Table, names: list[str]) -> dict[str, ColumnSurvey]:
    return {name: ColumnSurvey.of(table[name]) for name in names}
