"""Reads a source as a Spark DataFrame with only the rows asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from earl_spark.config.locations import Source
from earl_spark.data.columns import TICKS_IN_A_SECOND
from earl_spark.data.filters import filter_columns, with_apostrophes, without_case
from earl_spark.data.labels import LabelValue
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.request import Request
from earl_spark.engines.spark.column_types import text_columns, typed_text, with_durations, without_markers
from earl_spark.engines.spark.failures import explained, needing_format
from earl_spark.engines.spark.reach import as_pattern, as_spark_sees, uri_to_read
from earl_spark.engines.spark.versions import Versioned, read_catalog_table
from earl_spark.errors import InputError
from earl_spark.io.cells import SourceFile
from earl_spark.io.charsets import decode, encoding_of
from earl_spark.io.delimited import check_is_text, find_layout
from earl_spark.io.formats import first_file, format_of
from earl_spark.io.readings import stated_decimal_mark
from earl_spark.io.signatures import format_by_content
from earl_spark.io.table_formats import TABLE_FORMATS, check_in_no_table, is_delta, version_of, with_delta_version

Options = Mapping[str, LabelValue]

_CSV_OPTIONS: Options = {
    "header": True,
    "mode": "FAILFAST",
    "escape": '"',
    "enforceSchema": False,
    "ignoreLeadingWhiteSpace": True,
}
_HEAD_BYTES, _HEAD_LINES = 4_000_000, 2000


def load(session: SparkSession, data: Source | DataFrame, request: Request) -> Versioned:
    """Every column of the rows that pass the filter. The requested columns have the names that they were asked by."""
    predicate = request.filter
    version = None
    if isinstance(data, Source) and data.path and format_of(data) == "csv":
        frame = _load_text(session, data, request)
        if predicate is not None:
            predicate = without_case(predicate, text_columns(frame))
    else:
        with explained():
            read = _read(session, data) if isinstance(data, Source) else Versioned(data)
        frame, version = read.frame, read.version
        names = _checked_names(frame, request)
        if names != frame.columns:
            frame = frame.toDF(*names)
        if request.missing:
            with explained():
                frame = without_markers(frame, _needed(frame, request), request)
    if predicate is not None:
        with explained(f"the filter {request.filter!r}"):
            frame = resolved(frame.where(with_apostrophes(predicate)))
    return Versioned(frame, version)


def source_columns(session: SparkSession, data: Source | DataFrame, wanted: Sequence[str]) -> list[str]:
    """The `wanted` ones help to find the header of a text file."""
    with explained():
        if not isinstance(data, Source):
            return list(data.columns)
        if data.path and format_of(data) == "csv":
            frame, _ = _open_text(session, data, wanted)
            return [name.strip() for name in frame.columns]
        return list(_read(session, data).frame.columns)


def _needed(frame: DataFrame, request: Request) -> list[str]:
    """The columns of the request and its filter. A filter that only Spark can parse may need any."""
    try:
        return find_columns({**request.columns, "filter": filter_columns(request.filter, frame.columns)}, frame.columns)
    except InputError:
        return list(frame.columns)


def resolved(frame: DataFrame) -> DataFrame:
    """Spark Connect finds what is wrong with a plan only when it is asked about it."""
    _ = frame.schema
    return frame


def _checked_names(frame: DataFrame, request: Request) -> list[str]:
    with explained():
        names = respelled(frame.columns, request.names)
    find_columns(request.columns, names)
    return names


def _read(session: SparkSession, source: Source) -> Versioned:
    if source.sql is not None:
        return Versioned(session.sql(with_apostrophes(source.sql)))
    if source.table is not None:
        return read_catalog_table(session, source)
    uri = uri_to_read(session, str(source.path))
    folder = as_spark_sees(session, uri)
    if format_of(source) not in ("iceberg", "hudi") and is_delta(source, folder):
        source = with_delta_version(source, folder)
    file_format = format_of(source)
    if file_format not in TABLE_FORMATS:
        uri = as_pattern(session, uri)
    with needing_format(file_format):
        frame = resolved(session.read.options(**source.options).format(file_format).load(uri))
    if file_format not in TABLE_FORMATS:
        files = sorted(unquote(file) for file in frame.inputFiles())
        check_in_no_table(source, [as_spark_sees(session, file) for file in files[:1] + files[-1:]])
    if file_format == "parquet":
        frame = with_durations(frame, _arrow_durations(source))
    return Versioned(frame, version_of(source))


def _arrow_durations(source: Source) -> dict[str, int]:
    """pandas and Polars write a duration to Parquet as ticks, and give their length only where Spark does not look."""
    first = first_file(source)
    try:
        schema = [] if first is None else pq.read_schema(first)
    except (pa.ArrowException, OSError):
        return {}
    return {field.name: TICKS_IN_A_SECOND[field.type.unit] for field in schema if pa.types.is_duration(field.type)}


def _open_text(session: SparkSession, source: Source, wanted: Sequence[str]) -> tuple[DataFrame, Options]:
    uri = as_pattern(session, uri_to_read(session, str(source.path)))
    options = {**_CSV_OPTIONS, **_detected_options(_head(session, source, uri), source, wanted), **source.options}
    return session.read.options(**options).format("csv").load(uri), options


def _load_text(session: SparkSession, source: Source, request: Request) -> DataFrame:
    """The columns that the request and its filter need are typed. The others stay text."""
    with explained():
        frame, options = _open_text(session, source, request.names)
    frame = frame.toDF(*(name if name in request.names else name.strip() for name in _checked_names(frame, request)))
    needed = find_columns({**request.columns, "filter": filter_columns(request.filter, frame.columns)}, frame.columns)
    return typed_text(frame, needed, request, str(options.get("sep", ",")), stated_decimal_mark(options))


def _head(session: SparkSession, source: Source, uri: str) -> bytes:
    """The start of one of its files."""
    first = first_file(source)
    if first is None:
        lines = session.read.text(uri).select(F.col("value").cast("binary")).limit(_HEAD_LINES).collect()
        return b"\n".join(line for (line,) in lines)
    if not first.stat().st_size:
        return b""
    with pa.input_stream(str(first)) as stream:
        return stream.read(_HEAD_BYTES)


def _detected_options(start: bytes, source: Source, wanted: Sequence[str]) -> Options:
    """The start of a file tells the separator and the encoding."""
    if not start:
        return {}
    head = SourceFile(str(source.path), start, source.options, wanted)
    if (file_format := format_by_content(start, head.path)) is not None:
        raise InputError(
            f"The source {source.path} is not text but {file_format}. Give one file, and set source.format.",
            code="bad_source",
        )
    check_is_text(head)
    encoding = str(source.options.get("encoding") or encoding_of(head.content))
    layout = find_layout(decode(head.content, encoding), head)
    if layout.skipped or encoding.lower().startswith(("utf-16", "utf-32")):
        raise InputError(
            f"Spark reads {source.path} in parts, so it must be UTF-8 and start with its header. Convert it.",
            code="bad_source",
        )
    return {"sep": layout.separator, "encoding": "UTF-8" if encoding == "utf-8" else "ISO-8859-1"}
