"""`evaluate`: the value of a saved rule, or of a guideline, on a cohort that it was not fitted on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from earl_spark.checks.verdicts import give_verdicts
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.inference.value import ValueSums, value_sums
from earl_spark.data.conditions import parse_condition
from earl_spark.data.encoding import POOLED
from earl_spark.data.roles import missing_values_of
from earl_spark.engines.base import Frame
from earl_spark.errors import InputError, Problem
from earl_spark.results.commands import EvaluatedRule
from earl_spark.results.groups import Group
from earl_spark.rules.columns import redefinition_warnings
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.rule import Rule
from earl_spark.steps.incumbent import Incumbent, check_labels
from earl_spark.steps.values import describe_value
from earl_spark.steps.valuing import Decided, sum_over_clusters
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights
from earl_spark.tracking.loading import find_rule
from earl_spark.tracking.store import connect
from earl_spark.workflows.pipeline import read, weigh
from earl_spark.workflows.publish import Outcome, publish, track, weights_frame
from earl_spark.workflows.run import open_run

SavedRule = Rule | str | os.PathLike[str]


def run_evaluation(settings: Settings, saved: SavedRule | None, guideline: str | None, df: Frame = None) -> Outcome:
    if saved is not None and guideline is None:
        rule = saved if isinstance(saved, Rule) else find_rule(os.fspath(saved), settings.mlflow)
        if settings.treated is None and not settings.arms and not settings.stages:
            labels = {"arms": rule.arms} if rule.has_several_arms else {"treated": rule.treated}
            settings = parse_settings(settings.given | labels)
    elif guideline is not None and saved is None:
        if settings.has_several_arms or settings.has_several_stages:
            raise InputError(
                "A guideline says whom to treat, so it cannot go with several arms or stages. Evaluate a saved rule.",
                code="conflicting_settings",
            )
        rule = _as_rule(guideline, settings)
    else:
        raise InputError("Give either a saved rule or a guideline to evaluate.", code="conflicting_settings")
    _check_columns(rule, settings)

    store = connect(settings)
    with open_run(df, settings) as run:
        settings = run.settings
        if guideline is not None:
            rule = replace(rule, missing_values=missing_values_of(settings).within(rule.columns))
        cohort = read(run, Incumbent(rule))
        if guideline is not None:
            data = cohort.describe()
            rule = replace(rule, treated=data.treated, control=data.control)
        check_labels(rule, cohort.encoding)
        weighed = weigh(run, cohort)
        sums = _sum_values(weighed.weights)
        whole = _describe_whole(sums, weighed.weights, settings)
        summary = replace(weighed.summary, groups=[whole], evaluated=EvaluatedRule(guideline=guideline))
        summary = give_verdicts(summary, weighed.weights, {POOLED: sums.arm_sizes}, settings)
        published = publish(run, store, summary.warned(_warnings(rule, settings, is_saved=saved is not None)))
    return Outcome(track(store, published), weights_frame(run, weighed), rule)


def _as_rule(guideline: str, settings: Settings) -> Rule:
    """A rule that treats nobody but those who must be treated. Its labels are not known until the cohort is read."""
    return Rule(
        treatment=settings.treatment,
        treated=1,
        control=0,
        features=(),
        by=(),
        functions={(): LinearFunction(np.array([-1.0]))},
        kinds={},
        conditions=(replace(parse_condition(str(guideline), "guideline"), setting="must_treat"),),
    )


def _check_columns(rule: Rule, settings: Settings) -> None:
    for name in rule.columns:
        if name in (settings.treatment, settings.outcome_columns[-1], settings.event, settings.id):
            raise InputError(
                f"A rule cannot use {name!r}, which is the treatment, the outcome or the id. Use baseline columns.",
                code="double_role",
                column=name,
            )


def _sum_values(weights: Weights) -> ValueSums:
    return sum_over_clusters(weights, _decide, partial(_summarize, origin=weights.origin, clustered=weights.clustered))


def _describe_whole(sums: ValueSums, weights: Weights, settings: Settings) -> Group:
    return Group(
        group={},
        n=int(weights.sizes[POOLED]),
        n_treated=weights.treated_rows(POOLED),
        evaluation=describe_value(sums, weights, settings),
    )


def _decide(block: WeightedRows) -> dict[str, Choice]:
    return {"incumbent": block.incumbent_choice()}


def _summarize(block: Decided, origin: float, clustered: bool) -> ValueSums:
    return value_sums(block.rows, block.choices["incumbent"], origin, clustered)


def _warnings(rule: Rule, settings: Settings, is_saved: bool) -> Iterator[Problem]:
    yield from redefinition_warnings(rule, settings.cohort)
    unadjusted = [name for name in rule.columns if name not in (*settings.covariates, *settings.by)]
    if unadjusted:
        message = f"The rule uses {unadjusted[0]!r}, which is not in covariates. If it steered treatment, add it there."
        yield Problem("not_a_covariate", unadjusted[0], message)
    if is_saved:
        yield Problem(
            "maybe_in_sample", None, "These figures are too high if the rule was fitted on these same patients."
        )
