"""Chooses λ and s by cross-validated value, and fits the chosen rule exactly.

The delivered rule is tuned and fitted on all folds. For the held-out value the whole procedure, tuning
included, is repeated without each fold in turn. These runs share most of their training sets, so each
set is fitted once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from earl_spark.core.blocks import add, positions
from earl_spark.core.design import Array
from earl_spark.core.policy import relevance
from earl_spark.core.solvers.losses import SMOOTH_LOSSES
from earl_spark.core.solvers.newton import minimize
from earl_spark.core.solvers.paths import Grid, hinge_paths, smooth_paths
from earl_spark.core.solvers.risk import Cells, Curvature, Passes, Problems, chunks
from earl_spark.core.solvers.summed_hinge import summed_hinge

ALL_ROWS = -1
DEFAULT_LAMBDAS = {
    "paper": tuple(2.0**power for power in range(-5, 6)),
    # From no visible shrinkage to a rule that is nearly the same for everyone.
    "centered": tuple(2.0 ** (1.5 * power) for power in range(-8, 3)),
    # A lasso penalty goes from keeping every term to keeping none over a shorter range.
    "lasso": tuple(2.0 ** (0.75 * power) for power in range(-12, -1)),
}
DEFAULT_SHIFTS = (0.0, 0.5, 8.0)
# Candidates whose values differ by less than this share of mean|Δ| are tied, and the larger λ wins.
_TIE = 1e-9
# Past this many rows, one Newton step from the fit on all rows is as good as a refit for ranking candidates.
_MANY_ROWS = 250_000
# A smoothed decision goes from no to yes over this many deviations of the score, times rows^(−1/5).
_RAMP = 3.0


def cell_count(folds: int) -> int:
    """Rows are dealt into this many cells. Two folds are halved again, to leave room for tuning."""
    return folds if folds > 2 else 4


@dataclass(frozen=True)
class Plan:
    """`lambdas` fall from large to small. `units` is one unit of each design column, in the column's own.

    The last `kernel_terms` columns are a kernel's features, whose plain squared norm is the penalty. An `adaptive`
    plan adds learned penalties, and compares candidates by a smoothed value, which is far less noisy.
    """

    loss: str
    objective: str
    lambdas: tuple[float, ...]
    shifts: tuple[float, ...]
    folds: int
    units: Array
    l1_ratio: float = 0.0
    kernel_terms: int = 0
    adaptive: bool = False

    @property
    def learns_penalties(self) -> bool:
        plain = self.loss != "hinge" and not self.l1_ratio and not self.kernel_terms
        return self.adaptive and plain and 1 < len(self.units) <= relevance.MAX_TERMS

    @property
    def cells(self) -> int:
        return cell_count(self.folds)

    def fold_of(self, cell: Array) -> Array:
        return cell * self.folds // self.cells

    @property
    def targets(self) -> range:
        return range(ALL_ROWS, self.folds)

    def trains(self, target: int) -> Array:
        """Marks the cells outside the fold `target`."""
        return self.fold_of(np.arange(self.cells)) != target

    @property
    def candidates(self) -> Array:
        return np.array([(penalty, shift) for penalty in self.lambdas for shift in self.shifts])


class Moments(NamedTuple):
    """Weighted sums over a group's rows. `mass` and `regression` are by cell, and `contrast` is the sum of |Δ|."""

    rows: int
    mass: Array
    contrast: float
    x: Array
    x_squared: Array
    regression: dict[int, Array]

    @property
    def spread(self) -> Array:
        """Each column's variance. A constant one gets 1, and so coefficient 0 from any positive penalty."""
        square = self.x_squared / self.mass.sum()
        variance = square - (self.x / self.mass.sum()) ** 2
        return np.where(variance > 1e-10 * (1 + square), variance, 1.0)


@dataclass(frozen=True)
class Tuning:
    """Each candidate's penalized risk and cross-validated gain over treating nobody.

    A candidate is λ, s and, with a kernel, its parameter.
    """

    candidates: Array
    risks: Array
    gains: Array
    choice: int


@dataclass(frozen=True)
class Fit:
    """A rule. One that is an average has `parts`, and no objective or tuning of its own."""

    coef: Array
    converged: bool = True
    objective: float | None = None
    tuning: Tuning | None = None
    parts: tuple[Fit, ...] = ()


Fits = dict[tuple[int, int], Fit]
"""By group, and by the fold left out."""


def moments(cells: Cells, plan: Plan) -> dict[int, Moments]:
    found: dict[int, Moments] = {}
    for (group, cell), rows in cells.items():
        own = Moments(
            len(rows),
            np.eye(plan.cells)[cell] * rows.weight.sum(),
            np.abs(rows.u - rows.v).sum(),
            rows.x.totals(rows.weight),
            rows.x.squared().totals(rows.weight),
            {cell: relevance.regression_sums(rows)} if plan.learns_penalties else {},
        )
        found[group] = add(found.get(group), own)
    return found


def tune(rows: Passes, plan: Plan, targets: Sequence[int], groups: dict[int, Moments] | None = None) -> Fits:
    """A fit for each group and target. A target is the fold left out, or ALL_ROWS. Known `groups` save a pass."""
    groups = groups or rows.total(partial(moments, plan=plan))
    sets, splits = _training_sets(plan, targets)
    grid = _grid(plan, groups, sets)
    if plan.loss == "hinge":
        paths, inverse = hinge_paths(rows.guide, grid), None
    else:
        tolerance = 1e-5 if min(group.rows for group in groups.values()) > _MANY_ROWS else 1e-10
        paths, inverse = smooth_paths(rows, SMOOTH_LOSSES[plan.loss], grid, tolerance)
    index = np.arange(len(paths)).reshape(len(groups), len(sets), -1)
    scored = ~grid.problems.trains
    coef = _on_ramp(paths.coef, list(groups.values())) if plan.adaptive else paths.coef
    sums = rows.total(partial(_gain_sums, group=grid.problems.group, scored=scored, coef=coef, smooth=plan.adaptive))

    picks, gains = [], []
    for place, group in enumerate(groups.values()):
        for own, inner in splits:
            gain = np.einsum("smk,sk->m", sums[index[place, inner]], sets[own] & ~sets[inner])
            gains.append(gain / max(group.mass @ sets[own], 1e-300))
            good = gain >= gain.max() - _TIE * group.contrast
            picks.append(index[place, own, np.argmax(good)])
    chosen = np.array(picks)
    problems, exact = grid.problems[chosen], paths[chosen]
    if inverse is not None:
        kind: Curvature = "full" if inverse.ndim == 3 else "diagonal"
        loss, near = SMOOTH_LOSSES[plan.loss], inverse[grid.anchor_of[chosen]]
        exact = minimize(rows.total, loss, problems, exact.coef, curvature=kind, inverse=near)[0]
    elif rows.summed is not None:
        exact = summed_hinge(rows.summed, rows.guide, problems, exact.coef)

    fits, width = {}, index.shape[2]
    for place, key in enumerate((group, target) for group in groups for target in targets):
        choice = int(chosen[place] % width)
        converged = exact.converged[place] and paths.converged[index[place // len(targets)]].all()
        tuning = Tuning(plan.candidates, paths.objective[chosen[place] - choice :][:width], gains[place], choice)
        fits[key] = Fit(exact.coef[place], bool(converged), float(exact.objective[place]), tuning)
    return fits


def _training_sets(plan: Plan, targets: Sequence[int]) -> tuple[Array, list[tuple[int, list[int]]]]:
    """The distinct sets of training cells, and for each target its own set and those it is tuned on."""
    cell = np.arange(plan.cells)
    known: dict[tuple[bool, ...], int] = {}

    def number(trains: Array) -> int:
        return known.setdefault(tuple(trains.tolist()), len(known))

    splits = []
    for target in targets:
        own = plan.trains(target)
        part = plan.fold_of(cell) if target == ALL_ROWS else cell
        splits.append((number(own), [number(own & (part != left)) for left in np.unique(part[own])]))
    return np.array(list(known)), splits


def _grid(plan: Plan, groups: dict[int, Moments], sets: Array) -> Grid:
    def problems(trains: Array) -> Problems:
        found = Problems.stack([candidate_problems(plan, *group, own) for group in groups.items() for own in trains])
        if not plan.learns_penalties:
            return found
        # Each training set learns its own, so that no left-out row has a say in them.
        learned = np.concatenate([_learned(sums, trains) for sums in groups.values()]).repeat(
            len(plan.candidates), axis=0
        )
        size = relevance.CURVATURES[plan.loss] / 2 * (1 + 2 * found.shift)
        return replace(found, penalty=found.penalty + size[:, None] * learned)

    anchors = problems(np.ones((1, plan.cells), bool))
    anchor_of = np.repeat(np.arange(len(anchors)).reshape(len(groups), -1), len(sets), axis=0).ravel()
    return Grid(anchors, (len(groups), len(plan.lambdas), len(plan.shifts)), problems(sets), anchor_of)


def _learned(sums: Moments, trains: Array) -> Array:
    regression = np.tensordot(trains[:, list(sums.regression)], np.stack(list(sums.regression.values())), 1)
    return relevance.learned_penalties(regression, sums.rows * (trains @ sums.mass) / sums.mass.sum(), sums.spread)


def candidate_problems(plan: Plan, group: int, sums: Moments, trains: Array) -> Problems:
    (penalty, shift), mass = plan.candidates.T, sums.mass.sum()
    if plan.objective == "paper":
        scale, spread = 1.0, plan.units**-2.0
    else:
        scale, spread = sums.contrast / mass or 1.0, sums.spread
    spread = np.concatenate([[0.0], spread[1 : len(spread) - plan.kernel_terms], np.ones(plan.kernel_terms)])
    each = np.ones(len(shift))
    return Problems(
        group=np.full(len(shift), group),
        trains=np.tile(trains, (len(shift), 1)),
        mass=each * np.maximum(sums.mass @ trains, 1e-300),
        scale=each * scale,
        shift=shift,
        # A shift adds curvature but no slope at 0, so only the ridge grows with it.
        penalty=np.outer(penalty * (1 - plan.l1_ratio) * (1 + 2 * shift), spread),
        lasso=np.outer(penalty * plan.l1_ratio, np.sqrt(spread) if plan.l1_ratio else 0),
    )


def _on_ramp(coef: Array, groups: list[Moments]) -> Array:
    """The same rules, scaled so that a score from −1/2 to 1/2 is a close call."""
    parts = []
    for own, sums in zip(np.split(coef, len(groups)), groups, strict=True):
        deviation = np.sqrt(own[:, 1:] ** 2 @ sums.spread[1:]) + 1e-12
        parts.append(own / (_RAMP * sums.rows**-0.2 * deviation[:, None]))
    return np.concatenate(parts)


def _gain_sums(cells: Cells, group: Array, scored: Array, coef: Array, smooth: bool) -> Array:
    """Σ Δ over the rows that each rule treats, in each of the cells that it is `scored` on."""
    sums, members = np.zeros(scored.shape), dict(positions(group))
    for (owner, cell), rows in cells.items():
        chosen = members[owner][scored[members[owner], cell]]
        if len(chosen):
            rules, contrast = coef[chosen], rows.u - rows.v
            for part in chunks(len(rows), len(chosen), rows.x):
                scores = rows.x[part].scores(rules)
                treats = np.clip(scores + 0.5, 0, 1, out=scores) if smooth else np.greater_equal(scores, 0, out=scores)
                sums[chosen, cell] += treats @ contrast[part]
    return sums
