"""A run's files: written to its folder with the summary last, and then logged to MLflow."""

from __future__ import annotations

import json
import logging
from typing import TYPE_CHECKING, Any

from earl_spark.artifacts.baseline import baseline_json
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.rules.rule import Rule
from earl_spark.rules.sql import sql_size
from earl_spark.rules.stored import MAX_BYTES, rule_json
from earl_spark.steps.summary import FORMAT, Analysis
from earl_spark.tracking.store import Store, cause_of, connect

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.rules import Rules
    from earl_spark.steps.weights import Weights
    from earl_spark.workflows.run import Run

log = logging.getLogger("earl_spark")
Files = dict[str, str]
_NAMES = ("rule.json", "baseline.json", "rule.sql", "rule.ansi.sql", "report.html")
_MAX_SQL_TERMS = 200_000


def write_weights(run: Run, weights: Weights) -> None:
    if run.staging is not None:
        run.engine.write_weights(weights.table, run.settings.id, paths.join(run.staging, "weights"))


def weights_frame(run: Run, analysis: Analysis) -> Any:
    return run.engine.weights_frame(
        analysis.weights.table, run.settings.id, run.folder and paths.join(run.folder, "weights")
    )


def publish(
    run: Run, store: Store | None, analysis: Analysis, rule: Rule | None = None, rules: Rules | None = None
) -> Files:
    files, summary = Files(), analysis.summary
    if run.staging is None and store is None:
        return files
    if rule is not None and rules is not None:
        files = {"rule.json": rule_json(rule), "baseline.json": baseline_json(analysis.cohort, rules, run.settings)}
        if sql_size(rule) > _MAX_SQL_TERMS:
            summary["warnings"].append(
                f"The rule has over {_MAX_SQL_TERMS:,} terms, too many for rule.sql. Score with earl-spark."
            )
        else:
            files["rule.sql"] = rule.to_sql()
            if (ansi := rule.to_sql("ansi")) != files["rule.sql"]:
                files["rule.ansi.sql"] = ansi
    if summary["groups"]:
        from earl_spark.report.html import report_html

        files["report.html"] = report_html(summary)
    if run.staging is not None:
        for name, text in files.items():
            paths.write_text(paths.join(run.staging, name), text)
        if table := run.settings.weights_table:
            run.engine.append_weights(paths.join(run.staging, "weights"), table, str(run.folder).rpartition("/")[2])
        write_summary(summary, run.staging)
    return files


def write_summary(summary: dict[str, Any], folder: str | None) -> None:
    if folder is not None:
        paths.write_text(paths.join(folder, "summary.json"), json.dumps(summary, indent=1, allow_nan=False))


def read_summary(run_dir: str) -> dict[str, Any]:
    content = paths.read_bytes(paths.join(run_dir, "summary.json"), "run summary", 2**30)
    try:
        summary: dict[str, Any] = json.loads(content)
        newer, _ = summary["format"] > FORMAT, summary["settings"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"The summary.json in {run_dir} is damaged. Run the job again.") from None
    if newer:
        raise InputError(
            f"The run in {run_dir} has format {summary['format']}, from a newer release. Upgrade earl-spark."
        )
    return summary


def read_files(run_dir: str) -> Files:
    places = {name: paths.join(run_dir, name) for name in _NAMES}
    return {
        name: paths.read_bytes(own, "run's file", 10 * MAX_BYTES).decode()
        for name, own in places.items()
        if paths.exists(own)
    }


def track(store: Store | None, summary: dict[str, Any], files: Files) -> None:
    """A store that fails now costs no result. The summary then has `mlflow_error`."""
    if store is None:
        return
    from earl_spark.tracking.runs import log_run

    log.info("Logging to MLflow")
    try:
        summary |= log_run(store, summary, files)
    except Exception as error:  # Each kind of store raises errors of its own.
        note_failure(summary, error)
    write_summary(summary, summary["run_dir"])


def note_failure(summary: dict[str, Any], error: Exception) -> None:
    later = f" To log it later: earl-spark log CONF {summary['run_dir']}" * bool(summary["run_dir"])
    summary["mlflow_error"] = cause_of(error)
    summary["warnings"].append(f"MLflow failed ({summary['mlflow_error']}). The results are whole.{later}")


def log_later(settings: Settings, run_dir: str) -> dict[str, Any]:
    summary = read_summary(run_dir) | {"run_dir": paths.absolute(run_dir)}
    if summary["mlflow_run_id"] is not None:
        raise InputError(f"The run in {run_dir} is already logged, as {summary['mlflow_run_id']}.")
    if (store := connect(settings)) is None:
        raise InputError("The settings have mlflow: false. Give them a store to log to.")
    summary.pop("mlflow_error", None)
    summary["warnings"] = [own for own in summary["warnings"] if not own.startswith("MLflow failed")]
    track(store, summary, read_files(run_dir))
    return summary
