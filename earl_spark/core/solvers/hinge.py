"""The exact hinge solver, for rows in memory.

The risk is a sum of hinges, at most two for a row. Only those near their corner shape the optimum. The others are
merged into two, one for each side, which by Jensen's inequality gives a lower bound on the risk. An interior-point
method solves this small problem, and when the true risk at its solution meets the bound, the solution is optimal
for all rows. Until then, the number of hinges that count as near is doubled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.solvers.interior_point import GAP, NEGLIGIBLE, Hinges, Penalty, interior_point


@dataclass(frozen=True)
class HingeFit:
    coef: Array
    objective: float
    converged: bool


@dataclass(frozen=True)
class _AllHinges:
    """The 2n hinges of n rows: first each row's of sign 1, and then each row's of sign −1. Many have no `cost`."""

    x: Design
    cost: Array

    def shortfall(self, coef: Array) -> Array:
        scores = self.x.scores(coef)
        return np.concatenate([1 - scores, 1 + scores])

    def risk(self, shortfall: Array) -> float:
        return float(self.cost @ np.maximum(shortfall, 0))

    def reduced(self, is_near: Array, shortfall: Array) -> Hinges:
        """The near hinges as they are, and the others merged by the side of their corner that they are on."""
        rows = len(self.x)
        near = np.flatnonzero(is_near)
        parts = [Hinges(self.x[near % rows], np.where(near < rows, 1.0, -1.0), self.cost[near])]
        for on_side in (shortfall > 0, shortfall <= 0):
            cost = np.where(on_side & ~is_near, self.cost, 0)
            if cost.any():
                parts.append(Hinges.merged(self.x, self.x.totals(cost[:rows] - cost[rows:]), cost.sum()))
        return Hinges.stack(parts)


def solve_hinge(x: Design, u: Array, v: Array, penalty: Penalty, start: Array | None = None) -> HingeFit:
    """Minimizes Σ[u·max(1 − x·β, 0) + v·max(1 + x·β, 0)] + penalty(β)."""
    hinges = _AllHinges(x, np.concatenate([u, v]))
    has_cost = hinges.cost > 0
    count = np.count_nonzero(has_cost)
    if not count:
        return HingeFit(np.zeros(x.width), 0.0, converged=True)
    negligible = NEGLIGIBLE * hinges.cost.sum()
    # A fit on other folds moves scores by about √(p/n), which takes about √(np) hinges past their corner.
    near_count = int(2.5 * np.sqrt(count * x.width)) + 4 * x.width
    if start is None:
        start = _rough_start(x, u, v, penalty, near_count)
        near_count *= 4
    coef = start
    shortfall = hinges.shortfall(coef)
    is_near = np.zeros(len(has_cost), bool)
    while True:
        if 2 * near_count < count:
            distance = np.where(has_cost, np.abs(shortfall), np.inf)
            is_near[np.argpartition(distance, near_count)[:near_count]] = True
        else:
            is_near |= has_cost
        trial, bound = interior_point(hinges.reduced(is_near, shortfall), penalty, coef)
        trial_shortfall = hinges.shortfall(trial)
        objective = float(hinges.risk(trial_shortfall) + penalty(trial))
        converged = objective - bound <= 10 * GAP * max(objective, negligible)
        if converged or is_near.sum() == count:
            return HingeFit(trial, objective, converged)
        if objective < hinges.risk(shortfall) + penalty(coef):
            coef, shortfall = trial, trial_shortfall
        near_count *= 2


def _rough_start(x: Design, u: Array, v: Array, penalty: Penalty, near_count: int) -> Array:
    """The solution on evenly spaced rows, which tells where the corners are."""
    stride = len(u) // (8 * near_count)
    if stride < 2:
        return np.zeros(x.width)
    return solve_hinge(x[::stride], stride * u[::stride], stride * v[::stride], penalty).coef
