"""`score`: recommends for the rows of a source, or for the members of long tables as of a date."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.cohorts.build import BUILDING_PLAN, building
from earl_spark.config.cohort import CohortJob
from earl_spark.config.locations import TABLE, EngineChoice, Source
from earl_spark.data.columns import ArrowColumn
from earl_spark.engines.base import Frame
from earl_spark.engines.choice import uses_spark
from earl_spark.engines.spark.session import get_session, is_spark_frame
from earl_spark.engines.storage import to_read
from earl_spark.errors import InputError, Problem
from earl_spark.io.datasets import at_one_version
from earl_spark.io.diagnosis import naming_odd_rows
from earl_spark.io.formats import has_cells, is_read_on_driver, is_unknown_to_spark
from earl_spark.io.odd_rows import totals_warnings
from earl_spark.io.queries import run_query
from earl_spark.io.storage import StoragePath
from earl_spark.io.table_formats import version_of
from earl_spark.io.tables import read_cells, read_whole
from earl_spark.io.typed_columns import as_requested
from earl_spark.progress.forecast import Planned, Step
from earl_spark.progress.tracker import begin, tracking
from earl_spark.results.commands import ScoringRun
from earl_spark.rules.columns import (
    find_rule_columns,
    redefinition_warnings,
    rename_warnings,
    renames,
    scoring_request,
    surprise_warnings,
)
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import score_columns
from earl_spark.workflows.output import Output, new_output, spark_job_for

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class _Read:
    """Every column of the source, and those that the rule has `needed`, as it reads them."""

    table: pa.Table
    needed: dict[str, ArrowColumn]
    warnings: list[Problem]


def score_source(rule: Rule, source: Source, output: str, engine: EngineChoice = "auto") -> ScoringRun:
    is_for_catalog = output.startswith(TABLE)
    if is_for_catalog and is_unknown_to_spark(source):
        raise InputError(
            f"Spark cannot read {source.path}. Score it to Parquet or CSV instead of a table.", code="bad_source"
        )
    has_spark = is_for_catalog or uses_spark(source, engine)
    on_spark = is_for_catalog or (has_spark and not is_read_on_driver(source))
    session = get_session() if on_spark else None
    with tracking([Planned(Step.SCORING)]), new_output(output, session) as target:
        begin(Step.SCORING, "Scoring")
        if session is not None:
            return _score_on_spark(rule, session, source, target)
        source = at_one_version(source)
        with naming_odd_rows(source, rule.columns):
            read = _read_here(rule, source, to_read(str(source.path)) if has_spark else None, target.is_csv)
            return replace(_score_here(rule, read, target), source_version=version_of(source))


def score_members(rule: Rule, job: CohortJob, output: str) -> ScoringRun:
    """Those who could enter the job's cohort on its `as_of` date."""
    with tracking([*BUILDING_PLAN, Planned(Step.SCORING, 10)]), building(spark_job_for(job, output)) as built:
        begin(Step.SCORING, "Scoring")
        session = built.table.sparkSession if is_spark_frame(built.table) else None
        with new_output(output, session) as target:
            if session is not None:
                run = _score_on_spark(rule, session, built.table, target)
            else:
                run = _score_here(rule, _with_needed(rule, built.table), target)
    warnings = [*redefinition_warnings(rule, job.cohort), *built.warnings, *run.warnings]
    return replace(run, warnings=warnings, cohort=built.account)


def _score_here(rule: Rule, read: _Read, output: Output) -> ScoringRun:
    table = read.table
    scores = score_columns(rule, read.needed, len(table))
    new_names = renames(rule, table.column_names)
    scored = table.rename_columns([new_names.get(name, name) for name in table.column_names])
    for name, values in scores.added.items():
        scored = scored.append_column(name, pa.array(values, from_pandas=True))
    output.write(scored)
    warnings = read.warnings + rename_warnings(rule, table.column_names) + surprise_warnings(scores.surprises)
    return ScoringRun(output=output.name, engine="local", n=len(table), warnings=warnings)


def _read_here(rule: Rule, source: Source, file: StoragePath | None, as_written: bool) -> _Read:
    """`file` is as `read_table` takes it. With `as_written`, the cells of a text file go to the output untyped."""
    request = scoring_request(rule)
    if has_cells(source):
        cells = read_cells(source, rule.columns, file)
        typed = cells.typed(find_rule_columns(rule, cells.table.column_names), request)
        table = cells.table if as_written else cells.all_typed(request)
        return _Read(table, typed.columns, typed.warnings + totals_warnings(cells.table))
    table = read_whole(source, request) if source.sql is None else run_query(source.sql, request.sought)
    return _with_needed(rule, table)


def _with_needed(rule: Rule, table: pa.Table) -> _Read:
    request = scoring_request(rule)
    indices = find_rule_columns(rule, table.column_names)
    needed = {name: as_requested(table.column(index), name, request) for name, index in indices.items()}
    return _Read(table, needed, warnings=[])


def _score_on_spark(rule: Rule, session: SparkSession, data: Source | Frame, output: Output) -> ScoringRun:
    from earl_spark.engines.spark.failures import explained
    from earl_spark.engines.spark.source import load
    from earl_spark.rules.spark_scoring import score_and_count

    loaded = load(session, data, scoring_request(rule))
    with explained("the output"):
        rows, surprises = score_and_count(rule, loaded.frame, output.write)
    warnings = rename_warnings(rule, loaded.frame.columns) + surprise_warnings(surprises)
    return ScoringRun(output=output.name, engine="spark", n=rows, warnings=warnings, source_version=loaded.version)
