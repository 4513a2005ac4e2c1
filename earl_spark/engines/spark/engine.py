"""The Spark engine: opens sources as blocks, and turns blocks of weights back into rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from earl_spark.config.locations import Source
from earl_spark.data.records import POSITION
from earl_spark.data.request import Request
from earl_spark.engines.base import (
    SOURCE_CHANGED,
    Blocks,
    Fingerprint,
    Frame,
    Opened,
    WeightColumns,
)
from earl_spark.engines.spark import tasks
from earl_spark.engines.spark.blocks import SparkBlocks
from earl_spark.engines.spark.column_types import named_column, spark_kind
from earl_spark.engines.spark.columns import Crossing
from earl_spark.engines.spark.failures import explained
from earl_spark.engines.spark.pandas_api import CATEGORY_MARK
from earl_spark.engines.spark.reach import file_to_read
from earl_spark.engines.spark.scratch import Scratch
from earl_spark.engines.spark.source import load, resolved, source_columns
from earl_spark.engines.spark.storage import literal, marking_success
from earl_spark.engines.spark.streaming import map_batches
from earl_spark.engines.spark.uploading import spark_type, upload_blocks
from earl_spark.io.formats import is_read_on_driver
from earl_spark.io.frames import HeldFrame
from earl_spark.io.storage import StoragePath
from earl_spark.io.tables import column_names, read_table


@dataclass
class SparkEngine:
    """`Engine` says what each method does. `column_types` lets the weights table give ids back in their own type."""

    session: SparkSession
    scratch: Scratch | None
    name: str = "spark"
    parallel: bool = True
    column_types: dict[str, T.DataType] = field(default_factory=dict)

    def open(self, data: Source | Frame, request: Request) -> Opened:
        if is_for_driver(data):
            return self._open_on_driver(data, request)
        with explained():
            loaded = load(self.session, data, request)
            frame = resolved(loaded.frame.select([named_column(name) for name in request.names]))
        for column in frame.schema:
            self.column_types.setdefault(column.name, column.dataType)
        crossing = Crossing.of(frame.schema)
        blocks = SparkBlocks(crossing.bundled(frame), crossing.blocks, self.scratch)
        kinds = {column.name: spark_kind(column.dataType) for column in frame.schema}
        categories = frozenset(column.name for column in frame.schema if CATEGORY_MARK in (column.metadata or {}))
        return Opened(blocks, kinds, loaded.version, categories)

    def column_names(self, data: Source | Frame, wanted: Sequence[str]) -> list[str]:
        if is_for_driver(data):
            return column_names(data, wanted, driver_file(self.session, data))
        return source_columns(self.session, data, wanted)

    def _open_on_driver(self, data: Source | HeldFrame, request: Request) -> Opened:
        read = read_table(data, request, driver_file(self.session, data))
        table = read.table.drop_columns([POSITION])
        for column in table.schema:
            self.column_types.setdefault(column.name, spark_type(column.type))
        blocks: SparkBlocks[pa.Table] = SparkBlocks(upload_blocks(self.session, table), tasks.unpickled, self.scratch)
        return Opened(blocks, read.kinds, categories=read.categories, warnings=read.warnings, missing=read.missing)

    def write_weights(self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath) -> None:
        assert isinstance(blocks, SparkBlocks)
        rows = self._weight_rows(blocks.map(_in_fold_order), columns)
        # Doubles that never repeat gain nothing from a dictionary or from compression.
        writer = marking_success(rows).options(compression="none", **{"parquet.enable.dictionary": "false"})
        writer.partitionBy("fold").parquet(folder.uri)

    def append_weights(self, folder: StoragePath, table: str, run: str) -> None:
        with explained(f"weights_table {table!r}"):
            weights = self.session.read.parquet(literal(folder.uri))
            weights.withColumn("run", F.lit(run)).write.mode("append").saveAsTable(table)

    def weights_frame(
        self, blocks: Blocks[pa.Table], columns: WeightColumns, folder: StoragePath | None, source: Fingerprint
    ) -> DataFrame:
        assert isinstance(blocks, SparkBlocks)
        if folder is None:
            frame = self._weight_rows(blocks.without_scratch(), columns).crossJoin(_unless_changed(source))
        else:
            frame = self.session.read.parquet(literal(folder.uri))
        return frame.select(columns.shown)

    def _weight_rows(self, blocks: SparkBlocks[pa.Table], columns: WeightColumns) -> DataFrame:
        fields = from_arrow_schema(columns.stored).fields
        if columns.id_column is not None:
            fields = [T.StructField("id", self.column_types[columns.id_column]), *fields]
        schema = T.StructType(fields)
        to_rows = partial(tasks.to_rows, load=blocks.load, schema=to_arrow_schema(schema))
        return map_batches(blocks.frame, to_rows, schema)


def is_for_driver(data: Source | Frame) -> bool:
    return isinstance(data, HeldFrame) or (isinstance(data, Source) and is_read_on_driver(data))


def driver_file(session: SparkSession, data: Source | HeldFrame) -> StoragePath | None:
    return file_to_read(session, str(data.path)) if isinstance(data, Source) else None


def _unless_changed(source: Fingerprint) -> DataFrame:
    """One row, or an error. Weights that were not written are made from the source again whenever they are used."""
    assert isinstance(source.of_blocks, SparkBlocks)
    parts = source.of_blocks.without_scratch().map(lambda part: pa.table({"part": [str(part)]}))
    to_rows = partial(tasks.to_rows, load=parts.load, schema=pa.schema({"part": pa.string()}))
    is_same = F.expr(f"pmod(sum(CAST(part AS decimal(20))), {2**64}) = {source.total % 2**64}")
    answer = map_batches(parts.frame, to_rows, "part string").agg(is_same.alias("is_same"))
    return answer.where(F.when(F.col("is_same"), True).otherwise(F.raise_error(SOURCE_CHANGED).cast("boolean")))


def _in_fold_order(weights: pa.Table) -> pa.Table:
    """Spark writes a third faster if it need not turn to another fold's file for each row."""
    return weights.take(np.argsort(weights["fold"].to_numpy().astype(np.int8), kind="stable"))
