"""Sends a table that the driver holds to Spark, with its nulls and types as they are."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_schema

from earl_spark.data.columns import kind_of
from earl_spark.engines.spark import tasks
from earl_spark.engines.spark.streaming import map_batches
from earl_spark.io.tables import cut_into_blocks


def upload_blocks(session: SparkSession, table: pa.Table) -> DataFrame:
    """A row for each block, which `tasks.unpickled` loads."""
    # `take` copies a block's rows. The pickle of a slice would hold the whole table.
    cells = [(tasks.dump(block.take(np.arange(len(block)))),) for block in cut_into_blocks(table)]
    return session.createDataFrame(cells, "block binary")


def upload_rows(session: SparkSession, table: pa.Table) -> DataFrame:
    schema = T.StructType([T.StructField(column.name, spark_type(column.type)) for column in table.schema])
    to_rows = partial(tasks.to_rows, load=tasks.unpickled, schema=to_arrow_schema(schema))
    return map_batches(upload_blocks(session, table), to_rows, schema)


def spark_type(dtype: pa.DataType) -> T.DataType:
    if pa.types.is_dictionary(dtype):
        return spark_type(dtype.value_type)
    if kind_of(dtype) == "codes":
        return T.ArrayType(spark_type(dtype.value_type))
    if dtype == pa.uint64() or kind_of(dtype) in ("text", "other", "empty"):
        return T.StringType()
    return T.LongType() if pa.types.is_unsigned_integer(dtype) else from_arrow_type(dtype)
