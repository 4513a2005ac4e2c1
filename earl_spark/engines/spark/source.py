"""Reads a source as a Spark DataFrame with only the rows and columns asked for."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.config.settings import Source
from earl_spark.data.columns import Kind
from earl_spark.data.filters import filter_columns, without_case
from earl_spark.data.names import find_columns, respelled
from earl_spark.engines.base import Request
from earl_spark.engines.spark.failures import explained
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.cells import decimal_mark
from earl_spark.io.delimited import find_layout
from earl_spark.io.tables import first_file, format_of
from earl_spark.io.text import NULL_WORDS, PATTERNS, choose_readings, decode, encoding_of

_KINDS: dict[Kind, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "real": (T.FractionalType,),
    "boolean": (T.BooleanType,),
    "text": (T.StringType, T.VarcharType, T.CharType),
    "date": (T.DateType, T.TimestampType, T.TimestampNTZType),
    "empty": (T.NullType,),
}
_CASTS = {"integer": "long", "real": "double", "boolean": "boolean", "empty": "double", "text": "string"}
_CSV = {"header": True, "mode": "FAILFAST", "escape": '"', "enforceSchema": False, "ignoreLeadingWhiteSpace": True}
_HEAD_BYTES = 4_000_000


def column(name: str) -> Any:
    return F.col("`" + name.replace("`", "``") + "`")


def spark_kind(dtype: Any) -> Kind:
    return next((kind for kind, types in _KINDS.items() if isinstance(dtype, types)), "other")


def load(session: Any, data: Any, request: Request) -> Any:
    """Every column of the rows that pass the filter. Those of text files that are asked for are typed."""
    frame, predicate, options = data, request.filter, None
    with explained():
        if isinstance(data, Source):
            options = _text_options(data, request.names) if data.path and format_of(data) == "csv" else None
            frame = _read(session, data, data.options if options is None else options)
        present = respelled(frame.columns, request.names)
    find_columns(request.columns, present)
    if options is not None:
        frame = frame.toDF(*(name if name in request.names else name.strip() for name in present))
        filtered = [] if predicate is None else filter_columns(predicate, frame.columns)
        frame = _typed(frame, find_columns({**request.columns, "filter": filtered}, frame.columns), request, options)
        texts = [field.name for field in frame.schema if spark_kind(field.dataType) == "text"]
        predicate = predicate and without_case(predicate, texts)
    elif present != frame.columns:
        frame = frame.toDF(*present)
    with explained(f"the filter {request.filter!r}"):
        return frame if predicate is None else resolved(frame.where(predicate))


def resolved(frame: Any) -> Any:
    """Spark Connect finds what is wrong with a plan only when it is asked about it."""
    _ = frame.schema
    return frame


def _read(session: Any, source: Source, options: Mapping[str, Any]) -> Any:
    if source.sql is not None:
        return session.sql(source.sql)
    if source.table is not None:
        return session.read.options(**options).table(source.table)
    local = paths.local_path(str(source.path))
    # Read as plain Parquet, a Delta table would show its deleted rows too.
    kind = "delta" if not source.format and local and (local / "_delta_log").exists() else format_of(source)
    return session.read.format(kind).options(**options).load(paths.absolute(str(source.path)))


def _text_options(source: Source, wanted: Collection[str]) -> dict[str, Any]:
    """The start of a local file tells the separator and the encoding."""
    first, found = first_file(source), dict[str, Any]()
    if first is not None and first.stat().st_size:
        with pa.input_stream(str(first)) as stream:
            head = stream.read(_HEAD_BYTES)
        encoding = str(source.options.get("encoding") or encoding_of(head))
        layout = find_layout(decode(head, encoding), wanted, source.options, str(source.path))
        if layout.skipped or encoding.lower().startswith(("utf-16", "utf-32")):
            raise InputError(
                f"Spark reads {source.path} in parts, so it must be UTF-8 and start with its header. Convert it."
            )
        found = {"sep": layout.separator, "encoding": {"utf-8": "UTF-8"}.get(encoding, "ISO-8859-1")}
    return _CSV | found | source.options


def _typed(frame: Any, names: list[str], request: Request, options: dict[str, Any]) -> Any:
    """Types the named text columns, in one more pass over the files."""
    texts = [field.name for field in frame.schema if spark_kind(field.dataType) == "text"]
    if len(texts) == len(frame.columns):
        # Reading every column also makes Spark notice a row with too few or too many cells.
        frame = frame.where(F.trim(F.concat_ws("", *map(column, texts))) != "")
    cells = {name: F.trim(column(name)) for name in names if name in texts}
    cells = {name: F.when(~cell.isin(*NULL_WORDS), cell) for name, cell in cells.items()}
    tests = [[cell, *(F.when(cell.rlike(pattern), 1) for pattern in PATTERNS.values())] for cell in cells.values()]
    with explained():
        found = frame.select(*(F.array(*map(F.count, own)) for own in tests)).first() if cells else []
    counts = {name: dict(zip(["present", *PATTERNS], own, strict=True)) for name, own in zip(cells, found, strict=True)}
    for name, reading in choose_readings(counts, request, options.get("sep", ","), decimal_mark(options)).items():
        edited = reduce(lambda cell, edit: F.regexp_replace(cell, *edit), reading.edits, cells[name])
        cells[name] = edited.cast(_CASTS[reading.kind])
    return frame.select(*(cells.get(name, column(name)).alias(name) for name in frame.columns))
