"""The Spark engine: opens sources as blocks, and turns blocks of weights back into rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type, to_arrow_schema

from earl_spark.config.settings import Source
from earl_spark.data.columns import kind_of
from earl_spark.data.records import POSITION, block_rows
from earl_spark.engines.base import STORED_SCHEMA, WEIGHT_COLUMNS, Opened, Request
from earl_spark.engines.spark import source
from earl_spark.engines.spark.blocks import Batches, Scratch, SparkBlocks, check_written, dump, unpickled
from earl_spark.engines.spark.failures import explained
from earl_spark.io.tables import cut, read_on_driver, read_table


@dataclass
class SparkEngine:
    session: Any
    scratch: Scratch | None
    name: str = "spark"
    parallel: bool = True
    _types: dict[str, Any] = field(default_factory=dict)

    def open(self, data: Source | Any, request: Request) -> Opened:
        if isinstance(data, pd.DataFrame) or (isinstance(data, Source) and read_on_driver(data)):
            table = read_table(data, request).drop_columns([POSITION])
            self._types = {own.name: _spark_type(own.type) for own in table.schema} | self._types
            cells = [(dump(block.take(np.arange(len(block)))),) for block in cut(table)]
            frame = self.session.createDataFrame(cells, "block binary")
            kinds = {own.name: kind_of(own.type) for own in table.schema}
            return Opened(SparkBlocks(frame, unpickled, self.scratch), kinds)
        with explained():
            frame = source.resolved(source.load(self.session, data, request).select(*map(source.column, request.names)))
        kinds = {own.name: source.spark_kind(own.dataType) for own in frame.schema}
        self._types = {own.name: own.dataType for own in frame.schema} | self._types
        # UDFs resolve names unquoted, so the columns cross under plain ones.
        aliased = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
        return Opened(SparkBlocks(aliased, partial(_gathered, names=frame.columns), self.scratch), kinds)

    def write_weights(self, blocks: Any, id_column: str | None, path: str) -> None:
        rows = self._rows(blocks, id_column)
        # Doubles that never repeat gain nothing from a dictionary.
        rows.write.option("parquet.enable.dictionary", "false").partitionBy("fold").parquet(path)
        check_written(path)

    def append_weights(self, path: str, table: str, run: str) -> None:
        with explained(f"weights_table {table!r}"):
            self.session.read.parquet(path).withColumn("run", F.lit(run)).write.mode("append").saveAsTable(table)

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
