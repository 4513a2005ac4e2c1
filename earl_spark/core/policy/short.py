"""The plainest rules that `auto` considers: the mean of Δ, and its least-squares regression on a few clear terms.

Least squares is where the centered objective leads as its shift grows. Each training set selects its own terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from earl_spark.core.blocks import add, add_all, strides
from earl_spark.core.design import Array
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import TuningFolds, training_sets
from earl_spark.core.policy.stepwise import RegressionSums, Stepwise, price_among
from earl_spark.core.solvers.rows import CostBlock, Passes

T = TypeVar("T")
SingleSums = dict[int, dict[int, Array]]
"""By fit key and tuning fold, (3, p): the weighted sums of each column, of its square, and of it times Δ."""

# So many terms, those that go furthest alone, are tried beside each other.
_SCREENED = 64
_TILE_ROWS = 8192


def single_sums(block: CostBlock) -> SingleSums:
    sums: SingleSums = {}
    for (fit_key, fold), rows in block.items():
        x, x_delta = rows.x.totals(np.stack([rows.emphasized_weight, rows.emphasized_benefit]))
        sums.setdefault(fit_key, {})[fold] = np.stack([x, rows.x.squared_totals(rows.emphasized_weight), x_delta])
    return sums


def learn_short(
    rows: Passes, singles: SingleSums, folds: TuningFolds, held_out_folds: Sequence[int], most_terms: int
) -> Fits[Array]:
    """Coefficients (p,). With any terms, it takes one pass."""
    sets, splits = training_sets(folds, held_out_folds)
    by_set = {key: [_of_set(by_fold, trains) for trains in sets] for key, by_fold in singles.items()}
    rules = {key: [_constant(sums) for sums in of_key] for key, of_key in by_set.items()}
    if most_terms:
        screened = {key: [_screened(sums) for sums in of_key] for key, of_key in by_set.items()}
        columns = {key: np.unique(np.concatenate([[0], *of_key])) for key, of_key in screened.items()}
        for key, by_fold in rows.total(partial(_regression_sums, columns=columns)).items():
            for coef, trains, candidates in zip(rules[key], sets, screened[key], strict=True):
                prices = np.full(len(columns[key]), price_among(len(coef)))
                steps = Stepwise(_of_set(by_fold, trains), prices, chosen=[0])
                steps.add_best(np.searchsorted(columns[key], candidates).tolist(), most_terms)
                steps.drop_weak()
                coef[columns[key][steps.chosen]] = steps.amounts()
    return {
        (key, split.held_out_fold): Fit(coef[split.outer], rehearsals=tuple(coef[at] for at in split.set_without_fold))
        for key, coef in rules.items()
        for split in splits
    }


def _of_set(by_fold: dict[int, T], trains: Array) -> T:
    """A training set with no rows has nothing to fit, so any sums will do."""
    folds = [fold for fold in sorted(by_fold) if trains[fold]] or sorted(by_fold)
    return add_all(by_fold[fold] for fold in folds)


def _constant(sums: Array) -> Array:
    x, _, x_delta = sums
    coef = np.zeros(len(x))
    coef[0] = x_delta[0] / max(x[0], 1e-300)
    return coef


def _screened(sums: Array) -> Array:
    x, x_squared, x_delta = sums / max(sums[0, 0], 1e-300)
    explained = (x_delta - x * x_delta[0]) ** 2 / (np.maximum(x_squared - x**2, 0) + 1e-9)
    # In single precision, so that the order of the rows cannot decide between two equally good columns.
    return 1 + np.sort(np.argsort(-explained[1:].astype(np.float32), kind="stable")[:_SCREENED])


def _regression_sums(block: CostBlock, columns: dict[int, Array]) -> dict[int, dict[int, RegressionSums]]:
    """By fit key and tuning fold."""
    sums: dict[int, dict[int, RegressionSums]] = {}
    for (fit_key, fold), rows in block.items():
        for part in strides(len(rows), _TILE_ROWS):
            tile = rows[part]
            terms = tile.x.select(columns[fit_key]).to_array().T
            of_tile = RegressionSums.over(terms, tile.emphasized_weight, tile.emphasized_benefit, np.zeros(len(tile)))
            sums = add(sums, {fit_key: {fold: of_tile}})
    return sums
