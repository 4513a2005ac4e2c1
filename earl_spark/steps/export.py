"""Fitted coefficients → a Rule in the columns' own units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.tuning import ALL_ROWS
from earl_spark.data.columns import typed
from earl_spark.data.features import Feature
from earl_spark.rules.rule import Curve, Label, Rule

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort
    from earl_spark.steps.rules import Rules


def treatment_labels(cohort: Cohort) -> tuple[Label, Label]:
    """Treated and control, as their column holds them."""
    treated, roles = cohort.encoding.treated, cohort.encoding.roles
    control = next(level for level in cohort.profile.labels[roles.treatment].counts if level != treated)
    return typed(str(treated), roles.kinds[roles.treatment]), typed(control, roles.kinds[roles.treatment])


def linear_part(cohort: Cohort, settings: Settings, coef: Array) -> Array:
    return cohort.encoding.in_own_units(coef, settings.rule_columns)


def build_rule(cohort: Cohort, rules: Rules, settings: Settings, target: int = ALL_ROWS) -> Rule:
    encoding, kernel, curve = cohort.encoding, rules.recipe.kernel, None
    keys = {key: group for key, group in ({(): 0} | encoding.groups).items() if group not in rules.fallbacks}
    coef = np.stack([rules.fit(group, target).coef for group in keys.values()])
    features = encoding.features_of(settings.rule_columns)
    terms = encoding.terms_of(settings.rule_columns)
    linear = np.stack([linear_part(cohort, settings, own) for own in coef])
    curved = coef[:, len(terms) :]
    if kernel is not None and curved.any():
        kernel, used = kernel.only(
            [bool(block.any()) for block in np.split(curved, np.cumsum(kernel.sizes)[:-1], axis=1)]
        )
        order, curved = np.argsort(encoding.slot[terms])[1:], curved[:, used]
        scales = (tuple(own[terms[order]].tolist()) for own in (encoding.center, encoding.unit))
        curve = Curve(kernel, tuple(order.tolist()), *scales)
    elif rules.settings.l1_ratio or rules.settings.max_terms:
        features, linear = _without_unused(features, linear)
    table = linear if curve is None else np.hstack([linear, curved])
    usual, roles = cohort.usual_care, encoding.roles
    named = [*(own.name for own in (*features, *(usual.features if usual else ()))), *roles.by]
    groups = dict(zip(keys, map(tuple, table.tolist()), strict=True))
    kinds = {name: roles.kinds[name] for name in named}
    return Rule(
        settings.treatment, *treatment_labels(cohort), features, roles.by, groups, kinds, curve, roles.conditions, usual
    )


def _without_unused(features: tuple[Feature, ...], coef: Array) -> tuple[tuple[Feature, ...], Array]:
    """Scoring with a short rule needs only the columns that it uses."""
    owner = np.repeat(np.arange(len(features)), [len(own.terms) for own in features])
    used = np.unique(owner[coef[:, 1:].any(axis=0)])
    return tuple(features[place] for place in used), coef[:, np.append(True, np.isin(owner, used))]
