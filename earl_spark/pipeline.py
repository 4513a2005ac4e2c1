"""source → cohort → nuisances → weights → rules → value → run folder, MLflow."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass, field
from typing import Any

from earl_spark import __version__
from earl_spark.data import paths
from earl_spark.engine import Engine
from earl_spark.rule import Rule
from earl_spark.settings import Settings, parse_settings
from earl_spark.stages import reuse
from earl_spark.stages.cohort import Cohort, read_cohort
from earl_spark.stages.evaluation import evaluate
from earl_spark.stages.nuisances import fit_nuisances
from earl_spark.stages.rules import fit_rules
from earl_spark.stages.weights import Weights, make_weights
from earl_spark.summary import FORMAT, build_rule, describe_data, describe_groups, rule_notes, weight_notes
from earl_spark.tracking.runs import Tracker, connect
from earl_spark.workspace import open_engine, resolve_data, run_folder

log = logging.getLogger("earl_spark")


@dataclass(frozen=True)
class Result:
    """`weights` is a DataFrame of the engine that ran: pandas for local, Spark for Spark."""

    summary: dict[str, Any] = field(repr=False)
    weights: Any = field(repr=False)
    rule: Rule = field(repr=False)

    def __repr__(self) -> str:
        from earl_spark.report.terminal import as_text

        return as_text(self.summary)


def fit(df: Any = None, **settings: Any) -> Result:
    """Learns a treatment rule from a Spark or pandas DataFrame, or from `source`. The keywords are the settings."""
    result = train(parse_settings(settings), df)
    for warning in result.summary["warnings"]:
        log.warning(warning)
    return result


def train(settings: Settings, df: Any = None, weights_dir: str | None = None) -> Result:
    data, tracker = resolve_data(df, settings), connect(settings)
    earlier = None if weights_dir is None else reuse.read_earlier(weights_dir, settings)
    with run_folder(settings.output) as folder, open_engine(data, settings, folder) as engine:
        cohort, weights, summary = _weigh(engine, data, settings, folder, earlier)

        log.info("Tuning and fitting the rules")
        rules = fit_rules(weights, cohort.encoding, settings, engine.parallel)
        rule = build_rule(cohort, rules, settings)

        log.info("Estimating the value on held-out rows")
        sums = evaluate(weights, rules, clustered=cohort.census.clusters < cohort.profile.rows)
        summary |= describe_groups(rule, rules, sums, cohort, weights, settings)
        summary["warnings"] += rule_notes(summary["groups"])

        frame = engine.weights_frame(weights.table, settings.id, folder and paths.join(folder, "weights"))
        _publish(summary, rule)
    _track(tracker, summary, rule)
    return Result(summary, frame, rule)


def compute_weights(settings: Settings) -> dict[str, Any]:
    data, tracker = resolve_data(None, settings), connect(settings)
    with run_folder(settings.output) as folder, open_engine(data, settings, folder) as engine:
        summary = _weigh(engine, data, settings, folder, None)[2]
        _publish(summary, None)
    _track(tracker, summary, None)
    return summary


def _weigh(
    engine: Engine, data: Any, settings: Settings, folder: str | None, earlier: dict[str, Any] | None
) -> tuple[Cohort, Weights, dict[str, Any]]:
    log.info("Reading and checking the cohort (%s engine)", engine.name)
    cohort = read_cohort(engine, data, settings)
    if earlier is None:
        log.info("Fitting the propensity and outcome models to %s rows", f"{cohort.profile.rows:,}")
        nuisances = fit_nuisances(cohort, settings)
        predict, fitted = nuisances.predict, nuisances.report | {"warnings": nuisances.notes}
    else:
        log.info("Matching the earlier weights to the rows")
        cohort = reuse.attach_predictions(engine, cohort, earlier)
        predict, fitted = reuse.stored_predictions, earlier["nuisances"] | {"reused_from": earlier["run_dir"]}  # type: ignore[assignment]

    log.info("Computing the augmented weights")
    weights = make_weights(cohort, predict, settings)
    if folder is not None:
        engine.write_weights(weights.table, settings.id, paths.join(folder, "weights"))
    summary = {
        "format": FORMAT,
        "version": __version__,
        "run_dir": folder,
        "mlflow_run_id": None,
        "model_uri": None,
        "engine": engine.name,
        "warnings": weight_notes(cohort, weights, settings) + cohort.notes + fitted["warnings"],
        "settings": settings.describe(),
        "data": describe_data(cohort),
        "nuisances": fitted,
        "diagnostics": weights.diagnostics,
        "groups": [],
    }
    return cohort, weights, summary


def _publish(summary: dict[str, Any], rule: Rule | None) -> None:
    """The summary goes last: a folder that has one is complete."""
    if summary["run_dir"] is not None:
        if rule is not None:
            rule.save(summary["run_dir"])
        paths.write_text(paths.join(summary["run_dir"], "summary.json"), json.dumps(summary, indent=1, allow_nan=False))


def _track(tracker: Tracker | None, summary: dict[str, Any], rule: Rule | None) -> None:
    if tracker is not None:
        log.info("Logging to MLflow")
        summary |= tracker.log(summary, rule)
        _publish(summary, None)
