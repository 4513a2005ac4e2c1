"""Blocks on Spark. Between jobs a block is one pickled cell of a DataFrame, which Spark moves cheaply."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from itertools import count
from typing import Any, Generic, TypeVar

import pandas as pd
import pyarrow as pa

from earl_spark.core.blocks import add
from earl_spark.engines.base import Blocks, Route
from earl_spark.engines.spark.failures import explained
from earl_spark.engines.spark.spill import spilled
from earl_spark.errors import InputError
from earl_spark.io import paths

B = TypeVar("B")
T = TypeVar("T")
Batches = Iterator[pa.RecordBatch]

# One block to a row group, and none of the work that pays only for small values.
_SCRATCH_OPTIONS = {
    "compression": "none",
    "parquet.block.size": str(16 << 20),
    "parquet.enable.dictionary": "false",
    "parquet.page.size.row.check.min": "1",
    "parquet.page.size.row.check.max": "1",
    "parquet.column.statistics.enabled": "false",
    "parquet.page.write-checksum.enabled": "false",
}
# With more files than this, partitions' sums are first added on the executors, into _FAN_IN.
_MANY_FILES, _FAN_IN = 128, 16
_MAX_PARTITIONS = 4000


def dump(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


def unpickled(batches: Batches) -> Iterator[Any]:
    for batch in batches:
        for cell in batch.column(0):
            yield pickle.loads(cell.as_buffer())


def _batch(cells: dict[str, Any], store: Callable[[Any], bytes] = dump) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({name: pa.array([store(value)], pa.binary()) for name, value in cells.items()})


@dataclass(frozen=True)
class Scratch:
    """A folder of this run's own. With `direct`, every worker can open it as a plain folder."""

    folder: str
    direct: bool
    serial: Iterator[int] = field(default_factory=count)

    def new_path(self) -> str:
        return paths.join(self.folder, str(next(self.serial)))

    @property
    def store(self) -> Callable[[Any], bytes]:
        return partial(spilled, folder=str(paths.local_path(self.folder))) if self.direct else dump


def check_written(path: str) -> None:
    if not paths.exists(path):
        raise InputError(
            f"Spark wrote {path}, but the driver does not see it there. Give output and scratch as URIs or volume "
            "paths that both can reach."
        )


@dataclass(frozen=True)
class SparkBlocks(Generic[B]):
    """`load` makes blocks of the batches of `frame`.

    `origin` gives the same blocks without the scratch files, which end with the run. Without `scratch`
    nothing is stored, and every pass starts from the source.
    """

    frame: Any
    load: Callable[[Batches], Iterator[B]]
    scratch: Scratch | None
    origin: Callable[[], SparkBlocks[B]] | None = None
    many: bool = False

    def lasting(self) -> SparkBlocks[B]:
        return replace(self, scratch=None) if self.origin is None else self.origin()

    def map(self, function: Callable[[B], T]) -> Blocks[T]:
        load = self.load
        return self._derived(self.frame, lambda batches: map(function, load(batches)), lambda own: own.map(function))

    def sum(self, function: Callable[[B], T], /) -> T:
        load, nothing = self.load, None

        def add_up(batches: Batches) -> Batches:
            yield _batch({"block": reduce(add, map(function, load(batches)), nothing)})

        def add_sums(sums: pd.DataFrame) -> pd.DataFrame:
            return pd.DataFrame({"block": [dump(reduce(add, map(pickle.loads, sums["block"])))]})

        sums = self.frame.mapInArrow(add_up, "block binary")
        if self.many:
            keyed = sums.selectExpr("block", f"spark_partition_id() % {_FAN_IN} AS key")
            sums = keyed.repartition(_FAN_IN, "key").groupBy("key").applyInPandas(add_sums, "block binary")
        with explained():
            total: Any = reduce(add, (pickle.loads(row[0]) for row in sums.collect()), nothing)
        return total

    def keep(self, names: Sequence[str], split: Callable[[B], Sequence[Any]]) -> dict[str, Blocks[Any]]:
        def part(blocks: SparkBlocks[B], place: int) -> Blocks[Any]:
            return blocks.map(lambda block: split(block)[place])

        if self.scratch is None:
            return {name: part(self, place) for place, name in enumerate(names)}
        path = self.scratch.new_path()
        with explained():
            self._cells(names, split, self.scratch.store).write.options(**_SCRATCH_OPTIONS).parquet(path)
        check_written(path)
        stored = self.frame.sparkSession.read.schema(_schema(names)).parquet(path)
        kept = replace(self, many=len(stored.inputFiles()) > _MANY_FILES)
        return {
            name: kept._derived(stored.select(name), unpickled, lambda own, place=place: part(own, place))  # type: ignore[misc]
            for place, name in enumerate(names)
        }

    def regroup(self, route: Route, gather: Callable[[int, list[Any]], T], keys: int) -> Blocks[T]:
        load, store = self.load, dump if self.scratch is None else self.scratch.store

        def scatter(batches: Batches) -> Batches:
            for key, piece in (pair for block in load(batches) for pair in route(block)):
                yield pa.RecordBatch.from_pydict({"key": [int(key)], "piece": pa.array([store(piece)], pa.binary())})

        def collect(pieces: pd.DataFrame) -> pd.DataFrame:
            block = gather(int(pieces["key"].iloc[0]), [pickle.loads(piece) for piece in pieces["piece"]])
            return pd.DataFrame({"block": [dump(block)]})

        # A stated number of partitions stops Spark from merging small but slow groups into one task.
        pieces = self.frame.mapInArrow(scatter, "key long, piece binary").repartition(min(keys, _MAX_PARTITIONS), "key")
        frame = pieces.groupBy("key").applyInPandas(collect, "block binary")
        return self._derived(frame, unpickled, lambda own: own.regroup(route, gather, keys))

    def union(self, other: Any) -> Blocks[Any]:
        left, right = (own._cells(["block"], lambda block: [block]) for own in (self, other))
        return self._derived(left.union(right), unpickled, lambda own: own.union(other.lasting()))

    def rows(self, convert: Callable[[B], pa.Table], schema: Any) -> Any:
        """An ordinary DataFrame of the rows that `convert` makes of each block."""
        load = self.load

        def unpack(batches: Batches) -> Batches:
            for block in load(batches):
                yield from convert(block).to_batches(10_000)

        return self.frame.mapInArrow(unpack, schema)

    def _cells(
        self, names: Sequence[str], split: Callable[[B], Sequence[Any]], store: Callable[[Any], bytes] = dump
    ) -> Any:
        load = self.load

        def pack(batches: Batches) -> Batches:
            for block in load(batches):
                yield _batch(dict(zip(names, split(block), strict=True)), store)

        return self.frame.mapInArrow(pack, _schema(names))

    def _derived(self, frame: Any, load: Any, again: Callable[[SparkBlocks[B]], Any]) -> SparkBlocks[Any]:
        return SparkBlocks(frame, load, self.scratch, cache(lambda: again(self.lasting())), self.many)


def _schema(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}` binary" for name in names)
