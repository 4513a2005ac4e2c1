"""Readies a column that came with a type of its own, from a frame or from a file such as Parquet."""

from __future__ import annotations

import json
from contextlib import suppress
from uuid import UUID

import pyarrow as pa

from earl_spark.data.columns import ArrowColumn, kind_of, plain
from earl_spark.data.request import Request
from earl_spark.io.readings import converted, count_patterns, reading_without_markers, trimmed

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_DURATIONS = ("interval day", "interval hour", "interval minute", "interval second")


def as_requested(column: ArrowColumn, name: str, request: Request) -> ArrowColumn:
    """In a common type, and without its markers. Numerals that only a marker had made text become numbers."""
    column = _in_common_type(column)
    markers = request.missing.of(name)
    blanked = markers.blanked(column)
    if kind_of(column.type) != "text" or not markers.only_words or name in request.as_text:
        return blanked
    cells = trimmed(plain(blanked).cast(pa.large_string()), null_words=[""])
    expects_numbers = blanked.null_count > column.null_count or name in request.as_numbers
    reading = reading_without_markers(count_patterns(cells), expects_numbers)
    return blanked if reading.kind == "text" else markers.blanked(converted(cells, reading))


def _in_common_type(column: ArrowColumn) -> ArrowColumn:
    """Arrow's functions do not take all of its types."""
    dtype = column.type
    if isinstance(column, pa.ChunkedArray) and (pa.types.is_dictionary(dtype) or pa.types.is_run_end_encoded(dtype)):
        column = column.combine_chunks()
    if pa.types.is_dictionary(dtype):
        return pa.DictionaryArray.from_arrays(column.indices, _in_common_type(column.dictionary), ordered=dtype.ordered)
    if pa.types.is_run_end_encoded(dtype):
        return _in_common_type(pa.array(column.to_pylist(), dtype.value_type))
    if pa.types.is_float16(dtype):
        return pa.array(plain(column).to_numpy(zero_copy_only=False).astype(float))
    if isinstance(dtype, pa.BaseExtensionType) and dtype.extension_name == "arrow.uuid":
        return pa.array([str(value) if isinstance(value, UUID) else None for value in column.to_pylist()], pa.string())
    if str(dtype) in ("string_view", "binary", "large_binary", "binary_view"):
        # pandas reads the text of a SAS file as bytes. Bytes that are no text stay as they are, and are refused.
        with suppress(pa.ArrowException):
            return column.cast(pa.large_string())
    return column


def with_spark_durations(schema: pa.Schema) -> pa.Schema:
    """Spark writes a duration to Parquet as microseconds, and says what they are only in the file's metadata."""
    written = json.loads((schema.metadata or {}).get(_SPARK_SCHEMA, "{}")).get("fields", [])
    names = {field["name"] for field in written if str(field["type"]).startswith(_SPARK_DURATIONS)}
    for index, field in enumerate(schema):
        if field.name in names and field.type == pa.int64():
            schema = schema.set(index, field.with_type(pa.duration("us")))
    return schema
