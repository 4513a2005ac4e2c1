"""The local engine: blocks in this process's memory, and no JVM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from earl_spark.config.settings import Source
from earl_spark.core.blocks import add
from earl_spark.data.columns import kind_of
from earl_spark.data.records import POSITION
from earl_spark.engines.base import STORED_SCHEMA, WEIGHT_COLUMNS, Blocks, Opened, Request, Route
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.tables import cut, read_table

B = TypeVar("B")
T = TypeVar("T")


@dataclass(frozen=True)
class LocalBlocks(Generic[B]):
    blocks: list[B]

    def map(self, function: Callable[[B], T]) -> Blocks[Any]:
        return LocalBlocks([function(block) for block in self.blocks])

    def sum(self, function: Callable[[B], T], /) -> T:
        nothing: Any = None
        return reduce(add, map(function, self.blocks), nothing)

    def keep(self, names: Sequence[str], split: Callable[[B], Sequence[Any]]) -> dict[str, Blocks[Any]]:
        parts = [split(block) for block in self.blocks]
        return {name: LocalBlocks([own[place] for own in parts]) for place, name in enumerate(names)}

    def regroup(self, route: Route, gather: Callable[[int, list[Any]], T], keys: int) -> Blocks[T]:
        pieces: dict[int, list[Any]] = {}
        for key, piece in (pair for block in self.blocks for pair in route(block)):
            pieces.setdefault(key, []).append(piece)
        return LocalBlocks([gather(key, pieces.pop(key)) for key in sorted(pieces)])

    def union(self, other: Any) -> Blocks[Any]:
        return LocalBlocks(self.blocks + other.blocks)


@dataclass
class LocalEngine:
    """`index` is that of the caller's pandas DataFrame, which the weights keep."""

    index: Any = None
    name: str = "local"
    parallel: bool = False

    def open(self, data: Source | Any, request: Request) -> Opened:
        table = read_table(data, request)
        kinds = {field.name: kind_of(field.type) for field in table.schema if field.name != POSITION}
        return Opened(LocalBlocks(cut(table)), kinds)

    def write_weights(self, blocks: Any, id_column: str | None, path: str) -> None:
        table = pa.concat_tables(blocks.blocks).select(["id"] * bool(id_column) + STORED_SCHEMA.names)
        system, inner = paths.locate(path)
        pq.write_to_dataset(table, inner, partition_cols=["fold"], filesystem=system)

    def append_weights(self, path: str, table: str, run: str) -> None:
        raise InputError("Only Spark has a catalog of tables. Set engine: spark.")

    def weights_frame(self, blocks: Any, id_column: str | None, path: str | None) -> Any:
        table = pa.concat_tables(blocks.blocks).sort_by("position")
        frame = table.select(["id"] * bool(id_column) + ["fold", *WEIGHT_COLUMNS]).to_pandas()
        position = table["position"].to_numpy()
        return frame.set_axis(position if self.index is None else self.index[position])
