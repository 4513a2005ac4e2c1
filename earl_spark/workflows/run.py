"""Chooses the engine for a run, gives it scratch space and a folder, and cleans up after it."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from earl_spark.config.settings import Settings, Source
from earl_spark.engines.base import Engine
from earl_spark.engines.local import LocalEngine
from earl_spark.engines.spark.session import active_session, get_session, is_spark_frame, shares_disk, submitted
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.tables import is_small_file


@dataclass(frozen=True)
class Run:
    """Files are written to `staging`, which becomes `folder` if the run gets as far as a summary."""

    engine: Engine
    data: Any
    settings: Settings
    staging: str | None
    folder: str | None


@contextmanager
def open_run(df: Any, settings: Settings) -> Iterator[Run]:
    data = _resolve_data(df, settings)
    with _run_folder(settings.output) as (staging, folder), _open_engine(data, settings, staging) as engine:
        yield Run(engine, data, settings, staging, folder)


def _resolve_data(df: Any, settings: Settings) -> Any:
    if df is None and settings.source is None:
        raise InputError("The setting 'source' is required: a path, {table: name} or {sql: query}.")
    if isinstance(df, str | os.PathLike):
        return Source.model_validate(df)
    if not (df is None or isinstance(df, pd.DataFrame) or is_spark_frame(df)):
        raise InputError(f"The data must be a pandas or Spark DataFrame, not a {type(df).__name__}.")
    if is_spark_frame(df) and settings.engine == "local":
        raise InputError("engine: local cannot read a Spark DataFrame. Pass df.toPandas(), or leave engine out.")
    return settings.source if df is None else df


def uses_spark(data: Any, engine: str) -> bool:
    if engine != "auto" or isinstance(data, pd.DataFrame):
        return engine == "spark"
    local = paths.local_path(data.path) if isinstance(data, Source) and data.path else None
    running = submitted() or active_session() is not None
    if local is not None and not running and not local.exists() and not set("*?[{") & set(str(local)):
        raise InputError(f"The source {data.path} does not exist. Check the path.")
    return running or not (isinstance(data, Source) and is_small_file(data))


def new_name() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"


@contextmanager
def _run_folder(output: str | None) -> Iterator[tuple[str | None, str | None]]:
    """An object store cannot rename a folder. There the run is written in place, and its summary marks it whole."""
    if output is None:
        yield None, None
        return
    name = new_name()
    folder = paths.join(paths.absolute(output), name)
    staging = paths.join(paths.absolute(output), f".partial-{name}") if paths.renames_folders(folder) else folder
    paths.make_folder(staging, "output")
    try:
        yield staging, folder
    finally:
        if not paths.exists(paths.join(staging, "summary.json")):
            paths.remove(staging)
        elif staging != folder:
            paths.move(staging, folder)


@contextmanager
def _open_engine(data: Any, settings: Settings, folder: str | None) -> Iterator[Engine]:
    with ExitStack() as cleanup:
        # The matrices are small, so more threads only wait for each other.
        cleanup.enter_context(threadpool_limits(1, "blas"))
        if not uses_spark(data, "spark" if settings.weights_table and settings.engine == "auto" else settings.engine):
            yield LocalEngine(data.index if isinstance(data, pd.DataFrame) else None)
            return
        session = data.sparkSession if is_spark_frame(data) else get_session()
        from earl_spark.engines.spark.blocks import Scratch
        from earl_spark.engines.spark.engine import SparkEngine

        shared, scratch = shares_disk(session), None
        if parent := settings.scratch or folder or (tempfile.gettempdir() if shared else None):
            path = paths.join(paths.absolute(parent), f"scratch-{new_name()}")
            paths.make_folder(path, "scratch")
            cleanup.callback(paths.remove, path)
            if parent == tempfile.gettempdir():
                # Scratch holds patients' rows, and everyone can read the temporary folder.
                os.chmod(path, 0o700)  # noqa: PTH101
            scratch = Scratch(path, direct=shared and paths.local_path(path) is not None)
        yield SparkEngine(session, scratch)
