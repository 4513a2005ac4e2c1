"""A run's files: written to its folder with the summary last, and then logged to MLflow."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from earl_spark.artifacts.baseline import baseline_json
from earl_spark.artifacts.run_folder import Files, sql_names, write_summary
from earl_spark.config.settings import Settings
from earl_spark.engines.base import Frame
from earl_spark.errors import Problem
from earl_spark.io.storage import StoragePath
from earl_spark.progress.forecast import Step
from earl_spark.progress.tracker import begin
from earl_spark.report.html import report_html
from earl_spark.results.notes import warnings_and_notes
from earl_spark.results.summary import MLFLOW_FAILED_CODE, Summary
from earl_spark.rules.rule import Rule
from earl_spark.rules.sql import sql_size
from earl_spark.rules.stored import rule_json
from earl_spark.steps.export import FittedStage, build_rule
from earl_spark.tracking.runs import log_run
from earl_spark.tracking.store import Store, cause_of
from earl_spark.workflows.run import Run

log = logging.getLogger("earl_spark")
_MAX_SQL_TERMS = 200_000


@dataclass(frozen=True)
class Trained:
    """A `rule`, and what it was built from."""

    rule: Rule
    stages: Sequence[FittedStage]

    @staticmethod
    def of(stages: Sequence[FittedStage], settings: Settings) -> Trained:
        return Trained(build_rule(stages, settings), stages)


@dataclass(frozen=True)
class Outcome:
    """What a workflow that has a rule ends with. `weights` is a DataFrame of the engine that ran."""

    summary: Summary
    weights: Frame
    rule: Rule


@dataclass(frozen=True)
class Published:
    """The `summary` as it was written, the `files` that MLflow gets too, and the run's `folder` once it is in place."""

    summary: Summary
    files: Files
    folder: StoragePath | None


def publish(run: Run, store: Store | None, summary: Summary, trained: Trained | None = None) -> Published:
    """Fills the run's folder. The summary's notes are set apart from its warnings."""
    warnings, notes = warnings_and_notes(summary.warnings)
    summary = replace(summary, warnings=warnings, notes=notes or None)
    files: Files = {}
    if run.folder is None and store is None:
        return Published(summary, files, None)
    begin(Step.PUBLISHING, "Writing the results")
    if trained is not None:
        files["rule.json"] = rule_json(trained.rule)
        files["baseline.json"] = baseline_json(trained.stages, run.settings)
        if max(map(sql_size, trained.rule.stages)) <= _MAX_SQL_TERMS:
            files |= _sql_files(trained.rule)
        else:
            message = f"The rule has over {_MAX_SQL_TERMS:,} terms, too many for rule.sql. Score with earl-spark."
            summary = summary.warned([Problem("no_sql", None, message)])
    if summary.groups:
        files["report.html"] = report_html(summary)
    if run.folder is not None:
        staging = run.folder.staging
        for name, text in files.items():
            (staging / name).write_text(text)
        if run.settings.weights_table:
            run.engine.append_weights(staging / "weights", run.settings.weights_table, run.folder.name)
        write_summary(summary, staging)
    return Published(summary, files, None if run.folder is None else run.folder.final)


def _sql_files(rule: Rule) -> Files:
    files = {}
    for number, stage in enumerate(rule.stages, 1):
        for_spark_name, ansi_name = sql_names(number)
        files[for_spark_name] = stage.to_sql("spark")
        if (ansi := stage.to_sql("ansi")) != files[for_spark_name]:
            files[ansi_name] = ansi
    return files


def track(store: Store | None, published: Published) -> Summary:
    """Once the run's folder is in place. A store that fails now costs no result: the summary gets `mlflow_error`."""
    summary = published.summary
    if store is None:
        return summary
    log.info("Logging to MLflow")
    try:
        summary = log_run(store, summary, published.files)
    except Exception as error:  # Each kind of store raises errors of its own.
        summary = with_mlflow_failure(summary, error)
    rewrite_summary(summary, published.folder)
    return summary


def rewrite_summary(summary: Summary, folder: StoragePath | None) -> None:
    if folder is not None:
        write_summary(summary, folder)


def with_mlflow_failure(summary: Summary, error: Exception) -> Summary:
    cause = cause_of(error)
    message = f"MLflow failed ({cause}). The results are whole."
    if summary.run_dir:
        message += f" To log it later: earl-spark log CONF {summary.run_dir}"
    return replace(summary, mlflow_error=cause).warned([Problem(MLFLOW_FAILED_CODE, None, message)])
