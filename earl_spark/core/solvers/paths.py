"""Fits every candidate (λ, s) on several sets of training folds, each fit starting from a neighbour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.solvers.hinge import Penalty, solve_hinge
from earl_spark.core.solvers.losses import Loss
from earl_spark.core.solvers.newton import MAX_HESSIAN_ENTRIES, Solution, curvature_for, invert, minimize
from earl_spark.core.solvers.risk import Cells, Curvature, Passes, Problems, Rows, Sums, risk_sums

# This many λ are solved side by side, from the solution at the λ before them.
_WAVE = 4
# The solver keeps some thirty numbers for each coefficient, so this holds a batch to about 120 MB.
_MAX_COEFFICIENTS = 500_000
# Full Hessians are worth up to this many batches, each with passes of its own.
_MAX_BATCHES = 6
_ROUGH = 1e-6


@dataclass(frozen=True)
class Grid:
    """Problems for some groups, and for each the *anchor* that it starts from.

    An anchor has the same group, λ and s, and all the folds. `anchors` runs through groups, then λ from
    large to small, then s: `shape` gives those three sizes.
    """

    anchors: Problems
    shape: tuple[int, int, int]
    problems: Problems
    anchor_of: Array


def smooth_paths(rows: Passes, loss: Loss, grid: Grid, tolerance: float) -> tuple[Solution, Array]:
    """Solves `grid.problems`, and also returns the anchors' inverse Hessians. The guide gives those, and starts."""
    total, guide = rows.total, rows.guide
    rough, width = with_mass(grid.anchors, guide), grid.anchors.penalty.shape[1]
    count = len(grid.problems)
    # A lasso step inverts its Hessian anew, which pays only where that is small.
    kind = curvature_for(count * 8 if rough.lasso.any() else max(len(rough), count // _MAX_BATCHES), width)
    start = _walk_path(guide, loss, grid, kind)
    inverse = invert(risk_sums(guide, loss, rough, start, kind).hessian, rough)
    _, point, sums = minimize(
        total, loss, grid.anchors, start, curvature=kind, inverse=inverse, tolerance=max(tolerance, _ROUGH)
    )
    # The anchors' sums are kept by fold, so the first step of every other fit needs no pass.
    parts, batches = [], max(count * width / _MAX_COEFFICIENTS, count * inverse[0].size / MAX_HESSIAN_ENTRIES)
    for which in np.array_split(np.arange(count), np.ceil(batches)):
        near = grid.anchor_of[which]
        known = Sums(sums.risk[near], sums.gradient[near], None)
        solve = partial(minimize, curvature=kind, inverse=inverse[near], known=known, tolerance=tolerance)
        solution = solve(total, loss, grid.problems[which], point[near])[0]
        parts.append(replace(solution, inverse=np.zeros((len(which), 0))))
    return Solution.stack(parts), inverse


def _walk_path(guide: Cells, loss: Loss, grid: Grid, kind: Curvature) -> Array:
    """The anchors' coefficients on the guide, from large λ to small, each wave starting where the last ended."""
    rough = with_mass(grid.anchors, guide)
    coef, index = np.zeros(rough.penalty.shape), np.arange(len(rough)).reshape(grid.shape)
    for first in range(0, grid.shape[1], _WAVE):
        wave = index[:, first : first + _WAVE]
        coef[wave] = coef[index[:, max(first - 1, 0), None]]
        which = wave.ravel()
        solve = partial(minimize, curvature=kind, tolerance=_ROUGH)
        coef[which] = solve(Passes(guide).total, loss, rough[which], coef[which])[0].coef
    return coef


def hinge_paths(cells: Cells, grid: Grid) -> Solution:
    """Solves `grid.problems` on the rows in memory. A fit starts from the latest one that is most like it."""
    problems = with_mass(grid.problems, cells)
    count, width = problems.penalty.shape
    coef, objective, converged = np.zeros((count, width)), np.zeros(count), np.zeros(count, bool)
    for group, members in positions(problems.group):
        rows = Rows.stack([part for (owner, _), part in cells.items() if owner == group])
        earlier: dict[float, Array] = {}
        for _, alike in positions(grid.anchor_of[members]):
            # The fit with the most rows goes first, and is the start for the others.
            alike = members[alike][np.argsort(-problems.mass[members[alike]], kind="stable")]
            shift = problems.shift[alike[0]]
            u, v = problems.costs(alike[0], rows)
            for index in alike:
                share = problems.trains[index][rows.fold] / problems.mass[index]
                penalty = Penalty(problems.penalty[index], problems.lasso[index])
                coef[index], objective[index], converged[index] = solve_hinge(
                    rows.x, u * share, v * share, penalty, earlier.get(shift)
                )
                earlier[shift] = coef[alike[0]]
    return Solution(coef, objective, converged, np.zeros((count, 0)))


def with_mass(problems: Problems, cells: Cells) -> Problems:
    """The same problems, posed on the rows in `cells`."""
    mass = np.zeros(problems.trains.shape)
    for (group, fold), rows in cells.items():
        mass[problems.group == group, fold] = rows.weight.sum()
    return replace(problems, mass=np.maximum((mass * problems.trains).sum(axis=1), 1e-300))
