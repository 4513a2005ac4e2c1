"""`evaluate`: the value of a saved rule, or of a guideline, on a cohort that it was not fitted on."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from earl_spark.config.settings import Settings, parse_settings
from earl_spark.core.inference.value import value_sums
from earl_spark.data.columns import folded, spell
from earl_spark.data.conditions import parse_condition
from earl_spark.errors import InputError
from earl_spark.rules.rule import Rule
from earl_spark.rules.stored import find_rule
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.evaluation import describe_value, sum_over_clusters
from earl_spark.steps.export import treatment_labels
from earl_spark.steps.incumbent import Incumbent, choice_of
from earl_spark.tracking.store import connect
from earl_spark.workflows.pipeline import read, weigh
from earl_spark.workflows.publish import publish, track, weights_frame
from earl_spark.workflows.result import Result, with_warnings_logged
from earl_spark.workflows.run import open_run

Saved = Rule | str | os.PathLike[str]


def evaluate(df: Any = None, *, rule: Saved | None = None, guideline: str | None = None, **settings: Any) -> Result:
    """The value and gains of `rule` (a Rule, a path or a model URI), or of treating where `guideline` is true."""
    return with_warnings_logged(run_evaluation(parse_settings(settings), rule, guideline, df))


def run_evaluation(settings: Settings, saved: Saved | None, guideline: str | None, df: Any = None) -> Result:
    if (saved is None) == (guideline is None):
        raise InputError("Give either a saved rule or a guideline to evaluate.")
    if saved is None:
        # A guideline is a rule that treats nobody but those who must be treated.
        condition = replace(parse_condition(str(guideline), "guideline"), setting="must_treat")
        rule = Rule(settings.treatment, 1, 0, (), (), {(): (-1.0,)}, {}, conditions=(condition,))
    else:
        rule = saved if isinstance(saved, Rule) else find_rule(os.fspath(saved), settings.mlflow)
        settings = settings if settings.treated is not None else settings.model_copy(update={"treated": rule.treated})
    if later := [
        name for name in rule.columns if name in (settings.treatment, settings.outcome, settings.event, settings.id)
    ]:
        raise InputError(
            f"A rule cannot use {later[0]!r}, which is the treatment, the outcome or the id. Use baseline columns."
        )
    store = connect(settings)
    with open_run(df, settings) as run:
        cohort = read(run, Incumbent(rule))
        if saved is None:
            treated, control = treatment_labels(cohort)
            rule = replace(rule, treated=treated, control=control)
        check_labels(rule, cohort)
        _, weights, summary = analysis = weigh(run, cohort)
        origin, clustered = weights.origin, weights.clustered
        sums = sum_over_clusters(
            weights,
            lambda block: [choice_of(block.given)],
            lambda rows: value_sums(rows, rows.choice(0), origin, clustered),
        )
        whole = {"group": {}, "n": cohort.profile.rows, "n_treated": int(weights.arms[0, 1]), "tuning": None}
        summary |= {"evaluated": {"guideline": guideline}, "groups": [whole | describe_value(sums, weights, settings)]}
        if unseen := [name for name in rule.columns if name not in (*settings.covariates, *settings.by)]:
            summary["warnings"].append(
                f"The rule uses {unseen[0]!r}, which is not in covariates. If it steered treatment, add it there."
            )
        if saved is not None:
            summary["warnings"].append("These figures are too high if the rule was fitted on these same patients.")
        files = publish(run, store, analysis)
    track(store, summary, files)
    return Result(summary, weights_frame(run, analysis), rule)


def check_labels(rule: Rule, cohort: Cohort) -> None:
    kind, labels = cohort.encoding.roles.kinds[cohort.encoding.roles.treatment], treatment_labels(cohort)
    if any(
        folded(spell(ours, kind)) != folded(spell(theirs, kind))
        for ours, theirs in zip(labels, (rule.treated, rule.control), strict=True)
    ):
        raise InputError(
            f"The existing rule gives {rule.treated!r} or else {rule.control!r}, "
            f"but here the treated have {labels[0]!r} and "
            f"the others {labels[1]!r}. Correct the setting treated, or recode the treatment."
        )
