"""Runs a cohort's queries on Spark, through temporary views."""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from math import ceil

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from earl_spark.cohorts.databases.base import Dialect, Opened, Row, alias, kinds_of, with_aliases
from earl_spark.config.locations import Source
from earl_spark.data.request import Request
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.column_types import named_column, spark_kind
from earl_spark.engines.spark.engine import SparkEngine, driver_file, is_for_driver
from earl_spark.engines.spark.failures import explained
from earl_spark.engines.spark.session import LONGEST_PLAN_TEXT, PLAN_TEXT_SETTING, is_connect, setting_of
from earl_spark.engines.spark.source import load
from earl_spark.engines.spark.uploading import upload_rows
from earl_spark.io.tables import read_table

SPARK = Dialect(
    day_of_date="unix_date(CAST({} AS DATE))",
    date_of_day="date_from_unix_date(CAST({} AS INT))",
    hash_of="xxhash64({})",
    # Each count(DISTINCT) would copy every row once more.
    count_distinct="size(collect_set({}))",
    sorted_set="sort_array(collect_set({}))",
    no_codes="CAST(array() AS ARRAY<STRING>)",
    latest="max(CASE WHEN {} THEN named_struct('day', {}, 'value', {}) END).value",
)
_LINES_IN_A_TASK = 1_000_000
_TASKS_IN_A_KEPT_PARTITION = 8
# So many ids, each with a few numbers, take about 100 MB on every worker.
_LARGEST_BROADCAST = 2_000_000


@contextmanager
def open_spark(session: SparkSession) -> Iterator[SparkDatabase]:
    database = SparkDatabase(session)
    try:
        with _short_plan_texts(session), explained("the cohort's tables"):
            yield database
    finally:
        database.release()


@contextmanager
def _short_plan_texts(session: SparkSession) -> Iterator[None]:
    """Bounds them during the build, since a user's own session may not."""
    before = setting_of(session, PLAN_TEXT_SETTING)
    # A serverless session refuses, but it caches nothing either.
    with suppress(Exception):
        session.conf.set(PLAN_TEXT_SETTING, LONGEST_PLAN_TEXT)
    try:
        yield
    finally:
        with suppress(Exception):
            if before is None:
                session.conf.unset(PLAN_TEXT_SETTING)
            else:
                session.conf.set(PLAN_TEXT_SETTING, before)


@dataclass
class SparkDatabase:
    """`Database` says what each method does."""

    session: SparkSession
    name: str = "spark"
    dialect: Dialect = SPARK
    tasks: int = 1
    prefix: str = field(default_factory=lambda: f"earl_{secrets.token_hex(4)}")
    views: list[str] = field(default_factory=list)
    cached: list[DataFrame] = field(default_factory=list)

    def column_names(self, data: Source | Frame, wanted: Sequence[str]) -> list[str]:
        return SparkEngine(self.session, scratch=None).column_names(data, wanted)

    def open(self, data: Source | Frame, request: Request) -> Opened:
        if is_for_driver(data):
            read = read_table(data, request, driver_file(self.session, data))
            table = with_aliases(read, request)
            return Opened(self._named(self._uploaded(table)), kinds_of(table), read.warnings)
        frame = load(self.session, data, request).frame
        frame = frame.select([named_column(name).alias(alias(at)) for at, name in enumerate(request.names)])
        return Opened(self._named(frame), [spark_kind(column.dataType) for column in frame.schema], warnings=[])

    def upload(self, table: pa.Table) -> str:
        return self._named(self._uploaded(table).hint("broadcast"))

    def view(self, query: str) -> str:
        return self._named(self.session.sql(query))

    def keep(self, query: str) -> str:
        # Tables that are split alike are joined without moving a row. They are far shorter than the lines.
        partitions = ceil(self.tasks / _TASKS_IN_A_KEPT_PARTITION)
        return self._named(self._cached(self.session.sql(query).repartition(partitions, "id")))

    def rows(self, query: str) -> list[Row]:
        return [tuple(row) for row in self.session.sql(query).collect()]

    def expect_lines(self, lines: int) -> None:
        self.tasks = max(ceil(lines / _LINES_IN_A_TASK), 1)

    def for_lookup(self, view: str, rows: int) -> str:
        return self._named(self.session.table(view).hint("broadcast" if rows <= _LARGEST_BROADCAST else "shuffle_hash"))

    def by_member(self, view: str) -> str:
        return self._named(self.session.table(view).repartition(self.tasks, "id"))

    def result(self, query: str, names: Sequence[str]) -> DataFrame:
        # Spark does not merge the small partitions of what it caches.
        frame = self.session.sql(query).toDF(*names).coalesce(self.tasks)
        if _persist(frame):
            frame.count()
        return frame

    def release(self) -> None:
        # The session may have ended, and that error would hide the first.
        with suppress(Exception):
            for frame in self.cached:
                frame.unpersist()
            # Connect looks a view up whenever a frame that was made from it is used, so there they have to stay.
            if not is_connect(self.session):
                for view in self.views:
                    self.session.catalog.dropTempView(view)

    def _uploaded(self, table: pa.Table) -> DataFrame:
        return self._cached(upload_rows(self.session, table).coalesce(max(ceil(len(table) / _LINES_IN_A_TASK), 1)))

    def _cached(self, frame: DataFrame) -> DataFrame:
        if _persist(frame):
            self.cached.append(frame)
        return frame

    def _named(self, frame: DataFrame) -> str:
        name = f"{self.prefix}_{len(self.views)}"
        frame.createOrReplaceTempView(name)
        self.views.append(name)
        return name


def _persist(frame: DataFrame) -> bool:
    """Whether Spark will keep it. If not, each query computes it again, with the same result."""
    try:
        frame.persist()
    except Exception:  # A serverless session refuses, with an error of its own.
        return False
    return True
