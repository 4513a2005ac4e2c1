"""What the columns of a Spark DataFrame hold: their kinds, their missing values, and the types of their text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.data.columns import CODE_KINDS, SECONDS_IN_A_DAY, Kind
from earl_spark.data.missing import Markers
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.request import Request
from earl_spark.data.sql import Spelling, quoted
from earl_spark.engines.spark.failures import explained
from earl_spark.io.readings import CellCounts, Reading, choose_readings, null_words, reading_without_markers

_KINDS: dict[Kind, tuple[type, ...]] = {
    "integer": (T.IntegralType,),
    "real": (T.FractionalType, T.DayTimeIntervalType),
    "boolean": (T.BooleanType,),
    "text": (T.StringType, T.VarcharType, T.CharType),
    "date": (T.DateType, T.TimestampType, T.TimestampNTZType),
    "empty": (T.NullType,),
}
_CASTS = {"integer": "long", "real": "double", "boolean": "boolean", "empty": "double", "text": "string"}


def named_column(name: str) -> Column:
    """Unquoted, a name with a dot would be a path into a struct."""
    return F.col(quoted(name, "`"))


def spark_kind(dtype: T.DataType) -> Kind:
    if isinstance(dtype, T.ArrayType):
        return "codes" if spark_kind(dtype.elementType) in CODE_KINDS else "other"
    return next((kind for kind, types in _KINDS.items() if isinstance(dtype, types)), "other")


def in_days(durations: Column) -> Column:
    seconds = durations.cast("interval day to second").cast("decimal(19, 6)")
    return seconds.cast("double") / SECONDS_IN_A_DAY


def text_columns(frame: DataFrame) -> list[str]:
    return [column.name for column in frame.schema if spark_kind(column.dataType) == "text"]


def blanked(name: str, kind: Kind, markers: Markers) -> Column:
    """The column, with null in place of its markers."""
    if not markers or kind in ("boolean", "codes", "empty", "other"):
        return named_column(name)
    spelling = Spelling(partial(quoted, quote="`"))
    return F.expr(markers.blanked_sql(spelling, name, holds_numbers=kind in ("integer", "real")))


def without_markers(frame: DataFrame, names: Sequence[str], request: Request) -> DataFrame:
    """As `as_requested` does for Arrow. It takes one more pass, if a marker is a word and a column is text."""
    texts = set(text_columns(frame)) - request.as_text
    maybe_numbers = [name for name in names if name in texts and request.missing.of(name).only_words]
    # Each is counted twice: as it is, under a name that no column has, and without its markers.
    cells = {name: _trimmed(blanked(name, "text", request.missing.of(name)), [""]) for name in maybe_numbers}
    before = {f"\0{name}": _trimmed(named_column(name), [""]) for name in maybe_numbers}
    counts = _count_patterns(frame, cells | before)
    numbers = {}
    for name in maybe_numbers:
        had_markers = counts[name]["present"] < counts[f"\0{name}"]["present"]
        reading = reading_without_markers(counts[name], had_markers or name in request.as_numbers)
        if reading.kind != "text":
            numbers[name] = _converted(cells[name], reading)
    return _all_blanked(_replaced(frame, numbers), names, request)


def typed_text(frame: DataFrame, names: Sequence[str], request: Request, separator: str, mark: str | None) -> DataFrame:
    """Types the named columns of text files, in one more pass over them. `mark` is the decimal mark, if it is known."""
    texts = text_columns(frame)
    if len(texts) == len(frame.columns):
        # This drops blank rows. Reading every column also makes Spark notice a row with too few or too many cells.
        frame = frame.where(F.trim(F.concat_ws("", *map(named_column, texts))) != "")
    cells = {
        name: _trimmed(blanked(name, "text", request.missing.of(name)), null_words(name, request))
        for name in names
        if name in texts
    }
    readings = choose_readings(_count_patterns(frame, cells), request, separator, mark)
    frame = _replaced(frame, {name: _converted(cells[name], reading) for name, reading in readings.items()})
    return _all_blanked(frame, names, request)


def _all_blanked(frame: DataFrame, names: Sequence[str], request: Request) -> DataFrame:
    marked = [column for column in frame.schema if column.name in names and request.missing.of(column.name)]
    columns = {}
    for column in marked:
        is_duration = isinstance(column.dataType, T.DayTimeIntervalType)
        kind = "other" if is_duration else spark_kind(column.dataType)
        columns[column.name] = blanked(column.name, kind, request.missing.of(column.name))
    return _replaced(frame, columns)


def _replaced(frame: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    if not columns:
        return frame
    metadata = {column.name: column.metadata for column in frame.schema}
    selected = [
        columns[name].alias(name, metadata=metadata[name]) if name in columns else named_column(name)
        for name in frame.columns
    ]
    return frame.select(selected)


def _trimmed(cells: Column, null_words: Sequence[str]) -> Column:
    trimmed = F.trim(cells)
    return F.when(~trimmed.isin(*null_words), trimmed)


def _converted(cells: Column, reading: Reading) -> Column:
    for pattern, replacement in reading.edits:
        cells = F.regexp_replace(cells, pattern, replacement)
    return cells.cast(_CASTS[reading.kind])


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


def with_durations(frame: DataFrame, ticks_in_a_second: Mapping[str, int]) -> DataFrame:
    """For columns that Spark has read as whole numbers of ticks."""
    columns = {}
    for name, ticks in ticks_in_a_second.items():
        microseconds = (named_column(name).cast("decimal(25)") * 10**6 / ticks).cast("long")
        columns[name] = F.expr("INTERVAL '0 00:00:00.000001' DAY TO SECOND") * microseconds
    return _replaced(frame, columns)
