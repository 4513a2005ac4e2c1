"""Chooses the engine for a run, gives it scratch space and a run folder, and cleans up after it."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from earl_spark.data import paths
from earl_spark.data.tables import is_small_file
from earl_spark.engine import Engine
from earl_spark.errors import InputError
from earl_spark.local import LocalEngine
from earl_spark.settings import Settings, Source
from earl_spark.spark.session import active_session, get_session, is_spark_frame, shares_disk, submitted


def resolve_data(df: Any, settings: Settings) -> Any:
    if df is None and settings.source is None:
        raise InputError("The setting 'source' is required: a path, {table: name} or {sql: query}.")
    if isinstance(df, str | os.PathLike):
        return Source(path=os.fspath(df))
    if not (df is None or isinstance(df, pd.DataFrame) or is_spark_frame(df)):
        raise InputError(f"The data must be a pandas or Spark DataFrame, not a {type(df).__name__}.")
    if is_spark_frame(df) and settings.engine == "local":
        raise InputError("engine: local cannot read a Spark DataFrame. Pass df.toPandas(), or leave engine out.")
    return settings.source if df is None else df


def uses_spark(data: Any, engine: str) -> bool:
    if engine != "auto" or isinstance(data, pd.DataFrame):
        return engine == "spark"
    return not (isinstance(data, Source) and is_small_file(data)) or submitted() or active_session() is not None


def new_name() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"


@contextmanager
def run_folder(output: str | None) -> Iterator[str | None]:
    """A new folder in `output`, which is removed if the run fails."""
    if output is None:
        yield None
        return
    folder = paths.join(paths.absolute(output), new_name())
    paths.make_folder(folder, "output")
    try:
        yield folder
    except BaseException:
        paths.remove(folder)
        raise


@contextmanager
def open_engine(data: Any, settings: Settings, folder: str | None) -> Iterator[Engine]:
    with ExitStack() as cleanup:
        # The matrices are small, so more threads only wait for each other.
        cleanup.enter_context(threadpool_limits(1, "blas"))
        if not uses_spark(data, settings.engine):
            yield LocalEngine(data.index if isinstance(data, pd.DataFrame) else None)
            return
        session = data.sparkSession if is_spark_frame(data) else get_session()
        from earl_spark.spark.engine import SparkEngine

        parent = settings.scratch or folder or (tempfile.gettempdir() if shares_disk(session) else None)
        scratch = None if parent is None else paths.join(paths.absolute(parent), f"scratch-{new_name()}")
        if scratch is not None:
            paths.make_folder(scratch, "scratch")
            cleanup.callback(paths.remove, scratch)
            if parent == tempfile.gettempdir():
                # Scratch holds patients' rows, and everyone can read the temporary folder.
                os.chmod(scratch, 0o700)  # noqa: PTH101
        yield SparkEngine(session, scratch)
