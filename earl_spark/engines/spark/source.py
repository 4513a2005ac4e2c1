"""Reads a source as a Spark DataFrame with only the rows asked for."""

from __future__ import annotations

from collections.abc import Mapping
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.config.locations import Source
from earl_spark.data.columns import SECONDS_IN_A_DAY, Kind
from earl_spark.data.filters import filter_columns, without_case
from earl_spark.data.labels import LabelValue
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.request import Request
from earl_spark.data.sql import quoted
from earl_spark.engines.spark.failures import explained, needing_format
from earl_spark.engines.spark.reach import as_pattern, as_spark_sees, uri_to_read
from earl_spark.engines.spark.versions import Versioned, read_catalog_table
from earl_spark.errors import InputError
from earl_spark.io.cells import SourceFile
from earl_spark.io.charsets import decode, encoding_of
from earl_spark.io.delimited import find_layout
from earl_spark.io.formats import first_file, format_of
from earl_spark.io.readings import NULL_WORDS, CellCounts, choose_readings, stated_decimal_mark
from earl_spark.io.table_formats import TABLE_FORMATS, check_in_no_table, is_delta, version_of, with_delta_version

Options = Mapping[str, LabelValue]

_KINDS: dict[Kind, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "real": (T.FractionalType, T.DayTimeIntervalType),
    "boolean": (T.BooleanType,),
    "text": (T.StringType, T.VarcharType, T.CharType),
    "date": (T.DateType, T.TimestampType, T.TimestampNTZType),
    "empty": (T.NullType,),
}
_CASTS = {"integer": "long", "real": "double", "boolean": "boolean", "empty": "double", "text": "string"}
_CSV_OPTIONS: Options = {
    "header": True,
    "mode": "FAILFAST",
    "escape": '"',
    "enforceSchema": False,
    "ignoreLeadingWhiteSpace": True,
}
_HEAD_BYTES, _HEAD_LINES = 4_000_000, 2000


def named_column(name: str) -> Column:
    """Unquoted, a name with a dot would be a path into a struct."""
    return F.col(quoted(name, "`"))


def spark_kind(dtype: T.DataType) -> Kind:
    return next((kind for kind, types in _KINDS.items() if isinstance(dtype, types)), "other")


def in_days(durations: Column) -> Column:
    seconds = durations.cast("interval day to second").cast("decimal(19, 6)")
    return seconds.cast("double") / SECONDS_IN_A_DAY


def load(session: SparkSession, data: Source | DataFrame, request: Request) -> Versioned:
    """Every column of the rows that pass the filter. The requested columns have the names that they were asked by."""
    predicate = request.filter
    version = None
    if isinstance(data, Source) and data.path and format_of(data) == "csv":
        frame = _load_text(session, data, request)
        if predicate is not None:
            predicate = without_case(predicate, _text_columns(frame))
    else:
        with explained():
            read = _read(session, data) if isinstance(data, Source) else Versioned(data)
        frame, version = read.frame, read.version
        names = _checked_names(frame, request)
        if names != frame.columns:
            frame = frame.toDF(*names)
    if predicate is not None:
        with explained(f"the filter {request.filter!r}"):
            frame = resolved(frame.where(predicate))
    return Versioned(frame, version)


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
        return Versioned(session.sql(source.sql))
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
    return Versioned(frame, version_of(source))


def _load_text(session: SparkSession, source: Source, request: Request) -> DataFrame:
    """The columns that the request and its filter need are typed. The others stay text."""
    with explained():
        uri = as_pattern(session, uri_to_read(session, str(source.path)))
        options = {**_CSV_OPTIONS, **_detected_options(_head(session, source, uri), source, request), **source.options}
        frame = session.read.options(**options).format("csv").load(uri)
    frame = frame.toDF(*(name if name in request.names else name.strip() for name in _checked_names(frame, request)))
    needed = find_columns({**request.columns, "filter": filter_columns(request.filter, frame.columns)}, frame.columns)
    return _typed(frame, needed, request, options)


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


def _detected_options(start: bytes, source: Source, request: Request) -> Options:
    """The start of a file tells the separator and the encoding."""
    if not start:
        return {}
    head = SourceFile(str(source.path), start, source.options, request.names)
    encoding = str(source.options.get("encoding") or encoding_of(head.content))
    layout = find_layout(decode(head.content, encoding), head)
    if layout.skipped or encoding.lower().startswith(("utf-16", "utf-32")):
        raise InputError(
            f"Spark reads {source.path} in parts, so it must be UTF-8 and start with its header. Convert it.",
            code="bad_source",
        )
    return {"sep": layout.separator, "encoding": "UTF-8" if encoding == "utf-8" else "ISO-8859-1"}


def _text_columns(frame: DataFrame) -> list[str]:
    return [column.name for column in frame.schema if spark_kind(column.dataType) == "text"]


def _typed(frame: DataFrame, names: list[str], request: Request, options: Options) -> DataFrame:
    """Types the named text columns, in one more pass over the files."""
    text_columns = _text_columns(frame)
    if len(text_columns) == len(frame.columns):
        # This drops blank rows. Reading every column also makes Spark notice a row with too few or too many cells.
        frame = frame.where(F.trim(F.concat_ws("", *map(named_column, text_columns))) != "")
    columns = {name: _cleaned(named_column(name)) for name in names if name in text_columns}
    counts = _count_patterns(frame, columns)
    readings = choose_readings(counts, request, str(options.get("sep", ",")), stated_decimal_mark(options))
    for name, reading in readings.items():
        for pattern, replacement in reading.edits:
            columns[name] = F.regexp_replace(columns[name], pattern, replacement)
        columns[name] = columns[name].cast(_CASTS[reading.kind])
    return frame.select([columns.get(name, named_column(name)).alias(name) for name in frame.columns])


def _cleaned(cells: Column) -> Column:
    trimmed = F.trim(cells)
    return F.when(~trimmed.isin(*NULL_WORDS), trimmed)


def _count_patterns(frame: DataFrame, columns: Mapping[str, Column]) -> dict[str, CellCounts]:
    if not columns:
        return {}
    aggregates = []
    for cells in columns.values():
        matching = [F.count(F.when(cells.rlike(pattern), 1)) for pattern in PATTERNS.values()]
        aggregates.append(F.array(F.count(cells), *matching))
    with explained():
        (row,) = frame.select(aggregates).collect()
    return {
        name: dict(zip(["present", *PATTERNS], counts, strict=True)) for name, counts in zip(columns, row, strict=True)
    }
