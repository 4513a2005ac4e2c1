"""`retrain`: trains a challenger, and makes it the champion only if it passes every gate."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

from earl_spark.config.settings import Gates, Settings
from earl_spark.engines.base import Frame
from earl_spark.errors import InputError, Problem, listing
from earl_spark.io.storage import StoragePath
from earl_spark.report.numbers import interval, percent
from earl_spark.results.commands import AgainstChampion, Decision, Retraining
from earl_spark.results.record import to_dict
from earl_spark.results.summary import Summary, Unchanged
from earl_spark.rules.columns import redefinition_warnings
from earl_spark.steps.challenge import against_champion
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.export import build_rule
from earl_spark.steps.incumbent import check_labels
from earl_spark.tracking.registry import Champion, Settled, find_champion, find_settled, settle
from earl_spark.tracking.store import Store, connect
from earl_spark.workflows.pipeline import learn, read_to_learn, weigh_to_learn
from earl_spark.workflows.publish import Trained, publish, rewrite_summary, track, with_mlflow_failure
from earl_spark.workflows.run import open_run

# These say where things are, not what is learned.
_LOCATION_SETTINGS = "source cohort filter output scratch scratch_access engine weights_table resume"
# What stands in a fingerprint for the default, whatever that is.
_UNSET_TASK_MEMORY = 1024
_LARGE_DRIFT = 0.25


@dataclass(frozen=True)
class _Gate:
    name: str
    passed: bool
    finding: str


def run_retraining(settings: Settings, df: Frame = None) -> Summary | Unchanged:
    store, champion = _find_champion(settings)
    with open_run(df, settings) as run:
        settings = run.settings
        incumbent = None if champion is None else champion.baseline.incumbent
        cohort = read_to_learn(run, incumbent)
        if incumbent is not None:
            check_labels(incumbent.rule, cohort.encoding)
        fingerprint = _fingerprint(cohort, settings, store)
        if (settled := find_settled(store, fingerprint)) is not None:
            return _unchanged(settled, run.engine.name)

        weighed = weigh_to_learn(run, cohort)
        cohort = weighed.cohort
        fits, summary = learn(run, weighed)
        against = None
        if champion is not None:
            against = against_champion(cohort, weighed.weights, fits, champion.baseline.covariates, settings)
            summary = summary.warned(_changes_since(champion, cohort, against))
            summary = summary.warned(redefinition_warnings(champion.baseline.incumbent.rule, settings.cohort))
        retraining = _judge(_gates(summary, against, settings.retrain), champion, against)
        challenger = Trained(build_rule(cohort, fits, settings), cohort, fits)
        published = publish(run, store, replace(summary, retrain=retraining), challenger)
    return _carry_out(retraining, store, track(store, published), published.folder, fingerprint)


def _find_champion(settings: Settings) -> tuple[Store, Champion | None]:
    if settings.mlflow is None or settings.mlflow.registered_model is None:
        raise InputError(
            "retrain needs mlflow.registered_model: the model whose champion it defends.", code="missing_setting"
        )
    if settings.id is None:
        raise InputError(
            "retrain needs the setting id, to know which patients the champion was not fitted on.",
            code="missing_setting",
        )
    store = connect(settings)
    assert store is not None
    champion = find_champion(store)
    if champion is not None and champion.baseline.id != settings.id:
        raise InputError(
            f"The champion was trained with the id {champion.baseline.id!r}, so who is held out cannot be told from "
            f"{settings.id!r}. Use the same id, or start a new registered_model.",
            code="conflicting_settings",
            column=settings.id,
        )
    return store, champion


def _fingerprint(cohort: Cohort, settings: Settings, store: Store) -> str:
    """Equal for the same rows and the same question. Earlier runs hold theirs as tags, so it must not change."""
    shaping = {name: value for name, value in settings.describe().items() if name not in _LOCATION_SETTINGS.split()}
    if "task_memory_mb" not in settings.model_fields_set:
        shaping["task_memory_mb"] = _UNSET_TASK_MEMORY
    content = [to_dict(replace(cohort.describe(), events=None)), shaping, store.settings.registered_model]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _unchanged(settled: Settled, engine: str) -> Unchanged:
    reason = f"The same data and settings made version {settled.model_version}, with the decision: {settled.decision}."
    return Unchanged(
        run_dir=settled.run_dir,
        mlflow_run_id=settled.run_id,
        model_version=settled.model_version,
        engine=engine,
        retrain=Decision(decision="unchanged", promoted=False, reasons=[reason]),
    )


def _gates(summary: Summary, against: AgainstChampion | None, limits: Gates) -> list[_Gate]:
    rows = summary.data.n
    share_poor = summary.diagnostics.overlap.share_poor or 0
    converged = all(group.training is not None and group.training.converged for group in summary.groups)
    gates = [
        _Gate("sample_size", rows >= limits.min_rows, f"{rows:,} rows, and min_rows is {limits.min_rows:,}"),
        _Gate(
            "overlap",
            share_poor <= limits.max_poor_overlap,
            f"overlap is poor in {percent(share_poor, rows)} of rows, "
            f"and max_poor_overlap is {limits.max_poor_overlap:g}",
        ),
        _Gate("convergence", converged, "the solver reached the optimum" if converged else "the solver stopped short"),
        _Gate("checks", not summary.failed_checks, _checks_finding(summary)),
    ]
    if against is None:
        return gates
    share_changed = against.share_changed or 0
    return [
        *gates,
        _Gate(
            "gain",
            against.gain.low > limits.min_gain,
            f"the gain over the champion is {interval(against.gain)}, "
            f"and its lower end must pass min_gain, {limits.min_gain:g}",
        ),
        _Gate(
            "change",
            share_changed <= limits.max_changed,
            f"{percent(share_changed, rows)} of recommendations change, and max_changed is {limits.max_changed:g}",
        ),
    ]


def _checks_finding(summary: Summary) -> str:
    if summary.failed_checks:
        return f"the verdict is withheld by the check of {listing(summary.failed_checks)}"
    if summary.waived_checks:
        return f"no check failed but {listing(summary.waived_checks)}, which the settings waive"
    return "no check failed"


def _judge(gates: list[_Gate], champion: Champion | None, against: AgainstChampion | None) -> Retraining:
    reasons = ["There is no champion yet."] if champion is None else []
    reasons += [f"FAILED: {gate.finding}." for gate in gates if not gate.passed]
    reasons += [f"Passed: {gate.finding}." for gate in gates if gate.passed]
    return Retraining(
        decision="promote" if all(gate.passed for gate in gates) else "refuse",
        reasons=reasons,
        champion_version=None if champion is None else champion.version,
        against=against,
        gates={gate.name: gate.passed for gate in gates},
    )


def _changes_since(champion: Champion, cohort: Cohort, against: AgainstChampion) -> Iterator[Problem]:
    if drifted := [term for term, gap in against.drift.items() if abs(gap) > _LARGE_DRIFT]:
        message = f"The cohort has drifted from the champion's in {listing(drifted)}. Check how the data were made."
        yield Problem("drift", None, message)
    if champion.baseline.incumbent.rule.conditions != cohort.encoding.roles.conditions:
        message = (
            "The champion has another never_treat or must_treat. Both rules were compared under today's, but a "
            "champion that stays keeps its own. To put today's into use, move the alias to this version."
        )
        yield Problem("eligibility_changed", None, message)


def _carry_out(
    retraining: Retraining, store: Store, summary: Summary, folder: StoragePath | None, fingerprint: str
) -> Summary:
    """Moves the alias if that was decided, and records whether it did."""
    promoted = False
    if summary.mlflow_error is None:
        try:
            promoted = settle(store, summary, fingerprint)
        except Exception as error:  # Each kind of store raises errors of its own.
            summary = with_mlflow_failure(summary, error)
    summary = replace(summary, retrain=replace(retraining, promoted=promoted))
    if retraining.decision == "promote" and not promoted:
        message = (
            "The promotion was not carried out: MLflow failed, or the champion changed meanwhile. Run retrain again."
        )
        summary = summary.warned([Problem("not_promoted", None, message)])
    rewrite_summary(summary, folder)
    return summary
