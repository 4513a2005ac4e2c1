"""Reads a source as a Spark DataFrame with only the rows and columns asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.data import paths
from earl_spark.data.columns import Kind
from earl_spark.data.predicate import predicate_columns
from earl_spark.data.roles import find_columns
from earl_spark.data.tables import format_of
from earl_spark.data.text import NULL_WORDS, PATTERNS, TRAILING_ZEROS, decide_kind
from earl_spark.engine import Request
from earl_spark.errors import InputError
from earl_spark.settings import Source

_KINDS: dict[Kind, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "real": (T.FractionalType,),
    "boolean": (T.BooleanType,),
    "text": (T.StringType, T.VarcharType, T.CharType),
    "date": (T.DateType, T.TimestampType, T.TimestampNTZType),
    "empty": (T.NullType,),
}
_CASTS = {"integer": "long", "real": "double", "boolean": "boolean", "empty": "double"}


def column(name: str) -> Any:
    return F.col("`" + name.replace("`", "``") + "`")


def spark_kinds(frame: Any) -> dict[str, Kind]:
    return {
        field.name: next((kind for kind, types in _KINDS.items() if isinstance(field.dataType, types)), "other")
        for field in frame.schema
    }


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Spark's analysis errors are about names and syntax, so their first line is safe to show."""
    try:
        yield
    except (AnalysisException, ParseException) as error:
        raise InputError(f"Spark cannot use {what}: {str(error).strip().splitlines()[0]}") from None


def load(session: Any, source: Source) -> Any:
    with explained("the source"):
        if source.sql is not None:
            frame = session.sql(source.sql)
        elif source.table is not None:
            frame = session.read.options(**source.options).table(source.table)
        else:
            text = {"header": True, "mode": "FAILFAST", "escape": '"'} if is_text(source) else {}
            reader = session.read.format(_format(source)).options(**(text | source.options))
            frame = reader.load(paths.absolute(str(source.path)))
        return _resolved(frame)


def _resolved(frame: Any) -> Any:
    """Spark Connect finds what is wrong with a plan only when it is asked about it."""
    _ = frame.schema
    return frame


def _format(source: Source) -> str:
    local = paths.local_path(str(source.path))
    # Read as plain Parquet, a Delta table would show its deleted rows too.
    return "delta" if not source.format and local and (local / "_delta_log").exists() else format_of(source)


def is_text(data: Any) -> bool:
    return isinstance(data, Source) and data.path is not None and format_of(data) == "csv"


def select(frame: Any, request: Request, text: bool) -> Any:
    wanted = find_columns(request.columns, frame.columns)
    if text:
        filtered = [] if request.filter is None else predicate_columns(request.filter, frame.columns)
        frame = typed(frame, find_columns({"": wanted, "filter": filtered}, frame.columns), request.as_text, wanted)
    with explained(f"the filter {request.filter!r}" if request.filter else "the table"):
        frame = frame if request.filter is None else frame.where(request.filter)
        return _resolved(frame.select(*map(column, wanted)))


def typed(frame: Any, names: Sequence[str], as_text: frozenset[str], strict: Sequence[str]) -> Any:
    """Types the named text columns, in one more pass over the files."""
    kinds = spark_kinds(frame)
    cells = {name: F.trim(column(name)) for name in names if kinds[name] == "text"}
    cells = {name: F.when(~cell.isin(*NULL_WORDS), cell) for name, cell in cells.items()}
    tests = [[cell, *(F.when(cell.rlike(pattern), 1) for pattern in PATTERNS.values())] for cell in cells.values()]
    counts = frame.select(*(F.array(*map(F.count, own)) for own in tests)).first() if cells else []
    for name, (present, *found) in zip(list(cells), counts, strict=True):
        matches = dict(zip(PATTERNS, found, strict=True))
        kind = decide_kind(name, present, matches, name in strict and name not in as_text)
        if name in as_text and kind == "real":
            cells[name] = (
                F.regexp_replace(cells[name], TRAILING_ZEROS, "") if matches["whole"] == present else cells[name]
            )
        elif kind != "text":
            cells[name] = cells[name].cast(_CASTS[kind])
    return frame.select(*(cells.get(name, column(name)).alias(name) for name in frame.columns))
