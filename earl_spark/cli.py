"""The command line. Results go to standard output and progress to standard error.

Each command imports its own workflow, so that `--help` and small jobs start quickly.
"""

from __future__ import annotations

import io
import json
import logging
import os
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer
from rich.console import Console

from earl_spark.config.schema import schema_json
from earl_spark.config.settings import Settings
from earl_spark.engines.spark.session import submitted
from earl_spark.errors import InputError, refuse
from earl_spark.io.settings_file import load_cohort_job, load_settings, scoring_settings, stated_settings
from earl_spark.report.terminal import Page
from earl_spark.results.record import Record, to_dict
from earl_spark.results.summary import MLFLOW_FAILED_CODE, Summary

app = typer.Typer(
    help="Learn which treatment each patient should get.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
Conf = Annotated[str, typer.Argument(metavar="CONF", help="A YAML settings file.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]
AsOf = Annotated[str | None, typer.Option(metavar="DATE", help="Take the members who could start on this date.")]


@app.command()
def demo(
    folder: Annotated[str, typer.Option(help="Where the claims, the run and the MLflow store go.")] = "earl-demo",
    members: Annotated[int, typer.Option(min=2000, help="The size of the cohort.")] = 20_000,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Make up claims, then build a cohort, train, score and report on Spark."""
    from earl_spark.study.demo import run_demo

    summary, epilogue = run_demo(folder, members, overrides or [])
    _report(summary, as_json)
    if not as_json:
        print(epilogue)


@app.command()
def init(
    source: Annotated[str, typer.Argument(help="The cohort: a path, a URI or table:NAME.")],
    conf: Annotated[str, typer.Argument(help="The new settings file, or - to print it.")] = "earl.yaml",
    overrides: Overrides = None,
) -> None:
    """Write a commented settings file from a table's columns. --set fills in any setting."""
    from earl_spark.workflows.init import starter_text, write_starter

    given = stated_settings(source, overrides or [])
    if conf == "-":
        print(starter_text(given), end="")
    else:
        write_starter(given, conf)
        print(f"Wrote {conf}. Fill it in, and then run: earl-spark check {shlex.quote(conf)}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a settings file, from which an editor completes and checks one."""
    print(schema_json(), end="")


@app.command()
def check(conf: Conf, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Check the settings and the data, and show how they are read. Fit nothing."""
    from earl_spark.workflows.check import check

    findings = check(_settings(conf, overrides, needs_output=False))
    if as_json:
        _print_json(findings)
    else:
        _page().check(findings)
    refuse(findings.problems)


@app.command()
def cohort(
    conf: Conf,
    output: Annotated[str | None, typer.Argument(help="As for score. By default, a new folder in output.")] = None,
    as_of: AsOf = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Build one row a patient from claims or OMOP tables, and count who leaves at each step."""
    from earl_spark.workflows.cohort import write_cohort

    written = write_cohort(load_cohort_job(conf, overrides or [], as_of), output)
    if as_json:
        _print_json(written)
    else:
        _page().cohort(written)


@app.command()
def weights(conf: Conf, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Write nuisance predictions and augmented weights, as a table."""
    from earl_spark.workflows.train import compute_weights

    _report(compute_weights(_settings(conf, overrides)), as_json)


@app.command()
def train(
    conf: Conf,
    weights: Annotated[str | None, typer.Option(metavar="RUN_DIR", help="Reuse the weights of this run.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Learn a rule, estimate its value, and log both to MLflow."""
    from earl_spark.workflows.train import train

    _report(train(_settings(conf, overrides), weights_dir=weights).summary, as_json)


@app.command()
def score(
    rule: Annotated[str, typer.Argument(help="A rule.json, a run folder or an MLflow model URI.")],
    source: Annotated[str, typer.Argument(help="A path, a URI or table:NAME. With --as-of, a CONF with a cohort.")],
    output: Annotated[str, typer.Argument(help="A new Parquet folder, a new .csv file or table:NAME.")],
    as_of: AsOf = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
    stage: Annotated[int, typer.Option(min=1, help="Which of the rule's decisions to make.")] = 1,
) -> None:
    """Recommend a treatment for each row. --set takes engine, source.* and mlflow.tracking_uri."""
    from earl_spark.tracking.loading import find_rule
    from earl_spark.workflows.score import score_members, score_source

    if as_of is None:
        settings = scoring_settings(source, overrides or [])
        scored = score_source(
            find_rule(rule, settings.mlflow).at_stage(stage), settings.source, output, settings.engine
        )
    else:
        job = load_cohort_job(source, overrides or [], as_of)
        scored = score_members(find_rule(rule, job.mlflow).at_stage(stage), job, output)
    if as_json:
        _print_json(scored)
    else:
        _page().scoring(scored)


@app.command()
def compare(conf: Conf, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Fit several methods and losses on shared folds and nuisances, and set them side by side."""
    from earl_spark.workflows.compare import run_comparison

    _report(run_comparison(_settings(conf, overrides, needs_output=False)).summary, as_json)


@app.command()
def evaluate(
    conf: Conf,
    rule: Annotated[str | None, typer.Option(help="A rule.json, a run folder or an MLflow model URI.")] = None,
    guideline: Annotated[str | None, typer.Option(help="A SQL predicate that says whom to treat.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the value of a saved rule, or of a guideline, on a new cohort."""
    from earl_spark.workflows.evaluate import run_evaluation

    _report(run_evaluation(_settings(conf, overrides, needs_output=False), rule, guideline).summary, as_json)


@app.command()
def retrain(conf: Conf, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Train a challenger, and make it the registry's champion if it earns that."""
    from earl_spark.workflows.retrain import run_retraining

    summary = run_retraining(_settings(conf, overrides))
    if isinstance(summary, Summary):
        _report(summary, as_json)
    elif as_json:
        _print_json(summary)
    else:
        _page().unchanged(summary)


@app.command()
def log(
    conf: Conf,
    run_dir: Annotated[str, typer.Argument(help="The folder of a finished run.")],
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Log a finished run to MLflow, after tracking failed or was off. It moves no alias."""
    from earl_spark.workflows.log import log_later

    _report(log_later(_settings(conf, overrides, needs_output=False), run_dir), as_json)


@app.command()
def simulate(
    output: Annotated[str, typer.Option(help="The study's folder. Run again to go on with it.")] = "earl-study",
    replicates: Annotated[int, typer.Option(min=1, help="Cohorts for each scenario and size.")] = 100,
    searches: Annotated[int, typer.Option(min=0, help="How many of them value search gets.")] = 10,
    scenario: Annotated[list[str] | None, typer.Option(help="1, 2, 3a or 3b. Default: all.")] = None,
    size: Annotated[list[int] | None, typer.Option(help="Rows in a cohort. Default: the paper's six.")] = None,
    local: Annotated[bool, typer.Option("--local", help="Run in this process, without Spark.")] = False,
    as_json: AsJson = False,
) -> None:
    """Run the paper's simulation study."""
    from earl_spark.study import simulation
    from earl_spark.study.replicates import SCENARIOS, SIZES

    scenarios = list(dict.fromkeys(scenario or SCENARIOS))
    sizes = sorted(set(size or SIZES))
    study = simulation.simulate(output, replicates, searches, scenarios, sizes, "local" if local else "spark")
    if as_json:
        print(study.as_json())
    else:
        _page().study(study.table, study.output)


def _settings(conf: str, overrides: list[str] | None, needs_output: bool = True) -> Settings:
    settings = load_settings(conf, overrides or [])
    if needs_output and settings.output is None:
        raise InputError(
            "The setting 'output' is required: the folder in which each run gets one of its own.",
            code="missing_setting",
        )
    return settings


def _page() -> Page:
    return Page(Console(width=None if sys.stdout.isatty() else 120))


def _print_json(result: Record) -> None:
    print(json.dumps(to_dict(result), indent=1))


def _report(summary: Summary, as_json: bool) -> None:
    """A run whose tracking failed has whole results, but a scheduler should still hear of it."""
    if as_json:
        _print_json(summary)
    else:
        _page().summary(summary)
    for warning in summary.warnings:
        if warning.code == MLFLOW_FAILED_CODE:
            print(f"Error: {warning.message}", file=sys.stderr)
            raise typer.Exit(1)


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        print(f"[{time.monotonic() - self.started:4.0f} s] {record.getMessage()}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 when done, 2 for bad settings or data, and 1 for anything else."""
    logger = logging.getLogger("earl_spark")
    logger.handlers = [_Progress()]
    logger.propagate = False
    # spark-submit merges standard error into standard output, where progress would spoil the JSON.
    logger.setLevel(logging.ERROR if submitted() and "--json" in (arguments or ()) else logging.INFO)
    # MLflow and PySpark chatter about things that the user cannot act on.
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    warnings.filterwarnings("ignore", module="mlflow|pyspark")
    # A scheduler's log may be ASCII, or Windows-1252. A label that it cannot hold must not fail a finished run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A scheduler stops a job with SIGTERM. As an exit, it lets the run remove its scratch files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        app(arguments, prog_name="earl-spark")
    except SystemExit as stop:
        # A Databricks task takes any SystemExit for a failure.
        if stop.code:
            raise
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
