"""The Spark engine: opens sources as blocks, and turns blocks of weights back into rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type, to_arrow_schema

from earl_spark.data import paths
from earl_spark.data.columns import kind_of
from earl_spark.data.records import POSITION, block_rows
from earl_spark.data.tables import cut, is_small_file, read_table
from earl_spark.engine import STORED_SCHEMA, WEIGHT_COLUMNS, Opened, Request
from earl_spark.settings import Source
from earl_spark.spark import source
from earl_spark.spark.blocks import Batches, SparkBlocks, dump, unpickled


@dataclass
class SparkEngine:
    """`scratch` is a folder of this run's own, which the caller removes."""

    session: Any
    scratch: str | None
    name: str = "spark"
    parallel: bool = True
    _types: dict[str, Any] = field(default_factory=dict)
    _serial: Iterator[int] = field(default_factory=count)

    def open(self, data: Source | Any, request: Request) -> Opened:
        scratch = None if self.scratch is None else lambda: paths.join(str(self.scratch), str(next(self._serial)))
        if isinstance(data, pd.DataFrame) or (source.is_text(data) and is_small_file(data)):
            # One reader for both engines, so that a file cannot mean two things.
            table = read_table(data, request).drop_columns([POSITION])
            self._types = {own.name: _spark_type(own.type) for own in table.schema} | self._types
            cells = [(dump(block.take(np.arange(len(block)))),) for block in cut(table)]
            frame = self.session.createDataFrame(cells, "block binary")
            kinds = {own.name: kind_of(own.type) for own in table.schema}
            return Opened(SparkBlocks(frame, unpickled, scratch), kinds)
        frame = source.load(self.session, data) if isinstance(data, Source) else data
        frame = source.select(frame, request, source.is_text(data))
        self._types = {own.name: own.dataType for own in frame.schema} | self._types
        # UDFs resolve names unquoted, so the columns cross under plain ones.
        aliased = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
        return Opened(SparkBlocks(aliased, partial(_gathered, names=frame.columns), scratch), source.spark_kinds(frame))

    def write_weights(self, blocks: Any, id_column: str | None, path: str) -> None:
        rows = self._rows(blocks, id_column)
        # Doubles that never repeat gain nothing from a dictionary.
        rows.write.option("parquet.enable.dictionary", "false").partitionBy("fold").parquet(path)

    def weights_frame(self, blocks: Any, id_column: str | None, path: str | None) -> Any:
        frame = self._rows(blocks.lasting(), id_column) if path is None else self.session.read.parquet(path)
        return frame.select(*["id"] * bool(id_column), "fold", *WEIGHT_COLUMNS)

    def _rows(self, blocks: SparkBlocks[pa.Table], id_column: str | None) -> Any:
        ids = [] if id_column is None else [T.StructField("id", self._types[id_column])]
        schema = T.StructType(ids + from_arrow_schema(STORED_SCHEMA).fields)
        return blocks.rows(partial(_conformed, schema=to_arrow_schema(schema)), schema)


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    return table.select(schema.names).cast(schema)


def _spark_type(dtype: pa.DataType) -> Any:
    if pa.types.is_unsigned_integer(dtype):
        return T.StringType() if dtype == pa.uint64() else T.LongType()
    return T.StringType() if kind_of(dtype) in ("text", "other", "empty") else from_arrow_type(dtype)


def _gathered(batches: Batches, names: list[str]) -> Iterator[pa.Table]:
    """Spark's batches, joined into blocks."""
    size, waiting = block_rows(len(names)), []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= size:
            yield from cut(pa.Table.from_batches(waiting).rename_columns(names))
            waiting = []
    if waiting:
        yield from cut(pa.Table.from_batches(waiting).rename_columns(names))
