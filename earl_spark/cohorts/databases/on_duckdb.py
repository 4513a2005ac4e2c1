"""Runs a cohort's queries in this process. The tables are read as any source is, and DuckDB works on them in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from tempfile import TemporaryDirectory

import duckdb
import pyarrow as pa

from earl_spark.cohorts.databases.base import Dialect, Opened, Row, kinds_of, with_aliases
from earl_spark.config.locations import Source
from earl_spark.data.request import Request
from earl_spark.engines.base import Frame
from earl_spark.io.datasets import at_one_version
from earl_spark.io.frames import HeldFrame, held_frame
from earl_spark.io.queries import memory_database, run_query
from earl_spark.io.tables import column_names, read_table

DUCKDB = Dialect(
    day_of_date="CAST(CAST({} AS DATE) - DATE '1970-01-01' AS INT)",
    date_of_day="(DATE '1970-01-01' + CAST({} AS INT))",
    hash_of="hash({})",
    count_distinct="count(DISTINCT {})",
    sorted_set="list_sort(list_distinct(list(DISTINCT {})))",
    no_codes="CAST([] AS STRING[])",
    latest="(max(CASE WHEN {} THEN struct_pack(day := {}, value := {}) END)).value",
)


@contextmanager
def open_duckdb() -> Iterator[DuckDatabase]:
    # DuckDB would spill patients' rows into the working directory.
    with TemporaryDirectory(prefix="earl-") as spill, memory_database(spill) as connection:
        yield DuckDatabase(connection)


@dataclass
class DuckDatabase:
    """`Database` says what each method does."""

    connection: duckdb.DuckDBPyConnection
    name: str = "local"
    dialect: Dialect = DUCKDB
    numbers: Iterator[int] = field(default_factory=count)
    query_results: dict[str, HeldFrame | None] = field(default_factory=dict)

    def column_names(self, data: Source | Frame, wanted: Sequence[str]) -> list[str]:
        return column_names(self._readable(data), wanted)

    def open(self, data: Source | Frame, request: Request) -> Opened:
        read = read_table(self._readable(data), request)
        table = with_aliases(read, request)
        return Opened(self.upload(table), kinds_of(table), read.warnings)

    def upload(self, table: pa.Table) -> str:
        name = self._new_name()
        self.connection.register(name, table)
        return name

    def view(self, query: str) -> str:
        name = self._new_name()
        self.connection.execute(f"CREATE TEMP VIEW {name} AS {query}")
        return name

    def keep(self, query: str) -> str:
        name = self._new_name()
        self.connection.execute(f"CREATE TEMP TABLE {name} AS {query}")
        return name

    def rows(self, query: str) -> list[Row]:
        return self.connection.execute(query).fetchall()

    def expect_lines(self, lines: int) -> None:
        """DuckDB plans by itself."""

    def for_lookup(self, view: str, rows: int) -> str:
        return view

    def by_member(self, view: str) -> str:
        return view

    def result(self, query: str, names: Sequence[str]) -> pa.Table:
        table = pa.table(self.connection.sql(f"{query} ORDER BY 1"))
        return table.rename_columns(list(names))

    def _readable(self, data: Source | Frame) -> Source | Frame:
        if not isinstance(data, Source):
            return data
        if data.sql is None:
            return at_one_version(data)
        if data.sql not in self.query_results:
            self.query_results[data.sql] = held_frame(run_query(data.sql))
        return self.query_results[data.sql]

    def _new_name(self) -> str:
        return f"earl_{next(self.numbers)}"
