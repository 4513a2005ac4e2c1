"""Chooses the few terms of a short rule: forward selection in the least-squares regression of Δ on the terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.blocks import Sums, add
from earl_spark.core.design import Array
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.solvers.rows import CostBlock, Passes

_Key = tuple[int, int]
"""A fit key and a held-out fold."""

# Akaike's criterion: after the first, a term must have a squared t statistic above this.
_WORTHWHILE = 2.0
# A column with less than this share of its mean square left is determined by those already chosen.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class _FirstSums(Sums):
    """Sums by the sample weights. Those with an x are (p,)."""

    rows: int
    mass: float
    delta: float
    delta_squared: float
    x: Array
    x_squared: Array
    x_delta: Array


class _Regression:
    """What the chosen columns leave of each column's variance, of its covariance with Δ, and of Δ's variance."""

    def __init__(self, sums: _FirstSums) -> None:
        self.rows = sums.rows
        self.mass = sums.mass
        self.means = sums.x / sums.mass
        mean_squares = sums.x_squared / sums.mass
        self.least_variances = _COLLINEAR * mean_squares
        self.variances = mean_squares - self.means**2
        self.covariances = sums.x_delta / sums.mass - self.means * sums.delta / sums.mass
        self.unexplained = sums.delta_squared / sums.mass - (sums.delta / sums.mass) ** 2
        self.chosen: list[int] = []
        self.cholesky_rows: list[Array] = []

    def choose_another(self) -> bool:
        """Adds the column that explains most, and says whether there was one worth adding."""
        usable = self.variances > self.least_variances
        explained = np.where(usable, self.covariances**2 / np.where(usable, self.variances, 1), -1)
        # In single precision, so that the order of the rows cannot decide between two equally good columns.
        explained = explained.astype(np.float32)
        best = int(np.argmax(explained))
        if not usable[best] or (self.chosen and explained[best] * self.rows < _WORTHWHILE * self.unexplained):
            return False
        self.chosen.append(best)
        return True

    def take_out_newest(self, products: Array) -> None:
        """Takes the newest column out of all the others, given each one's weighted products (p,) with it."""
        newest = self.chosen[-1]
        already_shared = sum(row * row[newest] for row in self.cholesky_rows)
        shared = products / self.mass - self.means * self.means[newest] - already_shared
        deviation = np.sqrt(self.variances[newest])
        cholesky_row = shared / deviation
        effect = self.covariances[newest] / deviation
        self.variances = self.variances - cholesky_row**2
        self.covariances = self.covariances - cholesky_row * effect
        self.unexplained -= effect**2
        self.cholesky_rows.append(cholesky_row)


def select_columns(rows: Passes, folds: TuningFolds, held_out_folds: Sequence[int], count: int) -> dict[_Key, Array]:
    """For each fit key and held-out fold, the intercept and at most `count` columns. It takes a pass for each."""
    first_sums = rows.total(partial(_first_sums, folds=folds, held_out_folds=held_out_folds))
    regressions = {key: _Regression(sums) for key, sums in first_sums.items()}
    growing = [key for key in regressions if regressions[key].choose_another()]
    for _ in range(count - 1):
        if not growing:
            break
        newest = {key: regressions[key].chosen[-1] for key in growing}
        for key, products in rows.total(partial(_products, folds=folds, newest=newest)).items():
            regressions[key].take_out_newest(products)
        growing = [key for key in growing if regressions[key].choose_another()]
    return {key: np.array(sorted([0, *regression.chosen])) for key, regression in regressions.items()}


def _first_sums(block: CostBlock, folds: TuningFolds, held_out_folds: Sequence[int]) -> dict[_Key, _FirstSums]:
    sums: dict[_Key, _FirstSums] = {}
    for (fit_key, tuning_fold), rows in block.items():
        weights = rows.sample_weight
        of_fold = _FirstSums(
            rows=int(np.count_nonzero(weights)),
            mass=weights.sum(),
            delta=rows.benefit.sum(),
            delta_squared=(rows.benefit**2 / np.maximum(weights, 1e-300)).sum(),
            x=rows.x.totals(weights),
            x_squared=rows.x.squared().totals(weights),
            x_delta=rows.x.totals(rows.benefit),
        )
        for held_out_fold in held_out_folds:
            if folds.trains(held_out_fold)[tuning_fold]:
                sums[fit_key, held_out_fold] = add(sums.get((fit_key, held_out_fold)), of_fold)
    return sums


def _products(block: CostBlock, folds: TuningFolds, newest: dict[_Key, int]) -> dict[_Key, Array]:
    sums: dict[_Key, Array] = {}
    for (fit_key, held_out_fold), column in newest.items():
        for tuning_fold in np.flatnonzero(folds.trains(held_out_fold)).tolist():
            if (rows := block.get((fit_key, tuning_fold))) is not None:
                products = rows.x.totals(rows.sample_weight * rows.x.column(column))
                sums[fit_key, held_out_fold] = add(sums.get((fit_key, held_out_fold)), products)
    return sums
