"""The local engine: blocks in this process's memory, and no JVM."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.core.blocks import add_all
from earl_spark.data.request import Request
from earl_spark.engines.base import Blocks, Fingerprint, Opened, WeightColumns
from earl_spark.errors import InputError
from earl_spark.io.datasets import at_one_version
from earl_spark.io.frames import HeldFrame
from earl_spark.io.storage import StoragePath
from earl_spark.io.table_formats import version_of
from earl_spark.io.tables import column_names, cut_into_blocks, read_table

BlockT = TypeVar("BlockT")
PieceT = TypeVar("PieceT")
T = TypeVar("T")


@dataclass(frozen=True)
class LocalBlocks(Blocks[BlockT]):
    """`Blocks` says what each method does."""

    blocks: list[BlockT]

    def map(self, function: Callable[[BlockT], T]) -> Blocks[T]:
        return LocalBlocks([function(block) for block in self.blocks])

    def sum(self, function: Callable[[BlockT], T], /) -> T:
        return add_all(function(block) for block in self.blocks)

    def keep(self, split: Callable[[BlockT], tuple[object, ...]], parts: int) -> list[Blocks[Any]]:
        split_blocks = [split(block) for block in self.blocks]
        return [LocalBlocks([block[part] for block in split_blocks]) for part in range(parts)]

    def regroup(
        self,
        route: Callable[[BlockT], Iterable[tuple[int, PieceT]]],
        gather: Callable[[int, list[PieceT]], T],
        keys: int,
    ) -> Blocks[T]:
        pieces = defaultdict(list)
        for block in self.blocks:
            for key, piece in route(block):
                pieces[key].append(piece)
        return LocalBlocks([gather(key, pieces.pop(key)) for key in sorted(pieces)])

    def union(self, other: Blocks[Any]) -> Blocks[Any]:
        return LocalBlocks([*self.blocks, *_listed(other)])


def _listed(blocks: Blocks[T]) -> list[T]:
    assert isinstance(blocks, LocalBlocks)
    return blocks.blocks


@dataclass
class LocalEngine:
    """`index` is that of the caller's pandas DataFrame, which the weights keep."""

    index: pd.Index | None = None
    name: str = "local"
    parallel: bool = False

    def open(self, data: Source | HeldFrame, request: Request) -> Opened:
        version = None
        if isinstance(data, Source):
            data = at_one_version(data)
            version = version_of(data)
        read = read_table(data, request)
        blocks = LocalBlocks(cut_into_blocks(read.table))
        return Opened(blocks, read.kinds, version, read.categories, read.warnings, read.missing)

    def column_names(self, data: Source | HeldFrame, wanted: Sequence[str]) -> list[str]:
        return column_names(at_one_version(data) if isinstance(data, Source) else data, wanted)

    def write_weights(self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath) -> None:
        names = columns.stored.names if columns.id_column is None else ["id", *columns.stored.names]
        table = pa.concat_tables(_listed(blocks)).select(names)
        folder.write_parquet(table, partition_by="fold")

    def append_weights(self, folder: StoragePath, table: str, run: str) -> None:
        raise InputError("Only Spark has a catalog of tables. Set engine: spark.", code="needs_spark")

    def weights_frame(
        self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath | None, source: Fingerprint
    ) -> pd.DataFrame:
        table = pa.concat_tables(_listed(blocks)).sort_by("position")
        frame = table.select(columns.shown).to_pandas()
        positions = table["position"].to_numpy()
        return frame.set_axis(positions if self.index is None else self.index[positions])
