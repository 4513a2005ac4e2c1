"""`retrain`: trains a challenger, and makes it the champion only if it passes every gate."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from earl_spark.artifacts.baseline import covariate_moments, drift
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.core.inference.paired import differences, pair_sums
from earl_spark.core.inference.value import eligible
from earl_spark.errors import InputError, listing
from earl_spark.report.words import interval, percent
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.evaluation import sum_over_clusters
from earl_spark.steps.export import build_rule
from earl_spark.steps.incumbent import choice_of
from earl_spark.steps.rules import Rules
from earl_spark.steps.summary import FORMAT, Analysis, describe_data
from earl_spark.tracking.registry import Champion, find_champion, find_settled, settle
from earl_spark.tracking.store import connect
from earl_spark.workflows.evaluate import check_labels
from earl_spark.workflows.pipeline import learn, read, weigh
from earl_spark.workflows.publish import note_failure, publish, track, write_summary
from earl_spark.workflows.run import open_run

# These say where things are, not what is learned.
_PLACES = ("source", "filter", "output", "scratch", "engine", "weights_table")
_LARGE_DRIFT = 0.25


def retrain(df: Any = None, **settings: Any) -> dict[str, Any]:
    """Returns the summary, whose `retrain` holds the decision and its reasons."""
    return run_retraining(parse_settings(settings), df)


def run_retraining(settings: Settings, df: Any = None) -> dict[str, Any]:
    if settings.mlflow is None or settings.mlflow.registered_model is None:
        raise InputError("retrain needs mlflow.registered_model: the model whose champion it defends.")
    if settings.id is None:
        raise InputError("retrain needs the setting id, to know which patients the champion was not fitted on.")
    store = connect(settings)
    assert store is not None
    champion = find_champion(store)
    if champion is not None and champion.baseline["id"] != settings.id:
        raise InputError(
            f"The champion was trained with the id {champion.baseline['id']!r}, so who is held out cannot be told from "
            f"{settings.id!r}. Use the same id, or start a new registered_model."
        )
    with open_run(df, settings) as run:
        cohort = read(run, champion.incumbent if champion else None)
        if champion is not None:
            check_labels(champion.incumbent.rule, cohort)
        fingerprint = _fingerprint(cohort, settings)
        if settled := find_settled(store, fingerprint):
            return _unchanged(settled, run.engine.name)
        analysis = weigh(run, cohort)
        rules, summary = learn(run, analysis), analysis.summary
        summary["retrain"] = _judge(analysis, rules, champion, settings)
        files = publish(run, store, analysis, build_rule(analysis.cohort, rules, settings), rules)
    track(store, summary, files)
    summary["retrain"]["promoted"] = False
    try:
        if "mlflow_error" not in summary:
            summary["retrain"]["promoted"] = settle(store, summary, fingerprint)
    except Exception as error:  # Each kind of store raises errors of its own.
        note_failure(summary, error)
    if summary["retrain"]["decision"] == "promote" and not summary["retrain"]["promoted"]:
        summary["warnings"].append(
            "The promotion was not carried out: MLflow failed, or the champion changed meanwhile. Run retrain again."
        )
    write_summary(summary, summary["run_dir"])
    return summary


def _fingerprint(cohort: Cohort, settings: Settings) -> str:
    shaping = {name: value for name, value in settings.describe().items() if name not in _PLACES}
    content = [describe_data(cohort), shaping, settings.mlflow and settings.mlflow.registered_model]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _unchanged(tags: dict[str, str], engine: str) -> dict[str, Any]:
    reason = f"The same data and settings made version {tags['model_version']}, with the decision: {tags['decision']}."
    places = {"run_dir": tags["run_dir"], "mlflow_run_id": tags["run_id"], "model_version": tags["model_version"]}
    decision = {"decision": "unchanged", "promoted": False, "reasons": [reason]}
    return {"format": FORMAT, **places, "engine": engine, "warnings": [], "groups": [], "retrain": decision}


def _judge(analysis: Analysis, rules: Rules, champion: Champion | None, settings: Settings) -> dict[str, Any]:
    (cohort, _, summary), limits = analysis, settings.retrain
    rows, poor = cohort.profile.rows, summary["diagnostics"]["overlap"]["share_poor"]
    converged = all(group["converged"] for group in summary["groups"])
    gates = {
        "sample_size": (rows >= limits.min_rows, f"{rows:,} rows, and min_rows is {limits.min_rows:,}"),
        "overlap": (
            poor <= limits.max_poor_overlap,
            f"overlap is poor in {percent(poor, rows)} of rows, and max_poor_overlap is {limits.max_poor_overlap:g}",
        ),
        "convergence": (converged, "the solver reached the optimum" if converged else "the solver stopped short"),
    }
    found: dict[str, Any] = {"champion_version": champion and champion.version}
    if champion is not None:
        found |= _against(analysis, rules, champion, settings)
        gain, changed = found["gain"], found["share_changed"]
        gates["gain"] = (
            gain["low"] > limits.min_gain,
            f"the gain over the champion is {interval(gain)}, and its lower end must pass min_gain, "
            f"{limits.min_gain:g}",
        )
        gates["change"] = (
            changed <= limits.max_changed,
            f"{percent(changed, rows)} of recommendations change, and max_changed is {limits.max_changed:g}",
        )
    reasons = [
        f"{'Passed' if passed else 'FAILED'}: {why}." for passed, why in sorted(gates.values(), key=lambda own: own[0])
    ]
    return found | {
        "decision": "promote" if all(passed for passed, _ in gates.values()) else "refuse",
        "gates": {name: bool(passed) for name, (passed, _) in gates.items()},
        "reasons": ["There is no champion yet."] * (champion is None) + reasons,
    }


def _against(analysis: Analysis, rules: Rules, champion: Champion, settings: Settings) -> dict[str, Any]:
    (cohort, weights, summary), scorer, clustered = analysis, rules.scorer, analysis.weights.clustered
    sums = sum_over_clusters(
        weights,
        lambda block: [scorer.choice(block), eligible(choice_of(block.given), block.forced)],
        lambda rows: pair_sums(rows, [(rows.choice(0), rows.choice(1))], clustered),
    )
    paired = differences(sums, settings.sign, settings.rule.cv_folds)[0]
    moved = drift(champion.baseline["covariates"], covariate_moments(cohort))
    if far := [term for term, gap in moved.items() if abs(gap) > _LARGE_DRIFT]:
        summary["warnings"].append(
            f"The cohort has drifted from the champion's in {listing(far)}. Check how the data were made."
        )
    if champion.incumbent.rule.conditions != cohort.encoding.roles.conditions:
        summary["warnings"].append(
            "The champion has another never_treat or must_treat. Both rules were compared under today's, "
            "but a champion "
            "that stays keeps its own. To put today's into use, move the alias to this version."
        )
    largest = max(map(abs, moved.values()), default=0.0)
    return {"gain": paired["gain"], "share_changed": paired["share"], "drift": moved, "largest_drift": largest}
