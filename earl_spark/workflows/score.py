"""`score`: from a source to Parquet, a CSV file or a table, which appears whole or not at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.config.locations import TABLE, EngineChoice, Source
from earl_spark.data.columns import ArrowColumn
from earl_spark.engines.base import Frame
from earl_spark.engines.choice import uses_spark
from earl_spark.engines.spark.session import get_session
from earl_spark.engines.storage import file_to_write, to_read
from earl_spark.errors import InputError, Problem
from earl_spark.io.csv_output import csv_chunks
from earl_spark.io.datasets import at_one_version
from earl_spark.io.diagnosis import naming_odd_rows
from earl_spark.io.formats import has_cells, is_read_on_driver, is_unknown_to_spark
from earl_spark.io.new_output import new_file, new_folder
from earl_spark.io.odd_rows import totals_warnings
from earl_spark.io.queries import run_query
from earl_spark.io.storage import StoragePath
from earl_spark.io.table_formats import version_of
from earl_spark.io.tables import read_cells, read_whole
from earl_spark.io.typed_columns import as_requested
from earl_spark.results.commands import ScoringRun
from earl_spark.rules.columns import find_rule_columns, rename_warnings, renames, scoring_request, surprise_warnings
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import score_columns

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class _Written:
    rows: int
    warnings: list[Problem]
    source_version: int | None


@dataclass(frozen=True)
class _Read:
    """Every column of the source, and those that the rule has `needed`, as it reads them."""

    table: pa.Table
    needed: dict[str, ArrowColumn]
    warnings: list[Problem]


def score_source(rule: Rule, source: Source, output: str, engine: EngineChoice = "auto") -> ScoringRun:
    if output.startswith(TABLE):
        on_spark = True
        written = _score_to_table(rule, source, output.removeprefix(TABLE))
    else:
        has_spark = uses_spark(source, engine)
        on_spark = has_spark and not is_read_on_driver(source)
        session = get_session() if on_spark else None
        target = file_to_write(output, "OUTPUT", session)
        as_csv = output.lower().rstrip("/").endswith(".csv")
        with new_file(target) if as_csv else new_folder(target) as staged:
            if session is not None:
                written = _score_to_path(rule, session, source, staged, as_csv)
            else:
                written = _score_here(rule, source, to_read(str(source.path)) if has_spark else None, staged, as_csv)
        output = target.path
    return ScoringRun(
        output=output,
        engine="spark" if on_spark else "local",
        n=written.rows,
        warnings=written.warnings,
        source_version=written.source_version,
    )


def _score_here(rule: Rule, source: Source, file: StoragePath | None, output: StoragePath, as_csv: bool) -> _Written:
    """`file` is as `read_table` takes it."""
    source = at_one_version(source)
    with naming_odd_rows(source, rule.columns):
        read = _read_here(rule, source, file, as_written=as_csv)
        table = read.table
        scores = score_columns(rule, read.needed, len(table))
    new_names = renames(rule, table.column_names)
    scored = table.rename_columns([new_names.get(name, name) for name in table.column_names])
    for name, values in scores.added.items():
        scored = scored.append_column(name, pa.array(values, from_pandas=True))
    if as_csv:
        output.write_lines(csv_chunks([scored], scored.schema))
    else:
        output.write_parquet(scored)
    warnings = read.warnings + rename_warnings(rule, table.column_names) + surprise_warnings(scores.surprises)
    return _Written(len(table), warnings, version_of(source))


def _read_here(rule: Rule, source: Source, file: StoragePath | None, as_written: bool) -> _Read:
    """With `as_written`, the cells of a text file go to the output untyped."""
    request = scoring_request(rule)
    if has_cells(source):
        cells = read_cells(source, rule.columns, file)
        typed = cells.typed(find_rule_columns(rule, cells.table.column_names), request)
        table = cells.table if as_written else cells.all_typed(request)
        return _Read(table, typed.columns, typed.warnings + totals_warnings(cells.table))
    table = read_whole(source, request) if source.sql is None else run_query(source.sql, request.sought)
    indices = find_rule_columns(rule, table.column_names)
    needed = {name: as_requested(table.column(index), name, request) for name, index in indices.items()}
    return _Read(table, needed, warnings=[])


def _score_to_table(rule: Rule, source: Source, name: str) -> _Written:
    if is_unknown_to_spark(source):
        raise InputError(
            f"Spark cannot read {source.path}. Score it to Parquet or CSV instead of a table.", code="bad_source"
        )
    # The session comes first, because it explains what to do where PySpark is not installed.
    session = get_session()
    from earl_spark.engines.spark.scores import save_table

    return _score_on_spark(rule, session, source, partial(save_table, name=name))


def _score_to_path(rule: Rule, session: SparkSession, source: Source, output: StoragePath, as_csv: bool) -> _Written:
    from earl_spark.engines.spark.scores import write_csv, write_parquet

    write = write_csv if as_csv else write_parquet
    return _score_on_spark(rule, session, source, lambda frame: write(frame, output))


def _score_on_spark(rule: Rule, session: SparkSession, source: Source, write: Callable[[Frame], None]) -> _Written:
    from earl_spark.engines.spark.failures import explained
    from earl_spark.engines.spark.source import load
    from earl_spark.rules.spark_scoring import score_and_count

    loaded = load(session, source, scoring_request(rule))
    with explained("the output"):
        rows, surprises = score_and_count(rule, loaded.frame, write)
    return _Written(rows, rename_warnings(rule, loaded.frame.columns) + surprise_warnings(surprises), loaded.version)
