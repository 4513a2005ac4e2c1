"""The exact hinge solver, for rows that are only seen a block at a time.

Newton steps on a hinge with a rounded corner come close to the optimum. A pass then brings back the few
hinges near their corner, with the rest merged, and `interior_point` solves that problem, as it does for rows
in memory. The rounding only guides the search: a fit ends when the true hinge risk meets a lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.blocks import Sums, Total, add
from earl_spark.core.design import Array, Design
from earl_spark.core.solvers.interior_point import NEGLIGIBLE, Hinges, Penalty, interior_point
from earl_spark.core.solvers.losses import rounded_hinge
from earl_spark.core.solvers.newton import curvature_for, minimize
from earl_spark.core.solvers.risk import Objectives, Solution
from earl_spark.core.solvers.rows import CostBlock

# The largest accepted gap between the objective and its lower bound, relative to the objective.
_GAP = 1e-7
_CORNER_WIDTHS = 0.1 ** np.arange(1, 10)
# One pass brings back at most about this many numbers (160 MB), however many rows there are.
_MAX_ENTRIES = 20_000_000
_MAX_HINGES = 60_000


@dataclass(frozen=True)
class _Margins(Sums):
    """One objective's hinges at one point. `rounding` is what the rounded corners add to the dual objective.

    `near_count` hinges are within the corner's width. Only where they are fetched are they in `near`, with the others'
    Σ cost·sign·x (2, p) and Σ cost (2,) in `far_totals` and `far_costs`: short of the corner, and past it.
    """

    risk: float
    rounding: float
    near_count: int
    near: list[Hinges]
    far_totals: Array
    far_costs: Array

    def reduced(self, like: Design) -> Hinges:
        sides = zip(self.far_totals, self.far_costs, strict=True)
        return Hinges.stack(self.near + [Hinges.merged(like, total, cost) for total, cost in sides if cost])


class _Bracket:
    """For each of m objectives, the best point so far with its true value, and the highest lower bound."""

    def __init__(self, total: Total[CostBlock], objectives: Objectives, start: Array) -> None:
        self.total = total
        self.objectives = objectives
        self.best = start.copy()
        self.value = np.full(len(objectives), np.inf)
        self.bound = np.full(len(objectives), -np.inf)

    @property
    def is_open(self) -> Array:
        return self.value - self.bound > _GAP * np.maximum(self.value, NEGLIGIBLE)

    def raise_bound(self, index: int, bound: float) -> None:
        self.bound[index] = max(self.bound[index], bound)

    def measure(self, active: Array, coef: Array, width: float, fetch: Array | None = None) -> dict[int, _Margins]:
        """One pass for the `active` objectives at `coef` (m, p). `fetch` marks those whose near hinges to bring."""
        fetch = np.zeros(len(active), bool) if fetch is None else fetch
        sums = self.total(
            partial(_margins, objectives=self.objectives[active], coef=coef[active], width=width, fetch=fetch)
        )
        margins = {int(active[position]): margins for position, margins in sums.items()}
        penalties = self.objectives.penalty(coef)
        for index in margins:
            value = margins[index].risk + penalties[index]
            if value < self.value[index]:
                self.best[index] = coef[index]
                self.value[index] = value
        return margins


def summed_hinge(total: Total[CostBlock], sample: CostBlock, objectives: Objectives, start: Array) -> Solution:
    """Solves every objective from `start` (m, p). The `sample` only tells how the rows are stored."""
    like = next(iter(sample.values())).x
    fetch_limit = _fetch_limit(like, len(objectives))
    bracket = _Bracket(total, objectives, start)
    point = start.copy()
    active: Array = np.arange(len(objectives))
    for width in _CORNER_WIDTHS:
        rounded = minimize(
            total,
            partial(rounded_hinge, corner=1.0, width=width),
            objectives[active],
            point[active],
            curvature=curvature_for(len(active), like.width),
            tolerance=_GAP / 10,
        ).solution
        point[active] = rounded.coef
        margins = bracket.measure(active, point, width)
        for index, objective in zip(active[rounded.converged], rounded.objective[rounded.converged], strict=True):
            bracket.raise_bound(index, objective - margins[index].rounding)
        active = np.flatnonzero(bracket.is_open)

        few_are_near = np.array([margins[index].near_count <= fetch_limit for index in active.tolist()], dtype=np.bool_)
        if few_are_near.any():
            exact = point.copy()
            for index, fetched in bracket.measure(active, point, width, fetch=few_are_near).items():
                if fetched.near:
                    penalty = Penalty(objectives.ridge[index], objectives.lasso[index])
                    exact[index], bound = interior_point(fetched.reduced(like), penalty, point[index])
                    bracket.raise_bound(index, bound)
            bracket.measure(active, exact, width)
            active = np.flatnonzero(bracket.is_open)
        if not len(active):
            break
    return Solution(bracket.best, bracket.value, converged=~bracket.is_open)


def _fetch_limit(like: Design, objectives: int) -> int:
    """The most hinges that one objective may bring back."""
    row_entries = like.dense_width + (0 if like.sparse is None else 2 * like.sparse.nnz // len(like))
    return max(min(_MAX_HINGES, _MAX_ENTRIES // (objectives * row_entries)), 4 * like.width)


def _margins(block: CostBlock, objectives: Objectives, coef: Array, width: float, fetch: Array) -> dict[int, _Margins]:
    sums: dict[int, _Margins] = {}
    for batch in objectives.batches(block):
        x = batch.rows.x
        u, v = objectives.costs(batch.indices[0], batch.rows)
        for index, scores in zip(batch.indices.tolist(), x.scores(coef[batch.indices]), strict=True):
            for sign, cost in ((1.0, u), (-1.0, v)):
                side = _one_sign(x, sign, cost / objectives.mass[index], scores, width, fetch[index])
                sums[index] = add(sums.get(index), side)
    return sums


def _one_sign(x: Design, sign: float, cost: Array, scores: Array, width: float, fetch: bool) -> _Margins:
    shortfall = 1 - sign * scores
    near = np.flatnonzero((np.abs(shortfall) < width) & (cost > 0))
    steepness = 0.5 + shortfall[near] / (2 * width)
    far_costs = np.stack([shortfall >= width, shortfall <= -width]) * cost if fetch else None
    return _Margins(
        risk=float(cost @ np.maximum(shortfall, 0)),
        rounding=float(width * cost[near] @ (steepness * (1 - steepness))),
        near_count=len(near),
        near=[Hinges(x[near], np.full(len(near), sign), cost[near])] if fetch else [],
        far_totals=np.zeros((2, x.width)) if far_costs is None else sign * x.totals(far_costs),
        far_costs=np.zeros(2) if far_costs is None else far_costs.sum(axis=1),
    )
