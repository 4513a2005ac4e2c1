"""`compare`: methods and losses side by side, on the same folds and nuisances."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import get_args

from earl_spark.config.rule import LINEAR, LossName, RuleSettings, rival_settings
from earl_spark.config.settings import Settings
from earl_spark.core.policy.search import is_searchable
from earl_spark.engines.base import Frame
from earl_spark.errors import Problem
from earl_spark.progress.forecast import Step
from earl_spark.progress.tracker import begin
from earl_spark.results.commands import Comparison
from earl_spark.results.summary import Summary
from earl_spark.rules.stored import rule_json
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.comparison import compare_rules, method_name
from earl_spark.steps.export import FittedStage
from earl_spark.steps.rules import fit_rules, long_lists
from earl_spark.steps.stages.comparison import compare_sequences
from earl_spark.tracking.store import connect
from earl_spark.workflows.backward import Plan, read_staged
from earl_spark.workflows.pipeline import Studied, learn, read_to_learn, weigh_to_learn
from earl_spark.workflows.plans import plan_of_run
from earl_spark.workflows.publish import Outcome, Trained, publish, track
from earl_spark.workflows.run import Run, open_run
from earl_spark.workflows.sequences import follow_sequences


@dataclass(frozen=True)
class _Compared:
    """`fitted` is by method, and then by stage."""

    summary: Summary
    comparison: Comparison
    fitted: list[list[FittedStage]]
    studied: Studied


def run_comparison(settings: Settings, df: Frame = None) -> Outcome:
    store = connect(settings)
    with open_run(df, settings, plan_of_run(settings, compares=True)) as run:
        compared = _compare_sequences(run) if settings.has_several_stages else _compare(run)
        summary, comparison = compared.summary, compared.comparison
        methods = [
            replace(each, evaluation=each.evaluation.withheld(summary.failed_checks)) for each in comparison.methods
        ]
        summary = replace(summary, comparison=replace(comparison, methods=methods)).warned(
            Problem("not_converged", None, f"The solver of {method.name} stopped short of the optimum.")
            for method in comparison.methods
            if not method.converged
        )
        trained = [Trained.of(stages, run.settings) for stages in compared.fitted]
        if run.folder is not None:
            (run.folder.staging / "rules").make_folder("output")
            for method, each in zip(comparison.methods, trained, strict=True):
                (run.folder.staging / method.file).write_text(rule_json(each.rule))
        published = publish(run, store, summary, trained[0])
    return Outcome(track(store, published), compared.studied.weights_frame(run), trained[0].rule)


def _compare(run: Run) -> _Compared:
    settings = run.settings
    weighed = weigh_to_learn(run, read_to_learn(run))
    cohort, weights = weighed.cohort, weighed.weights
    ours, summary = learn(run, weighed)
    unfit = _unfit_methods(cohort, summary, settings)
    if not settings.compare:
        summary = summary.warned(Problem("method_left_out", None, message) for message in unfit.values())
    fitted = [ours]
    for rival in _rivals(settings, unfit):
        begin(Step.RULES, f"Fitting {method_name(rival, among=[settings.rule])}")
        fitted.append(fit_rules(cohort, weights, settings, rival, run.engine.parallel))
    comparison = compare_rules(cohort, weights, fitted, settings)
    return _Compared(summary, comparison, [[FittedStage(cohort, rules, settings)] for rules in fitted], weighed)


def _compare_sequences(run: Run) -> _Compared:
    settings = run.settings
    rivals = _rivals(settings, unfit=())
    sequenced = follow_sequences(run, read_staged(run, rivals=rivals), Plan(rivals=rivals))
    fitted = [sequenced.fitted(rule) for rule in range(1 + len(rivals))]
    comparison = compare_sequences(sequenced.valuer, [settings.rule, *rivals], fitted, sequenced.evaluations)
    return _Compared(sequenced.summary, comparison, fitted, sequenced)


def _rivals(settings: Settings, unfit: Collection[str]) -> list[RuleSettings]:
    return [
        rival for rival in dict.fromkeys(settings.compare or _usual_rivals(settings, unfit)) if rival != settings.rule
    ]


def _unfit_methods(cohort: Cohort, summary: Summary, settings: Settings) -> dict[str, str]:
    """Why, by method."""
    unfit = {}
    if long_lists(cohort):
        unfit["q_learning"] = "The cohort has too many codes for Q-learning, which was left out."
    if settings.has_several_arms:
        return unfit
    if long_lists(cohort) or not is_searchable(summary.data.n, len(summary.terms)):
        unfit["value_search"] = "The cohort is too large for value search, which was left out."
    return unfit


def _usual_rivals(settings: Settings, unfit: Collection[str]) -> list[RuleSettings]:
    changes = [{"loss": loss} for loss in get_args(LossName)]
    changes += [{"method": method} for method in ("owl", "q_learning", "value_search")]
    if settings.has_several_stages:
        changes = [{"method": "q_learning"}]
    elif settings.has_several_arms:
        changes = [{"loss": "logistic"}, {"method": "owl", "loss": "logistic"}, {"method": "q_learning"}]
    linear = settings.rule.model_dump() | {"form": LINEAR}
    fitting = [change for change in changes if change.get("method") not in unfit]
    return [RuleSettings.model_validate(rival_settings(linear, change)) for change in fitting]
