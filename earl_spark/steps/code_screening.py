"""Between the weights and the rules: narrows long lists to the codes that a rule may use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import singled_out
from earl_spark.core.design import Array
from earl_spark.core.policy.code_screening import BenefitRows, DenseSums, ResidualSums, pick_codes
from earl_spark.core.policy.costs import benefit
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.data.features import Codes
from earl_spark.errors import Problem
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import View, Weights, tuning_folds


@dataclass(frozen=True)
class Screened:
    """The cohort's encoding, and the weights' rows, have the codes that any held-out fold has picked."""

    cohort: Cohort
    weights: Weights
    warnings: list[Problem]


def long_rule_lists(cohort: Cohort, settings: Settings) -> list[Codes]:
    return cohort.encoding.long_lists_in(settings.rule_columns)


def screen_codes(cohort: Cohort, weights: Weights, settings: Settings) -> Screened:
    lists = long_rule_lists(cohort, settings)
    if not lists:
        return Screened(cohort, weights, [])
    encoding = cohort.encoding
    folds = tuning_folds(settings)
    scores = range(len(singled_out(encoding.arm_count)))
    squared_z = np.max([_squared_z(weights, folds, score) for score in scores], axis=0)

    rule_columns = encoding.design_columns(settings.rule_columns)
    is_picked = np.ones(squared_z.shape, bool)
    kept_codes, warnings = {}, []
    for feature in lists:
        design_columns = encoding.design_column[encoding.spans[feature.name]]
        columns = np.searchsorted(rule_columns, design_columns)
        order = cohort.commonest_codes(feature)
        is_dense = design_columns[order] < encoding.dense_width
        is_picked[:, columns[order]] = pick_codes(squared_z[:, columns[order]], is_dense)
        kept_codes[feature.name] = np.flatnonzero(is_picked[:, columns].any(axis=0))
        warnings.append(_warning(feature, is_picked[folds.held_out_folds.index(NONE_HELD_OUT), columns].sum()))

    kept_columns = np.flatnonzero(is_picked.any(axis=0))
    (narrow_rows,) = weights.rows.keep(lambda block: (_narrowed(block, kept_columns),), parts=1)
    narrow = replace(
        weights,
        rows=narrow_rows,
        sample=_narrowed(weights.sample, kept_columns),
        views=_views(is_picked[:, kept_columns], folds),
    )
    return Screened(replace(cohort, encoding=encoding.with_codes(kept_codes)), narrow, warnings)


def _squared_z(weights: Weights, folds: TuningFolds, score: int) -> Array:
    rows = weights.rows.map(partial(_benefit_rows, folds=folds, score=score))
    on_dense = rows.sum(DenseSums.of).solved()
    return rows.sum(partial(ResidualSums.of, coef=on_dense)).squared_z()


def _benefit_rows(block: WeightedRows, folds: TuningFolds, score: int) -> BenefitRows:
    """Rows count by their overlap, as the variance of Δ asks."""
    held_out_fold = folds.held_out_fold_of(block.tuning_fold)
    return BenefitRows(
        x=block.x,
        benefit=np.atleast_2d(benefit(block.aipw_scores).T)[score],
        weight=block.sample_weight * block.is_free * block.overlaps,
        trains=held_out_fold[:, None] != np.array(folds.held_out_folds),
    )


def _narrowed(block: WeightedRows, columns: Array) -> WeightedRows:
    return replace(block, x=block.x.select(columns))


def _views(is_picked: Array, folds: TuningFolds) -> list[View]:
    """Folds that pick the same codes are fitted together, which saves passes."""
    by_hidden: dict[tuple[int, ...], list[int]] = {}
    for held_out_fold, picks in zip(folds.held_out_folds, is_picked, strict=True):
        by_hidden.setdefault(tuple(np.flatnonzero(~picks).tolist()), []).append(held_out_fold)
    return [View(held_out_folds, hidden) for hidden, held_out_folds in by_hidden.items()]


def _warning(feature: Codes, picked: int) -> Problem:
    message = (
        f"The rule could use {picked:,} of the {len(feature.codes):,} codes in {feature.name!r}: the commonest, and "
        "those that clearly change the effect. To offer it another, give that a column of its own."
    )
    return Problem("codes_screened", feature.name, message)
