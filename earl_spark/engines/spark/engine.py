"""The Spark engine: opens sources as blocks, and turns blocks of weights back into rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, from_arrow_type, to_arrow_schema

from earl_spark.config.locations import Source
from earl_spark.data.columns import kind_of
from earl_spark.data.records import POSITION
from earl_spark.data.request import Request
from earl_spark.engines.base import STORED_WEIGHTS, Blocks, Frame, Opened, shown_weight_columns
from earl_spark.engines.spark import source, tasks
from earl_spark.engines.spark.blocks import Scratch, SparkBlocks, check_written, map_batches
from earl_spark.engines.spark.failures import explained
from earl_spark.io.formats import is_read_on_driver
from earl_spark.io.tables import cut_into_blocks, read_table


@dataclass
class SparkEngine:
    """`Engine` says what each method does. `column_types` lets the weights table give ids back in their own type."""

    session: SparkSession
    scratch: Scratch | None
    name: str = "spark"
    parallel: bool = True
    column_types: dict[str, T.DataType] = field(default_factory=dict)

    def open(self, data: Source | Frame, request: Request) -> Opened:
        if isinstance(data, pd.DataFrame) or (isinstance(data, Source) and is_read_on_driver(data)):
            return self._open_on_driver(data, request)
        with explained():
            frame = source.load(self.session, data, request)
            frame = source.resolved(frame.select([source.named_column(name) for name in request.names]))
        for column in frame.schema:
            self.column_types.setdefault(column.name, column.dataType)
        # UDFs resolve names unquoted, so the columns cross under plain ones.
        aliased = frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))
        blocks = SparkBlocks(aliased, partial(tasks.from_rows, names=frame.columns), self.scratch)
        return Opened(blocks, {column.name: source.spark_kind(column.dataType) for column in frame.schema})

    def _open_on_driver(self, data: Source | pd.DataFrame, request: Request) -> Opened:
        table = read_table(data, request).drop_columns([POSITION])
        for column in table.schema:
            self.column_types.setdefault(column.name, _spark_type(column.type))
        # `take` copies a block's rows. The pickle of a slice would hold the whole table.
        cells = [(tasks.dump(block.take(np.arange(len(block)))),) for block in cut_into_blocks(table)]
        frame = self.session.createDataFrame(cells, "block binary")
        kinds = {column.name: kind_of(column.type) for column in table.schema}
        return Opened(SparkBlocks(frame, tasks.unpickled, self.scratch), kinds)

    def write_weights(self, blocks: Blocks[pa.Table], id_column: str | None, path: str) -> None:
        assert isinstance(blocks, SparkBlocks)
        rows = self._weight_rows(blocks.map(_in_fold_order), id_column)
        # Doubles that never repeat gain nothing from a dictionary.
        writer = rows.write.option("parquet.enable.dictionary", "false")
        writer.partitionBy("fold").parquet(path)
        check_written(path)

    def append_weights(self, path: str, table: str, run: str) -> None:
        with explained(f"weights_table {table!r}"):
            self.session.read.parquet(path).withColumn("run", F.lit(run)).write.mode("append").saveAsTable(table)

    def weights_frame(self, blocks: Blocks[pa.Table], id_column: str | None, path: str | None) -> DataFrame:
        assert isinstance(blocks, SparkBlocks)
        if path is None:
            frame = self._weight_rows(blocks.without_scratch(), id_column)
        else:
            frame = self.session.read.parquet(path)
        return frame.select(shown_weight_columns(id_column))

    def _weight_rows(self, blocks: SparkBlocks[pa.Table], id_column: str | None) -> DataFrame:
        columns = from_arrow_schema(STORED_WEIGHTS).fields
        if id_column is not None:
            columns = [T.StructField("id", self.column_types[id_column]), *columns]
        schema = T.StructType(columns)
        to_rows = partial(tasks.to_rows, load=blocks.load, schema=to_arrow_schema(schema))
        return map_batches(blocks.frame, to_rows, schema)


def _in_fold_order(weights: pa.Table) -> pa.Table:
    """Spark writes a third faster if it need not turn to another fold's file for each row."""
    return weights.sort_by("fold")


def _spark_type(dtype: pa.DataType) -> T.DataType:
    if dtype == pa.uint64() or kind_of(dtype) in ("text", "other", "empty"):
        return T.StringType()
    return T.LongType() if pa.types.is_unsigned_integer(dtype) else from_arrow_type(dtype)
