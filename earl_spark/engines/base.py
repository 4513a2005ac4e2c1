"""What the steps ask of an engine. The local engine and the Spark engine both provide it.

On Spark a function that is given to `Blocks` is pickled and sent to the workers, so it must not hold other Blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, Protocol, TypeAlias, TypeVar

import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.data.columns import Kind
from earl_spark.data.missing import MissingValues
from earl_spark.data.request import Request
from earl_spark.errors import Problem
from earl_spark.io.storage import StoragePath

T = TypeVar("T")
PieceT = TypeVar("PieceT")
BlockT_co = TypeVar("BlockT_co", covariant=True)

Frame: TypeAlias = Any
"""A table of pandas, Polars, pyarrow, classic Spark or Connect. They share no type, and Spark may not be installed."""


class Blocks(Protocol[BlockT_co]):
    """A table as blocks of rows. A block is any Python object."""

    @property
    def rereads_source(self) -> bool:
        """Whether nothing can be kept, so that every pass reads the source again."""
        return False

    @property
    def most_group_bytes(self) -> float:
        """How much `regroup` can bring together under one key."""
        return inf

    def map(self, function: Callable[[BlockT_co], T]) -> Blocks[T]:
        """Lazy: `function` runs again in every pass, until the result is kept."""

    def sum(self, function: Callable[[BlockT_co], T], /) -> T:
        """One pass, with the results added by `core.blocks.add`. None if there are no blocks."""

    def sum_by_key(self, function: Callable[[BlockT_co], T], /) -> T:
        """As `sum`, for a dict too large for the driver to get one from every partition. Its values must be small."""
        return self.sum(function)

    def keep(self, split: Callable[[BlockT_co], tuple[object, ...]], parts: int) -> list[Blocks[Any]]:
        """One pass, which splits each block in `parts` and stores them, so that a later pass reads only one."""

    def regroup(
        self,
        route: Callable[[BlockT_co], Iterable[tuple[int, PieceT]]],
        gather: Callable[[int, list[PieceT]], T],
        keys: int,
    ) -> Blocks[T]:
        """`route` cuts each block into pieces, under `keys` different keys. `gather` makes a block of a key's pieces.

        On Spark each key is a task of a pandas UDF, so they are gathered in parallel.
        """

    def union(self, other: Blocks[Any]) -> Blocks[Any]:
        """The blocks of both, which must be of one engine."""


@dataclass(frozen=True)
class Opened:
    """A Delta or Iceberg table has a `version`. `categories` are the columns that the source declares to be labels.

    Where a file's value labels have added to the request's missing values, `missing` has them all.
    """

    blocks: Blocks[pa.Table]
    kinds: dict[str, Kind]
    version: int | None = None
    categories: frozenset[str] = frozenset()
    warnings: Sequence[Problem] = ()
    missing: MissingValues | None = None


@dataclass(frozen=True)
class Fingerprint:
    """Of the rows as first read. While the source is the same, `of_blocks` add up to `total`, modulo 2**64."""

    of_blocks: Blocks[int]
    total: int


SOURCE_CHANGED = (
    "The source changed between passes, or gives other rows each time. Set output or scratch, so that it is read once."
)


@dataclass(frozen=True)
class WeightColumns:
    """Those of a weights table, besides `fold` and any `id`. The ones `for_reuse` serve only `train --weights`."""

    id_column: str | None
    figures: tuple[str, ...]
    for_reuse: tuple[str, ...] = ()

    @property
    def stored(self) -> pa.Schema:
        """What follows the id. `row_key` matches the table to the rows."""
        doubles = [(name, pa.float64()) for name in (*self.figures, *self.for_reuse)]
        return pa.schema([("fold", pa.int32()), *doubles, ("row_key", pa.int64())])

    @property
    def shown(self) -> list[str]:
        """Those of `Result.weights`."""
        columns = ["fold", *self.figures]
        return columns if self.id_column is None else ["id", *columns]


class Engine(Protocol):
    """An engine is `parallel` if it gathers the keys of `regroup` side by side."""

    name: str
    parallel: bool

    def open(self, data: Source | Frame, request: Request) -> Opened:
        """Reads a source or a DataFrame as Arrow blocks."""

    def column_names(self, data: Source | Frame, wanted: Sequence[str]) -> list[str]:
        """All that it has. The `wanted` ones help to find the header of a file."""

    def write_weights(self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath) -> None:
        """Writes Parquet, partitioned by fold."""

    def append_weights(self, folder: StoragePath, table: str, run: str) -> None:
        """Adds the weights in `folder` to a catalog table, with the run's name in a column."""

    def weights_frame(
        self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath | None, source: Fingerprint
    ) -> Frame:
        """The weights as a DataFrame that outlives the run. `folder` is where they were written, if anywhere."""


def itself(block: T) -> T:
    """For `Blocks.sum`, where the blocks are already what is to be added."""
    return block
