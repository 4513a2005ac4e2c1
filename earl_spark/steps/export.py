"""Fitted decision functions → a Rule in the columns' own units."""

from __future__ import annotations

from dataclasses import replace

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.policy.folds import NONE_HELD_OUT
from earl_spark.rules.rule import Rule
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.rules import FittedRules


def build_rule(cohort: Cohort, rules: FittedRules, settings: Settings, held_out_fold: int = NONE_HELD_OUT) -> Rule:
    encoding = cohort.encoding
    roles = encoding.roles
    scaling = encoding.scaling(settings.rule_columns)
    populations = {key: number for key, number in encoding.populations.items() if number not in rules.fallbacks}
    functions = [rules.fit(number, held_out_fold).rule.in_own_units(scaling) for number in populations.values()]
    features, functions = rules.learner.tidy(encoding.features_of(settings.rule_columns), functions)
    usual_care_features = () if cohort.usual_care is None else cohort.usual_care.features
    names = [feature.name for feature in (*features, *usual_care_features)] + list(roles.by)
    labels = encoding.arm_labels
    rule = Rule(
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
        feature_settings={} if settings.cohort is None else settings.cohort.feature_settings,
    )
    with_markers = [name for name in rule.columns if name not in roles.code_lists]
    return replace(rule, missing_values=cohort.missing_values.within(with_markers))
