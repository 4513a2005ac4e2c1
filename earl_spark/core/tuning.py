"""Chooses λ and s by cross-validated value, and fits the chosen rule exactly.

The delivered rule is tuned and fitted on all folds. For the held-out value the whole procedure, tuning
included, is repeated without each fold in turn. These runs share most of their training sets, so each
set is fitted once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from earl_spark.core.blocks import Total, add, positions
from earl_spark.core.design import Array
from earl_spark.core.losses import SMOOTH_LOSSES
from earl_spark.core.margin import summed_hinge
from earl_spark.core.newton import Solution, curvature_for, minimize
from earl_spark.core.paths import Grid, hinge_paths, smooth_paths
from earl_spark.core.risk import Cells, Problems, chunks, in_memory

ALL_ROWS = -1
DEFAULT_LAMBDAS = {
    "paper": tuple(2.0**power for power in range(-5, 6)),
    # From no visible shrinkage to a rule that is nearly the same for everyone.
    "centered": tuple(2.0 ** (1.5 * power) for power in range(-8, 3)),
}
DEFAULT_SHIFTS = (0.0, 0.5, 8.0)
# Candidates whose values differ by less than this share of mean|Δ| are tied, and the larger λ wins.
_TIE = 1e-9
# Past this many rows, one Newton step from the fit on all rows is as good as a refit for ranking candidates.
_MANY_ROWS = 250_000


def cell_count(folds: int) -> int:
    """Rows are dealt into this many cells. Two folds are halved again, to leave room for tuning."""
    return folds if folds > 2 else 4


@dataclass(frozen=True)
class Plan:
    """`lambdas` fall from large to small. `units` is one unit of each design column, in the column's own."""

    loss: str
    objective: str
    lambdas: tuple[float, ...]
    shifts: tuple[float, ...]
    folds: int
    units: Array

    @property
    def cells(self) -> int:
        return cell_count(self.folds)

    def fold_of(self, cell: Array) -> Array:
        return cell * self.folds // self.cells

    @property
    def candidates(self) -> Array:
        return np.array([(penalty, shift) for penalty in self.lambdas for shift in self.shifts])


class Moments(NamedTuple):
    """Weighted sums over a group's rows. `mass` is by cell, and `contrast` is the sum of |Δ|."""

    rows: int
    mass: Array
    contrast: float
    x: Array
    x_squared: Array


@dataclass(frozen=True)
class Fit:
    """The chosen rule, and each candidate's penalized risk and cross-validated gain over treating nobody."""

    coef: Array
    choice: int
    objective: float
    converged: bool
    risks: Array
    gains: Array


def moments(cells: Cells, plan: Plan) -> dict[int, Moments]:
    found: dict[int, Moments] = {}
    for (group, cell), rows in cells.items():
        own = Moments(
            len(rows),
            np.eye(plan.cells)[cell] * rows.weight.sum(),
            np.abs(rows.u - rows.v).sum(),
            rows.x.totals(rows.weight),
            rows.x.squared().totals(rows.weight),
        )
        found[group] = add(found.get(group), own)
    return found


def tune_in_memory(cells: Cells, plan: Plan, targets: Sequence[int]) -> dict[tuple[int, int], Fit]:
    return _tune(in_memory(cells), cells, moments(cells, plan), plan, targets, summed=False)


def tune_summed(
    total: Total[Cells], guide: Cells, groups: dict[int, Moments], plan: Plan
) -> dict[tuple[int, int], Fit]:
    """For rows that are only seen a block at a time. `guide` is a sample of them."""
    return _tune(total, guide, groups, plan, range(ALL_ROWS, plan.folds), summed=True)


def _tune(
    total: Total[Cells],
    guide: Cells,
    groups: dict[int, Moments],
    plan: Plan,
    targets: Sequence[int],
    summed: bool,
) -> dict[tuple[int, int], Fit]:
    """A fit for each group and target. A target is the fold left out, or ALL_ROWS."""
    sets, splits = _training_sets(plan, targets)
    grid = _grid(plan, groups, sets)
    if plan.loss == "hinge":
        paths = hinge_paths(guide, grid)
    else:
        tolerance = 1e-5 if min(group.rows for group in groups.values()) > _MANY_ROWS else 1e-10
        paths = smooth_paths(total, guide, SMOOTH_LOSSES[plan.loss], grid, tolerance)
    index = np.arange(len(paths)).reshape(len(groups), len(sets), -1)
    scored = ~grid.problems.trains
    sums = total(partial(_gain_sums, group=grid.problems.group, scored=scored, coef=paths.coef))

    picks, gains = [], []
    for place, group in enumerate(groups.values()):
        for own, inner in splits:
            gain = np.einsum("smk,sk->m", sums[index[place, inner]], sets[own] & ~sets[inner])
            gains.append(gain / (group.mass @ sets[own]))
            good = gain >= gain.max() - _TIE * group.contrast
            picks.append(index[place, own, np.argmax(good)])
    chosen = np.array(picks)
    exact = _polish(total, guide, plan.loss, grid.problems[chosen], paths[chosen], summed)

    fits, width = {}, index.shape[2]
    for place, key in enumerate((group, target) for group in groups for target in targets):
        choice = int(chosen[place] % width)
        converged = exact.converged[place] and paths.converged[index[place // len(targets)]].all()
        risks = paths.objective[chosen[place] - choice :][:width]
        objective = float(exact.objective[place])
        fits[key] = Fit(exact.coef[place], choice, objective, bool(converged), risks, gains[place])
    return fits


def _polish(total: Total[Cells], guide: Cells, loss: str, problems: Problems, near: Solution, summed: bool) -> Solution:
    if loss == "hinge":
        return summed_hinge(total, guide, problems, near.coef) if summed else near
    kind = curvature_for(*near.coef.shape)
    inverse = near.inverse if (near.inverse.ndim == 3) == (kind == "full") else None
    return minimize(total, SMOOTH_LOSSES[loss], problems, near.coef, curvature=kind, inverse=inverse)[0]


def _training_sets(plan: Plan, targets: Sequence[int]) -> tuple[Array, list[tuple[int, list[int]]]]:
    """The distinct sets of training cells, and for each target its own set and those it is tuned on."""
    cell = np.arange(plan.cells)
    known: dict[tuple[bool, ...], int] = {}

    def number(trains: Array) -> int:
        return known.setdefault(tuple(trains.tolist()), len(known))

    splits = []
    for target in targets:
        own = plan.fold_of(cell) != target
        part = plan.fold_of(cell) if target == ALL_ROWS else cell
        splits.append((number(own), [number(own & (part != left)) for left in np.unique(part[own])]))
    return np.array(list(known)), splits


def _grid(plan: Plan, groups: dict[int, Moments], sets: Array) -> Grid:
    def problems(trains: Array) -> Problems:
        return Problems.stack([_candidates(plan, *group, own) for group in groups.items() for own in trains])

    anchors = problems(np.ones((1, plan.cells), bool))
    anchor_of = np.repeat(np.arange(len(anchors)).reshape(len(groups), -1), len(sets), axis=0).ravel()
    return Grid(anchors, (len(groups), len(plan.lambdas), len(plan.shifts)), problems(sets), anchor_of)


def _candidates(plan: Plan, group: int, sums: Moments, trains: Array) -> Problems:
    (penalty, shift), mass = plan.candidates.T, sums.mass.sum()
    if plan.objective == "paper":
        scale, spread = 1.0, plan.units**-2.0
    else:
        scale, spread = sums.contrast / mass or 1.0, sums.x_squared / mass - (sums.x / mass) ** 2
        # A column that is constant in this group gets coefficient 0 from any positive penalty.
        spread = np.where(spread > 1e-10 * (1 + sums.x_squared / mass), spread, 1.0)
    spread = np.concatenate([[0.0], spread[1:]])
    each = np.ones(len(shift))
    return Problems(
        group=np.full(len(shift), group),
        trains=np.tile(trains, (len(shift), 1)),
        mass=each * (sums.mass @ trains),
        scale=each * scale,
        shift=shift,
        penalty=np.outer(penalty * (1 + 2 * shift), spread),
    )


def _gain_sums(cells: Cells, group: Array, scored: Array, coef: Array) -> Array:
    """Σ Δ over the rows that each rule treats, in each of the cells that it is `scored` on."""
    sums, members = np.zeros(scored.shape), dict(positions(group))
    for (owner, cell), rows in cells.items():
        chosen = members[owner][scored[members[owner], cell]]
        if len(chosen):
            rules, contrast = coef[chosen], rows.u - rows.v
            for part in chunks(len(rows), len(chosen), rows.x):
                scores = rows.x[part].scores(rules)
                sums[chosen, cell] += np.greater_equal(scores, 0, out=scores) @ contrast[part]
    return sums
