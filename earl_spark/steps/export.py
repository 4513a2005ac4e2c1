"""Fitted decision functions → a Rule in the columns' own units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.policy.folds import NONE_HELD_OUT
from earl_spark.data.features import Codes
from earl_spark.data.stages import when_of
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.rule import Rule
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.rules import FittedRules


@dataclass(frozen=True)
class FittedStage:
    """One decision's `rules`, with the cohort and the settings that they were fitted by. Most runs have only one."""

    cohort: Cohort
    rules: FittedRules
    settings: Settings


def build_rule(stages: Sequence[FittedStage], settings: Settings, held_out_fold: int = NONE_HELD_OUT) -> Rule:
    """`settings` are the run's."""
    first, *later = (_of_stage(stage, held_out_fold) for stage in stages)
    timed = [replace(rule, when=when_of(stage)) for rule, stage in zip(later, settings.stages[1:], strict=True)]
    cohort = stages[0].cohort
    # As plain definitions, which is how they are read back.
    return replace(
        _with_markers(first, cohort),
        trained_on=cohort.describe().fingerprint if held_out_fold == NONE_HELD_OUT else None,
        later=tuple(RuleDefinition(**vars(_with_markers(rule, cohort))) for rule in timed),
    )


def _with_markers(rule: Rule, cohort: Cohort) -> Rule:
    lists = {feature.name for feature in rule.all_features if isinstance(feature, Codes)}
    return replace(
        rule, missing_values=cohort.missing_values.within([name for name in rule.columns if name not in lists])
    )


def _of_stage(stage: FittedStage, held_out_fold: int) -> Rule:
    cohort, rules, settings = stage.cohort, stage.rules, stage.settings
    encoding = cohort.encoding
    roles = encoding.roles
    scaling = encoding.scaling(settings.rule_columns)
    populations = {key: number for key, number in encoding.populations.items() if number not in rules.fallbacks}
    functions = [rules.fit(number, held_out_fold).rule.in_own_units(scaling) for number in populations.values()]
    features, functions = rules.learner.tidy(encoding.features_of(settings.rule_columns), functions)
    others = [feature for part in (cohort.usual_care, encoding.one_sided) if part for feature in part.features]
    names = [feature.name for feature in (*features, *others)] + list(roles.by)
    labels = encoding.arm_labels
    return Rule(
        treatment=settings.treatment,
        treated=labels[TREATED] if len(labels) == 2 else None,
        control=labels[CONTROL] if len(labels) == 2 else None,
        several_arms=() if len(labels) == 2 else tuple(labels),
        features=features,
        by=roles.by,
        functions=dict(zip(populations, functions, strict=True)),
        kinds={name: roles.kinds[name] for name in names},
        conditions=roles.conditions,
        usual_care=cohort.usual_care,
        one_sided=encoding.one_sided,
        max_share=rules.settings.max_share,
        feature_settings={} if settings.cohort is None else settings.cohort.feature_settings,
    )
