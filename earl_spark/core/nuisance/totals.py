"""Totals over a window, such as costs, that are missing for those who left, and whole at once for those who die.

The sooner a total is whole, the likelier it is to be seen, so who is seen depends on the outcome itself. With T the
time at which it is whole, m its mean given X and A, and G(T) the chance of being followed that long,

    Y* = m + (Y − m) / G(T) where Y is seen, and m elsewhere.

This is unbiased if G is right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import strides
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Constant, Model, NuisanceRows
from earl_spark.core.nuisance.censoring import (
    LEAST_CHANCE_FOLLOWED,
    STRIDE,
    Completed,
    chances_followed,
    step_of,
    time_grid,
)
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.hazard import Hazard, fit_hazard
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks


@dataclass(frozen=True)
class Totals:
    """Learns when rows are lost, and the totals of the others. The response is (n, 2): a total or NaN, and the time."""

    arms: int
    sign: float
    seed: int

    def fit(self, rows: NuisanceRows) -> TotalsModel:
        total, time = rows.response.T
        seen = ~np.isnan(total)
        losses = self._fit_losses(rows, time, seen)
        if not seen.any():
            return TotalsModel(losses, Constant(tuple(np.zeros(self.arms))))
        whole = rows[seen]
        weights = whole.sample_weight / np.maximum(losses.chances(whole)[:, 0], LEAST_CHANCE_FOLLOWED)
        learner = Flexible(smooth=True, outputs=self.arms, sign=self.sign, seed=self.seed)
        return TotalsModel(losses, learner.fit(replace(whole, response=total[seen], sample_weight=weights)))

    def _fit_losses(self, rows: NuisanceRows, time: Array, seen: Array) -> _Losses:
        steps = _Steps(time_grid(time[~seen], horizon=np.inf), window=time.max())
        ranks = choose_ranks(rows.x)
        weights = rows.sample_weight / rows.sample_weight.mean()
        losses = replace(rows, x=ranks.apply(rows.x), response=(~seen).astype(float), sample_weight=weights)
        # A row is not at risk of being lost in the step in which its total becomes whole.
        return _Losses(steps, ranks, fit_hazard(losses, steps.last(rows) - seen, self.arms, len(steps.grid)))


@dataclass(frozen=True)
class _Steps:
    """The `grid` ends with a step that comes after every loss. A total that took the whole `window` is seen in that."""

    grid: Array
    window: float

    def last(self, rows: NuisanceRows) -> Array:
        total, time = rows.response.T
        is_lost = np.isnan(total)
        return step_of(self.grid, np.where(is_lost | (time < self.window), time, np.inf), is_lost)


@dataclass(frozen=True)
class _Losses:
    steps: _Steps
    ranks: Ranks
    hazard: Hazard

    def chances(self, rows: NuisanceRows) -> Array:
        """(n, 2): of being followed for the row's own time, and for the whole window."""
        rows = replace(rows, x=self.ranks.apply(rows.x))
        return np.vstack([self._chances(rows[part]) for part in strides(len(rows), STRIDE)])

    def _chances(self, rows: NuisanceRows) -> Array:
        followed = chances_followed(self.hazard, rows)
        return np.column_stack([followed[self.steps.last(rows), np.arange(len(rows))], followed[-1]])


@dataclass(frozen=True)
class TotalsModel:
    losses: _Losses
    outcome: Model

    def complete(self, rows: NuisanceRows, floor: float) -> Completed:
        so_long, throughout = self.losses.chances(rows).T
        expected = of_arm(self.outcome.predict(rows.x), rows.arm)
        weight = ~np.isnan(rows.response[:, 0]) / np.maximum(so_long, floor)
        outcome = expected + weight * np.nan_to_num(rows.response[:, 0] - expected)
        return Completed(outcome, throughout, unsupported=(throughout < floor).astype(float), weight=weight)
