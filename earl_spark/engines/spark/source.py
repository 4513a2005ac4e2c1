"""Reads a source as a Spark DataFrame with only the rows asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.config.locations import Source
from earl_spark.data.columns import Kind
from earl_spark.data.filters import filter_columns, without_case
from earl_spark.data.labels import LabelValue
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.request import Request
from earl_spark.data.sql import quoted
from earl_spark.engines.spark.failures import explained
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.cells import SourceFile
from earl_spark.io.charsets import decode, encoding_of
from earl_spark.io.delimited import find_layout
from earl_spark.io.formats import first_file, format_of
from earl_spark.io.readings import NULL_WORDS, CellCounts, choose_readings, stated_decimal_mark

Options = Mapping[str, LabelValue]

_KINDS: dict[Kind, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "real": (T.FractionalType,),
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
_HEAD_BYTES = 4_000_000


def named_column(name: str) -> Column:
    """Unquoted, a name with a dot would be a path into a struct."""
    return F.col(quoted(name, "`"))


def spark_kind(dtype: T.DataType) -> Kind:
    return next((kind for kind, types in _KINDS.items() if isinstance(dtype, types)), "other")


def load(session: SparkSession, data: Source | DataFrame, request: Request) -> DataFrame:
    """Every column of the rows that pass the filter. The requested columns have the names that they were asked by."""
    predicate = request.filter
    if isinstance(data, Source) and data.path and format_of(data) == "csv":
        frame = _load_text(session, data, request)
        if predicate is not None:
            predicate = without_case(predicate, _text_columns(frame))
    else:
        with explained():
            frame = _read(session, data, data.options) if isinstance(data, Source) else data
        names = _checked_names(frame, request)
        if names != frame.columns:
            frame = frame.toDF(*names)
    if predicate is None:
        return frame
    with explained(f"the filter {request.filter!r}"):
        return resolved(frame.where(predicate))


def resolved(frame: DataFrame) -> DataFrame:
    """Spark Connect finds what is wrong with a plan only when it is asked about it."""
    _ = frame.schema
    return frame


def _checked_names(frame: DataFrame, request: Request) -> list[str]:
    with explained():
        names = respelled(frame.columns, request.names)
    find_columns(request.columns, names)
    return names


def _read(session: SparkSession, source: Source, options: Options) -> DataFrame:
    if source.sql is not None:
        return session.sql(source.sql)
    reader = session.read.options(**options)
    if source.table is not None:
        return reader.table(source.table)
    local = paths.local_path(str(source.path))
    # Read as plain Parquet, a Delta table would show its deleted rows too.
    is_delta = not source.format and local is not None and (local / "_delta_log").exists()
    return reader.format("delta" if is_delta else format_of(source)).load(paths.absolute(str(source.path)))


def _load_text(session: SparkSession, source: Source, request: Request) -> DataFrame:
    """The columns that the request and its filter need are typed. The others stay text."""
    with explained():
        options = {**_CSV_OPTIONS, **_detected_options(source, request.names), **source.options}
        frame = _read(session, source, options)
    frame = frame.toDF(*(name if name in request.names else name.strip() for name in _checked_names(frame, request)))
    needed = find_columns({**request.columns, "filter": filter_columns(request.filter, frame.columns)}, frame.columns)
    return _typed(frame, needed, request, options)


def _detected_options(source: Source, wanted: Sequence[str]) -> Options:
    """The start of a local file tells the separator and the encoding."""
    first = first_file(source)
    if first is None or not first.stat().st_size:
        return {}
    with pa.input_stream(str(first)) as stream:
        head = SourceFile(str(source.path), stream.read(_HEAD_BYTES), source.options, wanted)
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
