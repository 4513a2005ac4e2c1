"""The command line. Results go to standard output and progress to standard error."""

from __future__ import annotations

import json
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from rich.console import Console

from earl_spark.errors import InputError

app = typer.Typer(
    help="Learn which of two treatments each patient should get.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
Conf = Annotated[str, typer.Argument(metavar="CONF", help="A YAML settings file.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]


@app.command()
def demo(
    folder: Annotated[str, typer.Option(help="Where the cohort, the run and the MLflow store go.")] = "earl-demo",
    members: Annotated[int, typer.Option(min=2000, help="The size of the cohort.")] = 20_000,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Make a claims-like cohort, then train, score and report on Spark."""
    from earl_spark.study.demo import run_demo

    summary, epilogue = run_demo(folder, members, overrides or [])
    _report(summary, as_json)
    if not as_json:
        print(epilogue)


@app.command()
def weights(conf: Conf, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Write nuisance predictions and augmented weights, as a table."""
    from earl_spark.pipeline import compute_weights

    _report(compute_weights(_settings(conf, overrides)), as_json)


@app.command()
def train(
    conf: Conf,
    weights: Annotated[str | None, typer.Option(metavar="RUN_DIR", help="Reuse the weights of this run.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Learn a rule, estimate its value, and log both to MLflow."""
    from earl_spark import pipeline

    _report(pipeline.train(_settings(conf, overrides), weights_dir=weights).summary, as_json)


@app.command()
def score(
    rule: Annotated[str, typer.Argument(help="A rule.json, a run folder or an MLflow model URI.")],
    source: Annotated[str, typer.Argument(help="The patients to score: a path or URI.")],
    output: Annotated[str, typer.Argument(help="A new Parquet folder, or a new .csv file.")],
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Recommend a treatment for each row. --set takes engine, source.* and mlflow.tracking_uri."""
    from earl_spark.batch import score_source
    from earl_spark.conf import scoring_settings
    from earl_spark.rule import load_rule

    settings = scoring_settings(source, overrides or [])
    if settings.mlflow is not None and settings.mlflow.tracking_uri is not None:
        os.environ["MLFLOW_TRACKING_URI"] = settings.mlflow.tracking_uri
    logging.getLogger("earl_spark").info("Scoring")
    scored = score_source(load_rule(rule), settings.source, output, settings.engine)
    lines = [f"Scored {scored['n']:,} rows ({scored['engine']} engine): {scored['output']}"]
    print(json.dumps(scored, indent=1) if as_json else "\n".join(lines + [f"Warning: {w}" for w in scored["warnings"]]))


def _settings(conf: str, overrides: list[str] | None) -> Any:
    from earl_spark.conf import load_settings

    settings = load_settings(conf, overrides or [])
    if settings.output is None:
        raise InputError("The setting 'output' is required: the folder in which each run gets one of its own.")
    return settings


def _report(summary: dict[str, Any], as_json: bool) -> None:
    from earl_spark.report.terminal import show

    if as_json:
        print(json.dumps(summary, indent=1))
    else:
        show(summary, Console(width=None if sys.stdout.isatty() else 110))


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        print(f"[{time.monotonic() - self.started:4.0f} s] {record.getMessage()}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 when done, 2 for bad settings or data, and 1 for anything else."""
    log = logging.getLogger("earl_spark")
    log.handlers, log.propagate = [_Progress()], False
    log.setLevel(logging.INFO)
    # MLflow and PySpark chatter about things that the user cannot act on.
    for name, value in {
        "MLFLOW_LOGGING_LEVEL": "ERROR",
        "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    }.items():
        os.environ.setdefault(name, value)
    warnings.filterwarnings("ignore", module="mlflow|pyspark")
    # A scheduler stops a job with SIGTERM. As an exit, it lets the run remove its scratch files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        app(arguments, prog_name="earl-spark")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
