"""What the queries ask of a database.

A query holds only this package's own words and whole numbers. Users' columns are renamed when a table is opened, and
their codes are uploaded as rows, so nothing that they wrote is ever parsed as SQL.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.config.locations import Source
from earl_spark.data.columns import ArrowColumn, Kind, kind_of, plain
from earl_spark.data.request import Request
from earl_spark.engines.base import Frame
from earl_spark.errors import Problem
from earl_spark.io.tables import ReadTable

Row = tuple[Any, ...]


@dataclass(frozen=True)
class Dialect:
    """The few expressions that the two databases spell differently. Each has a {} for each of its arguments.

    A day is a whole number, counted from 1970. `latest` takes a test, a day and a value, and gives the value of the
    last day that passes. The aggregates skip nulls.
    """

    day_of_date: str
    date_of_day: str
    hash_of: str
    count_distinct: str
    sorted_set: str
    no_codes: str
    latest: str


@dataclass(frozen=True)
class Opened:
    """A view, whose columns are named c0, c1 and so on, in the order of the request's names."""

    view: str
    kinds: list[Kind]
    warnings: list[Problem]


class Database(Protocol):
    """A method that gives a string gives the name of a new view."""

    name: str
    dialect: Dialect

    def column_names(self, data: Source | Frame, wanted: Sequence[str]) -> list[str]:
        """The `wanted` ones help to find a header."""

    def open(self, data: Source | Frame, request: Request) -> Opened: ...

    def upload(self, table: pa.Table) -> str:
        """Of a table that is small enough for every worker to hold."""

    def view(self, query: str) -> str: ...

    def keep(self, query: str) -> str:
        """As `view`, for rows with an `id` that several queries read. They are computed once."""

    def rows(self, query: str) -> list[Row]: ...

    def expect_lines(self, lines: int) -> None:
        """Tells how large the work is, once that is known."""

    def for_lookup(self, view: str, rows: int) -> str:
        """The same rows, to be joined by id to a much longer table."""

    def by_member(self, view: str) -> str:
        """The same rows, with each id's in one place, so that grouping them twice moves them once."""

    def result(self, query: str, names: Sequence[str]) -> Frame:
        """A table of pyarrow or of Spark, with these names for its columns. It outlives the views."""


def alias(position: int) -> str:
    return f"c{position}"


def with_aliases(read: ReadTable, request: Request) -> pa.Table:
    """A table that this process has read, in types that both databases take alike."""
    return pa.table({alias(at): _in_sql_type(read.table[name]) for at, name in enumerate(request.names)})


def kinds_of(table: pa.Table) -> list[Kind]:
    return [kind_of(field.type) for field in table.schema]


def _in_sql_type(column: ArrowColumn) -> ArrowColumn:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_timestamp(column.type):
        by_the_clock = column if column.type.tz is None else pc.local_timestamp(column)
        return pc.floor_temporal(by_the_clock, unit="day").cast(pa.date32())
    if pa.types.is_duration(column.type):
        return plain(column)
    return column.cast(pa.string()) if column.type == pa.uint64() else column


def select_list(columns: Mapping[str, str]) -> str:
    """From each column's name and expression."""
    return ", ".join(f"{expression} AS {name}" for name, expression in columns.items())
