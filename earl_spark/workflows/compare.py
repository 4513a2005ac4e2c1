"""`compare`: methods and losses side by side, on the same folds and nuisances."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import get_args

from earl_spark.checks.verdicts import withheld
from earl_spark.config.rule import LINEAR, LossName, RuleSettings, rival_settings
from earl_spark.config.settings import Settings
from earl_spark.core.policy.search import is_searchable
from earl_spark.engines.base import Frame
from earl_spark.errors import Problem
from earl_spark.results.summary import Summary
from earl_spark.rules.stored import rule_json
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.comparison import compare_rules, method_name
from earl_spark.steps.export import build_rule
from earl_spark.steps.rules import fit_rules, long_lists
from earl_spark.tracking.store import connect
from earl_spark.workflows.pipeline import learn, read_to_learn, weigh_to_learn
from earl_spark.workflows.publish import Outcome, Trained, publish, track, weights_frame
from earl_spark.workflows.run import open_run

log = logging.getLogger("earl_spark")


def run_comparison(settings: Settings, df: Frame = None) -> Outcome:
    store = connect(settings)
    with open_run(df, settings) as run:
        settings = run.settings
        weighed = weigh_to_learn(run, read_to_learn(run))
        cohort, weights = weighed.cohort, weighed.weights
        ours, summary = learn(run, weighed)
        unfit = _unfit_methods(cohort, summary, settings)
        if not settings.compare:
            summary = summary.warned(Problem("method_left_out", None, message) for message in unfit.values())

        fitted = [ours]
        for rival in dict.fromkeys(settings.compare or _usual_rivals(settings, unfit)):
            if rival != settings.rule:
                log.info("Fitting %s", method_name(rival, among=[settings.rule]))
                fitted.append(fit_rules(cohort, weights, settings, rival, run.engine.parallel))
        comparison = compare_rules(cohort, weights, fitted, settings)
        methods = [
            replace(each, evaluation=withheld(each.evaluation, summary.failed_checks)) for each in comparison.methods
        ]
        summary = replace(summary, comparison=replace(comparison, methods=methods)).warned(
            Problem("not_converged", None, f"The solver of {method.name} stopped short of the optimum.")
            for method in comparison.methods
            if not method.converged
        )

        rules = [build_rule(cohort, fits, settings) for fits in fitted]
        if run.folder is not None:
            (run.folder.staging / "rules").make_folder("output")
            for method, rule in zip(comparison.methods, rules, strict=True):
                (run.folder.staging / method.file).write_text(rule_json(rule))
        published = publish(run, store, summary, Trained(rules[0], cohort, ours))
    return Outcome(track(store, published), weights_frame(run, weighed), rules[0])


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
    if settings.has_several_arms:
        changes = [{"loss": "logistic"}, {"method": "owl", "loss": "logistic"}, {"method": "q_learning"}]
    linear = settings.rule.model_dump() | {"form": LINEAR}
    fitting = [change for change in changes if change.get("method") not in unfit]
    return [RuleSettings.model_validate(rival_settings(linear, change)) for change in fitting]
