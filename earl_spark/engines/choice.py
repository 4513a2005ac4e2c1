"""Chooses the engine for some data, and opens it with scratch space that is removed afterwards."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from earl_spark.config.locations import EngineChoice, Source
from earl_spark.config.settings import Settings
from earl_spark.core.threads import one_blas_thread
from earl_spark.data.request import Request
from earl_spark.engines.base import Engine, Frame
from earl_spark.engines.local import LocalEngine
from earl_spark.engines.spark.session import active_session, get_session, is_pandas_on_spark, is_spark_frame, submitted
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.datasets import no_such_source
from earl_spark.io.formats import is_small_file
from earl_spark.io.frames import HeldFrame, held_frame, not_a_frame
from earl_spark.io.queries import is_beyond_spark, run_query
from earl_spark.io.storage import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_WILDCARDS = set("*?[{")


def resolve_data(df: Frame, settings: Settings) -> Source | Frame:
    """What to read: `df`, which may also be a path, or without it the `source`."""
    if df is None:
        if settings.source is None:
            raise InputError(
                "The setting 'source' is required: a path, {table: name} or {sql: query}. For long tables, set cohort.",
                code="missing_setting",
            )
        return settings.source
    if isinstance(df, str | os.PathLike):
        return Source.model_validate(df)
    data = as_data(df, "The data")
    check_engine_reads(data, settings.engine)
    return data


def as_data(df: Frame, what: str) -> Frame:
    """A HeldFrame or a Spark DataFrame. An error calls it `what`."""
    if (held := held_frame(df)) is not None:
        return held
    if is_pandas_on_spark(df):
        from earl_spark.engines.spark.pandas_api import as_spark_frame

        df = as_spark_frame(df)
    if not is_spark_frame(df):
        raise not_a_frame(df, what)
    return df


def check_engine_reads(data: Source | Frame, choice: EngineChoice) -> None:
    if choice == "local" and is_spark_frame(data):
        raise InputError(
            "engine: local cannot read a Spark DataFrame. Pass df.toPandas(), or leave engine out.", code="needs_spark"
        )


def uses_spark(data: Source | Frame, choice: EngineChoice) -> bool:
    """Left to choose, it is local for a frame in this process, and for a small file unless Spark is running anyway."""
    if choice != "auto" or isinstance(data, HeldFrame):
        return choice == "spark"
    if isinstance(data, Source) and data.sql is not None:
        has_spark = find_spec("pyspark") is not None
        return has_spark and not is_beyond_spark(data.sql)
    if not isinstance(data, Source) or submitted() or active_session() is not None:
        return True
    # A wrong path is refused here, so that the user need not wait for Spark to start.
    local = paths.local_path(data.path) if data.path else None
    if local is not None and not local.exists() and _WILDCARDS.isdisjoint(str(local)):
        raise no_such_source(data)
    return not is_small_file(data)


def with_query_run(data: Source | Frame, request: Request) -> Source | Frame:
    """For the local engine. A query is run once, however often its rows are read."""
    if isinstance(data, Source) and data.sql is not None:
        return held_frame(run_query(data.sql, request.sought))
    return data


def engine_choice(settings: Settings) -> EngineChoice:
    """Only Spark can append to a catalog table."""
    return "spark" if settings.weights_table and settings.engine == "auto" else settings.engine


def session_for(data: Frame, settings: Settings) -> SparkSession | None:
    """None if the run is local."""
    if not uses_spark(data, engine_choice(settings)):
        return None
    return data.sparkSession if is_spark_frame(data) else get_session()


@contextmanager
def open_engine(
    data: Source | Frame, settings: Settings, session: SparkSession | None, run_folder: StoragePath | None
) -> Iterator[Engine]:
    # The matrices are small, so more threads only wait for each other.
    with one_blas_thread():
        if session is None:
            yield LocalEngine(index=data.index if isinstance(data, HeldFrame) else None)
            return
        from earl_spark.engines.spark.engine import SparkEngine
        from earl_spark.engines.spark.scratch import open_scratch

        with open_scratch(session, settings, run_folder) as scratch:
            yield SparkEngine(session, scratch)
