"""`retrain`: trains a challenger, and makes it the champion only if it passes every gate."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

from earl_spark.artifacts.baseline import Baseline
from earl_spark.config.fields import Gates
from earl_spark.config.settings import Settings
from earl_spark.config.sharing import shareable
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import Frame
from earl_spark.errors import InputError, Problem, listing
from earl_spark.io.storage import StoragePath
from earl_spark.report.numbers import interval, percent
from earl_spark.results.commands import AgainstChampion, Decision, Retraining
from earl_spark.results.record import to_dict
from earl_spark.results.summary import Summary, Unchanged
from earl_spark.rules.columns import redefinition_warnings
from earl_spark.rules.definition import RuleDefinition
from earl_spark.steps.challenge import against_champion, describe_challenge
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.export import FittedStage
from earl_spark.steps.incumbent import check_labels
from earl_spark.steps.stages.reading import StagedCohort
from earl_spark.tracking.registry import Champion, Settled, find_champion, find_settled, settle
from earl_spark.tracking.store import Store, connect
from earl_spark.workflows.backward import Plan, read_staged
from earl_spark.workflows.pipeline import learn, read_to_learn, weigh_to_learn
from earl_spark.workflows.plans import plan_of_run
from earl_spark.workflows.publish import Trained, publish, rewrite_summary, track, with_mlflow_failure
from earl_spark.workflows.run import Run, open_run
from earl_spark.workflows.sequences import follow_sequences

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


@dataclass(frozen=True)
class _Challenge:
    summary: Summary
    stages: list[FittedStage]
    against: AgainstChampion | None


def run_retraining(settings: Settings, df: Frame = None) -> Summary | Unchanged:
    store, champion = _find_champion(settings)
    with open_run(df, settings, plan_of_run(settings)) as run:
        settings = run.settings
        incumbent = None if champion is None else champion.baseline.incumbent
        staged = read_staged(run, incumbent) if settings.has_several_stages else None
        cohort = read_to_learn(run, incumbent) if staged is None else staged.stages[0].cohort
        if incumbent is not None:
            check_labels(incumbent.rule, cohort.encoding)
        fingerprint = _fingerprint(cohort, settings, store)
        if (settled := find_settled(store, fingerprint)) is not None:
            return _unchanged(settled, run.engine.name)

        baseline = None if champion is None else champion.baseline
        challenge = _challenge(run, cohort, baseline) if staged is None else _challenge_sequence(run, staged, baseline)
        summary, against = challenge.summary, challenge.against
        challenger = Trained.of(challenge.stages, settings)
        if baseline is not None and against is not None:
            summary = summary.warned(_changes_since(baseline.incumbent.rule, challenger.rule, against))
            summary = summary.warned(redefinition_warnings(baseline.incumbent.rule, settings.cohort))
        retraining = _judge(_gates(summary, against, settings.retrain), champion, against)
        published = publish(run, store, replace(summary, retrain=retraining), challenger)
    return _carry_out(retraining, store, track(store, published), published.folder, fingerprint)


def _challenge(run: Run, cohort: Cohort, baseline: Baseline | None) -> _Challenge:
    weighed = weigh_to_learn(run, cohort)
    fits, summary = learn(run, weighed)
    against = None
    if baseline is not None:
        against = against_champion(weighed.cohort, weighed.weights, fits, baseline.covariates, run.settings)
    return _Challenge(summary, [FittedStage(weighed.cohort, fits, run.settings)], against)


def _challenge_sequence(run: Run, staged: StagedCohort, baseline: Baseline | None) -> _Challenge:
    sequenced = follow_sequences(run, staged, Plan(has_incumbent=baseline is not None))
    against = None
    if baseline is not None:
        # The challenger is the first policy, and the champion the second.
        (difference,) = sequenced.valuer.gains({POOLED: [(0, 1)]})[POOLED].values()
        assert difference is not None
        against = describe_challenge(difference, baseline.covariates, [stage.cohort for stage in staged.stages])
    return _Challenge(sequenced.summary, sequenced.fitted(), against)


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
    shaping = {name: value for name, value in shareable(settings).items() if name not in _LOCATION_SETTINGS.split()}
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
    by_stage = [summary.of_stage(stage) for stage in summary.stages or []] or [summary]
    share_poor = max(stage.diagnostics.overlap.share_poor or 0 for stage in by_stage)
    converged = all(
        group.training is not None and group.training.converged for each in by_stage for group in each.groups
    )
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


def _changes_since(champion: RuleDefinition, challenger: RuleDefinition, against: AgainstChampion) -> Iterator[Problem]:
    if drifted := [term for term, gap in against.drift.items() if abs(gap) > _LARGE_DRIFT]:
        message = f"The cohort has drifted from the champion's in {listing(drifted)}. Check how the data were made."
        yield Problem("drift", None, message)
    if any(
        old.all_conditions != new.all_conditions for old, new in zip(champion.stages, challenger.stages, strict=True)
    ):
        message = (
            "The champion has another never_treat, must_treat or when. Both rules were compared under today's, "
            "but a champion that stays keeps its own. To put today's into use, move the alias to this version."
        )
        yield Problem("eligibility_changed", None, message)
    if any(new.one_sided and not old.one_sided for old, new in zip(champion.stages, challenger.stages, strict=True)):
        message = (
            "Some groups never get a treatment, and the champion knows of none. Both rules were compared with those "
            "groups on their usual treatment, but a champion that stays may advise otherwise. To keep them on it, move "
            "the alias to this version."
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
