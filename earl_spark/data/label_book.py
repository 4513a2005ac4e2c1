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

    Where the labels have been summarized, it has their `summaries` (L, ·), and marks those that are `mixed` (L,),
    in which both treatments were given.
    """

    name: str
    keys: Array
    summaries: Array | None = None
    mixed: Array | None = None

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
    """The `columns` with the fewest labels come first. A row is *comparable* if all its labels are mixed."""

    columns: tuple[LabelColumn, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def summarized(self) -> list[str]:
        return [column.name for column in self.columns if column.summaries is not None]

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

    def comparable(self, indices: Array) -> Array:
        comparable = np.ones(len(indices), bool)
        for column, label in zip(self.columns, indices.T, strict=True):
            if column.mixed is not None:
                comparable &= column.mixed[label]
        return comparable
