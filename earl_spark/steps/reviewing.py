"""Puts a run's review together, with one pass of its own: for who is recommended each treatment."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from earl_spark.config.settings import Settings
from earl_spark.core.arms import indicators
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.inference.moments import MomentSums
from earl_spark.results.review import Characteristic, OutcomeKind, Review, Subgroup
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.traits import Traits
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

Choose = Callable[[WeightedRows], Choice]


def describe_review(
    cohort: Cohort, weights: Weights, choose: Choose, subgroups: Iterable[Subgroup], settings: Settings
) -> Review | None:
    """The `cohort` is the rule's, whose lists may have been narrowed. A later stage has no review."""
    observing, observed = weights.weighing.observing, weights.observed
    if observing is None or observed is None:
        return None
    kind = _outcome_kind(cohort, settings)
    return Review(
        outcome_kind=kind,
        outcomes=observing.outcomes(observed, has_events=kind != "amount"),
        n_compared=int(observed.weighted.rows[:, 0].sum()),
        characteristics=_with_recommended(observing.characteristics(observed), cohort, weights, choose, settings),
        not_listed=[name for name in observing.names if name not in observing.traits.covariates],
        report_by=list(subgroups),
    )


def _outcome_kind(cohort: Cohort, settings: Settings) -> OutcomeKind:
    if settings.time is not None:
        return "risk" if settings.measure == "event_free" else "time"
    return "risk" if cohort.profile.outcome_is_binary else "amount"


def _with_recommended(
    characteristics: list[Characteristic], cohort: Cohort, weights: Weights, choose: Choose, settings: Settings
) -> list[Characteristic]:
    encoding = cohort.encoding
    traits = Traits.of(cohort, settings.rule_columns, encoding.design_columns(settings.rule_columns))
    sums = weights.rows.sum(partial(_by_recommended, traits=traits, choose=choose))
    by_row = {(trait.covariate, trait.label): trait for trait in traits.describe(sums, encoding)}
    return [
        replace(row, recommended=by_row[key].moments(encoding.listed_arms))
        if (key := (row.covariate, row.label)) in by_row
        else row
        for row in characteristics
    ]


def _by_recommended(block: WeightedRows, traits: Traits, choose: Choose) -> MomentSums:
    return traits.sums(block.x, indicators(choose(block).delivered, block.arm_count).T, block.sample_weight)
