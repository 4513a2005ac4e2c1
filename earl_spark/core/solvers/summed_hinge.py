"""The exact hinge solver, for rows that are only seen a block at a time.

Newton steps on a hinge with a rounded corner come close to the optimum. A pass then brings back the few
terms near their corner, with the rest merged, and `interior_point` solves that problem, as it does for rows
in memory. The rounding only guides the search: a fit ends when the true hinge risk meets a lower bound.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from earl_spark.core.blocks import Total, add
from earl_spark.core.design import Array
from earl_spark.core.solvers.hinge import Penalty, Terms, interior_point, lump
from earl_spark.core.solvers.losses import rounded_hinge
from earl_spark.core.solvers.newton import Solution, curvature_for, minimize
from earl_spark.core.solvers.risk import Cells, Problems

# The largest accepted gap between the objective and its lower bound, relative to the objective.
_GAP = 1e-7
_WIDTHS = 0.1 ** np.arange(1, 10)
# One pass brings back at most about this many numbers (160 MB), however many rows there are.
_MAX_ENTRIES = 20_000_000
_MAX_TERMS = 60_000


class _Margin(NamedTuple):
    """One problem at one point. `total` and `cost` merge the far terms, short of the corner and past it."""

    risk: float
    slack: float
    nearby: int
    near: list[Terms]
    total: Array
    cost: Array


def summed_hinge(total: Total[Cells], guide: Cells, problems: Problems, start: Array) -> Solution:
    count, width = start.shape
    coef, objective, bound = start.copy(), np.full(count, np.inf), np.full(count, -np.inf)
    point = start.copy()
    active: Array = np.arange(count)
    like = next(iter(guide.values())).x
    stored = like.dense.shape[1] + (0 if like.sparse is None else 2 * like.sparse.nnz // len(like))
    quota = max(min(_MAX_TERMS, _MAX_ENTRIES // (count * stored)), 4 * width)

    def survey(at: Array, radius: float, keep: Array) -> dict[int, _Margin]:
        """Also records the true objective at `at`, where it is the best so far."""
        found = total(partial(_margins, problems=problems[active], coef=at[active], radius=radius, keep=keep))
        found = {int(active[place]): margin for place, margin in found.items()}
        for index, margin in found.items():
            reached = margin.risk + problems.charge(at)[index]
            if reached < objective[index]:
                coef[index], objective[index] = at[index], reached
        return found

    def unfinished() -> Array:
        return np.flatnonzero(objective - bound > _GAP * np.maximum(objective, 1e-6))

    for corner in _WIDTHS:
        loss, kind = partial(rounded_hinge, kink=1.0, width=corner), curvature_for(len(active), width)
        rounded = minimize(total, loss, problems[active], point[active], curvature=kind, tolerance=_GAP / 10)[0]
        point[active] = rounded.coef
        found = survey(point, corner, np.zeros(len(active), bool))
        for place, index in enumerate(active):
            # Rounding adds `slack` to the dual objective, so without it the optimum is a lower bound.
            if rounded.converged[place]:
                bound[index] = max(bound[index], rounded.objective[place] - found[index].slack)
        active = unfinished()
        few = np.array([found[index].nearby <= quota for index in active], bool)
        if few.any():
            trial = point.copy()
            for index, margin in survey(point, corner, few).items():
                if margin.near:
                    merged = [lump(like, *side) for side in zip(margin.total, margin.cost, strict=True) if side[1]]
                    terms = Terms.stack([*margin.near, *merged])
                    penalty = Penalty(problems.penalty[index], problems.lasso[index])
                    trial[index], lower = interior_point(terms, penalty, point[index])
                    bound[index] = max(bound[index], lower)
            survey(trial, corner, np.zeros(len(active), bool))
            active = unfinished()
        if not len(active):
            break
    return Solution(coef, objective, ~np.isin(np.arange(count), active), np.zeros((count, 0)))


def _margins(cells: Cells, problems: Problems, coef: Array, radius: float, keep: Array) -> dict[int, _Margin]:
    found: dict[int, list[_Margin]] = {}
    for chosen, _, rows, u, v in problems.batches(cells):
        for index, scores in zip(chosen, rows.x.scores(coef[chosen]), strict=True):
            for sign, cost in ((1.0, u / problems.mass[index]), (-1.0, v / problems.mass[index])):
                short = 1 - sign * scores
                near = np.flatnonzero((np.abs(short) < radius) & (cost > 0))
                share = 0.5 + short[near] / (2 * radius)
                slack, kept = radius * cost[near] @ (share * (1 - share)), []
                total, costs = np.zeros((2, coef.shape[1])), np.zeros(2)
                if keep[index]:
                    far = np.stack([short >= radius, short <= -radius]) * cost
                    total, costs = sign * rows.x.totals(far), far.sum(axis=1)
                    kept = [Terms(rows.x[near], np.full(len(near), sign), cost[near])]
                margin = _Margin(cost @ np.maximum(short, 0), slack, len(near), kept, total, costs)
                found.setdefault(int(index), []).append(margin)
    return {index: reduce(add, margins) for index, margins in found.items()}
