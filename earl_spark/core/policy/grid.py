"""The candidates (λ, s) of a linear rule, and the objective of each on a set of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.blocks import Sums, add, add_all
from earl_spark.core.design import Array
from earl_spark.core.policy import relevance
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.solvers.losses import SMOOTH_LOSSES
from earl_spark.core.solvers.risk import Objectives
from earl_spark.core.solvers.rows import CostBlock

DEFAULT_LAMBDAS = {
    "paper": tuple(2.0**power for power in range(-5, 6)),
    # From no visible shrinkage to a rule that is nearly the same for everyone.
    "centered": tuple(2.0 ** (1.5 * power) for power in range(-8, 3)),
    # A lasso penalty goes from keeping every term to keeping none over a shorter range.
    "lasso": tuple(2.0 ** (0.75 * power) for power in range(-12, -1)),
}
DEFAULT_SHIFTS = (0.0, 0.5, 8.0)


@dataclass(frozen=True)
class TuningGrid:
    """`lambdas` fall from large to small. `scales` (p,) is one unit of each design column, in the user's units.

    The last `kernel_columns` are a kernel's features, whose plain squared norm is the penalty. An `adaptive` grid adds
    learned penalties, and compares candidates by a smoothed value, which is far less noisy. A rule has one score, or
    one for each of several arms.
    """

    loss: str
    objective: str
    lambdas: tuple[float, ...]
    shifts: tuple[float, ...]
    folds: TuningFolds
    scales: Array
    l1_ratio: float = 0.0
    kernel_columns: int = 0
    adaptive: bool = False
    score_count: int = 1

    @property
    def width(self) -> int:
        return len(self.scales)

    @property
    def learns_penalties(self) -> bool:
        is_smooth_ridge = self.loss != "hinge" and not self.l1_ratio and not self.kernel_columns
        return self.adaptive and is_smooth_ridge and self.width > 1

    @property
    def candidates(self) -> Array:
        """A row (λ, s) for each."""
        return np.array([(penalty, shift) for penalty in self.lambdas for shift in self.shifts])


@dataclass(frozen=True)
class Moments(Sums):
    """Weighted sums over one fit key's rows. `mass` is by tuning fold, and `regression` by score and then by fold.

    The x sums are (p,).
    """

    rows: int
    mass: Array
    absolute_benefit: float
    x: Array
    x_squared: Array
    regression: dict[int, dict[int, relevance.RegressionSums]]

    @property
    def variances(self) -> Array:
        """Each column's (p,). A constant one gets 1, and so coefficient 0 from any positive penalty."""
        mean_square = self.x_squared / self.mass.sum()
        variance = mean_square - (self.x / self.mass.sum()) ** 2
        return np.where(variance > 1e-10 * (1 + mean_square), variance, 1.0)


def moments(block: CostBlock, grid: TuningGrid) -> dict[int, Moments]:
    """By fit key."""
    sums: dict[int, Moments] = {}
    for (fit_key, fold), rows in block.items():
        mass = np.zeros(grid.folds.count)
        mass[fold] = rows.sample_weight.sum()
        by_score = enumerate(rows.by_score() if grid.learns_penalties else ())
        of_fold = Moments(
            rows=len(rows),
            mass=mass,
            absolute_benefit=rows.stakes.sum(),
            x=rows.x.totals(rows.sample_weight),
            x_squared=rows.x.squared().totals(rows.sample_weight),
            regression={score: {fold: relevance.regression_sums(of_score)} for score, of_score in by_score},
        )
        sums[fit_key] = add(sums.get(fit_key), of_fold)
    return sums


def candidate_objectives(grid: TuningGrid, fit_key: int, sums: Moments, trains: Array) -> Objectives:
    """An objective for each candidate, on the tuning folds that `trains` marks. It has no learned penalties."""
    lambdas, shifts = grid.candidates.T
    count = len(lambdas)
    if grid.objective == "paper":
        # The paper penalizes the coefficients of the user's own columns.
        benefit_scale = 1.0
        column_weights = grid.scales**-2.0
    else:
        benefit_scale = sums.absolute_benefit / sums.mass.sum() or 1.0
        column_weights = sums.variances
    column_weights[0] = 0
    column_weights[grid.width - grid.kernel_columns :] = 1
    column_weights = np.tile(column_weights, grid.score_count)
    return Objectives(
        fit_key=np.full(count, fit_key),
        trains=np.tile(trains, (count, 1)),
        mass=np.full(count, max(sums.mass @ trains, 1e-300)),
        scale=np.full(count, benefit_scale),
        shift=shifts,
        # A shift adds curvature but no slope at 0, so only the ridge grows with it.
        ridge=np.outer(lambdas * (1 - grid.l1_ratio) * (1 + 2 * shifts), column_weights),
        lasso=np.outer(lambdas * grid.l1_ratio, np.sqrt(column_weights)) if grid.l1_ratio else np.zeros((count, 1)),
    )


def all_objectives(grid: TuningGrid, sums_by_key: dict[int, Moments], training_sets: Array) -> Objectives:
    """Runs through fit keys, then the rows of `training_sets` (sets, tuning folds), then candidates."""
    objectives = Objectives.stack(
        [candidate_objectives(grid, key, sums, trains) for key, sums in sums_by_key.items() for trains in training_sets]
    )
    if not grid.learns_penalties:
        return objectives
    learned = np.concatenate([_learned_penalties(sums, training_sets) for sums in sums_by_key.values()])
    learned = learned.repeat(len(grid.candidates), axis=0)
    # At this strength they shrink a rule as much as they shrink the regression that they come from.
    strength = SMOOTH_LOSSES[grid.loss].curvature_at_zero / 2 * (1 + 2 * objectives.shift)
    if grid.score_count > 1:
        # Of two arms' scores, each would be half of their difference, and so get half its penalty.
        strength *= 2
    return replace(objectives, ridge=objectives.ridge + strength[:, None] * learned)


def _learned_penalties(sums: Moments, training_sets: Array) -> Array:
    """(sets, scores·p). Each training set learns its own, so that no left-out row has a say in them."""
    rows = sums.rows * (training_sets @ sums.mass) / sums.mass.sum()
    by_score = []
    for by_fold in sums.regression.values():
        # A training set with no rows has nothing to fit, so any penalties will do.
        regressions = [
            add_all(of_fold for fold, of_fold in by_fold.items() if trains[fold] or not trains @ sums.mass)
            for trains in training_sets
        ]
        by_score.append(relevance.learned_penalties(regressions, rows))
    return np.hstack(by_score)
