"""What the models know of the columns with many labels. It holds small counts, so it is never stored or exported."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.data.columns import Level
from earl_spark.data.labels import level_hashes
from earl_spark.data.profile import Tally
from earl_spark.data.records import label_hashes


@dataclass(frozen=True)
class LabelColumn:
    """A column's labels, as their hashes `keys` (L,) in increasing order.

    Where the labels have been summarized, it has their `summaries` (L, ·), and marks the arms that were
    `given` (L, K) under each.
    """

    name: str
    keys: Array
    summaries: Array | None = None
    given: Array | None = None

    @staticmethod
    def of(name: str, tally: Tally[Level]) -> LabelColumn:
        return LabelColumn(name, np.unique(level_hashes(pa.array(list(tally.counts), pa.string()))))

    def __len__(self) -> int:
        return len(self.keys)

    def indices(self, records: pa.Table) -> Array:
        codes, hashes = label_hashes(records, self.name)
        return np.searchsorted(self.keys, hashes).astype(np.int32)[codes]


@dataclass(frozen=True)
class LabelBook:
    """The `columns` with the fewest labels come first.

    An arm is *possible* for a row if it was given under each of the row's labels. With two such, a row is *comparable*.
    """

    columns: tuple[LabelColumn, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def summarized(self) -> list[str]:
        return [column.name for column in self.columns if column.summaries is not None]

    @property
    def summary_width(self) -> int:
        """How many summaries each of those columns has."""
        return max((column.summaries.shape[1] for column in self.columns if column.summaries is not None), default=0)

    def indices(self, records: pa.Table) -> Array:
        """(n, columns): each row's label in each column."""
        indices = np.empty((len(records), len(self.columns)), np.int32, order="F")
        for position, column in enumerate(self.columns):
            indices[:, position] = column.indices(records)
        return indices

    def summaries(self, indices: Array) -> list[Array]:
        """For each summarized column, its rows' (n, ·)."""
        by_column = zip(self.columns, indices.T, strict=True)
        return [column.summaries[label] for column, label in by_column if column.summaries is not None]

    def compared(self, indices: Array, arms: int) -> Array:
        """(n, K): marks the possible arms of the comparable rows."""
        possible = np.ones((len(indices), arms), bool, order="F")
        if not self.summarized:
            return possible
        for column, label in zip(self.columns, indices.T, strict=True):
            if column.given is not None:
                possible &= column.given[label]
        return possible & (possible.sum(axis=1, keepdims=True) > 1)
