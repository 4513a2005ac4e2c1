"""`evaluate`: the value of a saved rule, or of a guideline, on a cohort that it was not fitted on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from earl_spark.checks.design import check_in_sample
from earl_spark.checks.verdicts import with_late_check
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.data.conditions import parse_condition
from earl_spark.data.roles import missing_values_of
from earl_spark.data.stages import when_of
from earl_spark.engines.base import Frame
from earl_spark.errors import InputError, Problem
from earl_spark.results.commands import EvaluatedRule
from earl_spark.rules.columns import redefinition_warnings
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.rule import Rule
from earl_spark.steps.incumbent import Incumbent, check_labels
from earl_spark.tracking.loading import find_rule
from earl_spark.tracking.store import connect
from earl_spark.workflows.backward import Plan, read_staged
from earl_spark.workflows.pipeline import Studied, read, value_incumbent, weigh
from earl_spark.workflows.plans import plan_of_run
from earl_spark.workflows.publish import Outcome, publish, track
from earl_spark.workflows.run import open_run
from earl_spark.workflows.sequences import follow_sequences

SavedRule = Rule | str | os.PathLike[str]


def run_evaluation(settings: Settings, saved: SavedRule | None, guideline: str | None, df: Frame = None) -> Outcome:
    if saved is not None and guideline is None:
        rule = saved if isinstance(saved, Rule) else find_rule(os.fspath(saved), settings.mlflow)
        if settings.treated is None and not settings.arms and not settings.stages:
            labels = {"arms": rule.arms} if rule.has_several_arms else {"treated": rule.treated}
            settings = parse_settings(settings.given | labels)
        if rule.max_share is not None and settings.rule.max_share is None:
            settings = parse_settings(settings.given | {"rule": {"max_share": rule.max_share}})
    elif guideline is not None and saved is None:
        if settings.has_several_arms or settings.has_several_stages:
            raise InputError(
                "A guideline says whom to treat, so it cannot go with several arms or stages. Evaluate a saved rule.",
                code="conflicting_settings",
            )
        rule = _as_rule(guideline, settings)
        # What a guideline goes by has probably steered today's care too.
        unadjusted = [name for name in rule.columns if name not in (*settings.covariates, *settings.by)]
        settings = parse_settings(settings.given | {"covariates": (*settings.covariates, *unadjusted)})
    else:
        raise InputError("Give either a saved rule or a guideline to evaluate.", code="conflicting_settings")
    _check_columns(rule, settings)

    store = connect(settings)
    with open_run(df, settings, plan_of_run(settings, learns=False)) as run:
        settings = run.settings
        if guideline is not None:
            rule = replace(rule, missing_values=missing_values_of(settings).within(rule.columns))
        if settings.has_several_stages:
            staged = read_staged(run, Incumbent(rule))
            studied: Studied = follow_sequences(run, staged, Plan(learns=False, has_incumbent=True))
            summary = studied.summary
        else:
            cohort = read(run, Incumbent(rule))
            if guideline is not None:
                data = cohort.describe()
                rule = replace(rule, treated=data.treated, control=data.control)
            check_labels(rule, cohort.encoding)
            studied = weighed = weigh(run, cohort)
            summary = value_incumbent(run, weighed)
        summary = replace(summary, evaluated=EvaluatedRule(guideline=guideline))
        if rule.trained_on is not None:
            summary = with_late_check(summary, check_in_sample(rule.trained_on, summary), settings)
        published = publish(run, store, summary.warned(_warnings(rule, settings, is_saved=saved is not None)))
    return Outcome(track(store, published), studied.weights_frame(run), rule)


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
        if name in (settings.treatment, settings.outcome_columns[-1], settings.event, settings.death, settings.id):
            raise InputError(
                f"A rule cannot use {name!r}, which is the treatment, the outcome or the id. Use baseline columns.",
                code="double_role",
                column=name,
            )


def _warnings(rule: Rule, settings: Settings, is_saved: bool) -> Iterator[Problem]:
    yield from redefinition_warnings(rule, settings.cohort)
    by_stage = [settings.of_stage(index) for index in range(len(settings.stages))] or [settings]
    unadjusted = [
        name
        for stage, of_stage in zip(rule.stages, by_stage, strict=True)
        for name in replace(stage, when=None).columns
        if name not in (*of_stage.covariates, *of_stage.by)
    ]
    if unadjusted:
        message = f"The rule uses {unadjusted[0]!r}, which is not in covariates. If it steered treatment, add it there."
        yield Problem("not_a_covariate", unadjusted[0], message)
    for number, (stage, today) in enumerate(zip(rule.stages, settings.stages, strict=False), 1):
        if stage.when != when_of(today):
            message = (
                f"The rule has another when at stage {number}. It was valued as if it decided for all who face that "
                "stage in these settings, but in scoring it keeps its own."
            )
            yield Problem("eligibility_changed", None, message)
    if is_saved:
        yield Problem(
            "maybe_in_sample", None, "These figures are too high if the rule was fitted on some of these patients."
        )
