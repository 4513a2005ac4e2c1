"""Fits every candidate (λ, s) on several sets of training folds, each fit starting from a neighbour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.solvers.hinge import solve_hinge
from earl_spark.core.solvers.interior_point import Penalty
from earl_spark.core.solvers.losses import Loss
from earl_spark.core.solvers.newton import MAX_HESSIAN_ENTRIES, curvature_for, invert, minimize
from earl_spark.core.solvers.risk import Objectives, RiskSums, Solution, risk_sums
from earl_spark.core.solvers.rows import CostBlock, Passes, rows_of
from earl_spark.core.solvers.softmax import Curvature

# This many λ are solved side by side, from the solution at the λ before them.
_WAVE = 4
# The solver keeps some thirty numbers for each coefficient, so this holds a batch to about 120 MB.
_MAX_COEFFICIENTS = 500_000
# Full Hessians are worth up to this many batches, each with passes of its own.
_MAX_BATCHES = 6
# A lasso step inverts its Hessian anew, so full ones pay only where they are this many times smaller.
_LASSO_HESSIAN_COST = 8
_ROUGH_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Paths:
    """Objectives to solve, and for each the index of the *anchor* that it starts from.

    An anchor has the same fit key, λ and s, and all the folds. `anchors` runs through fit keys, then λ from large to
    small, then s, and `anchor_shape` gives those three sizes.
    """

    objectives: Objectives
    anchor_of: Array
    anchors: Objectives
    anchor_shape: tuple[int, int, int]


def solve_smooth_paths(rows: Passes, loss: Loss, paths: Paths, tolerance: float) -> tuple[Solution, Array]:
    """Also returns the anchors' inverse Hessians. Those, and the first guesses, come from the rows in memory."""
    count, width = paths.objectives.ridge.shape
    rough_anchors = _posed_on(rows.in_memory, paths.anchors)
    if paths.anchors.lasso.any():
        curvature = curvature_for(count * _LASSO_HESSIAN_COST, width)
    else:
        curvature = curvature_for(max(len(paths.anchors), count // _MAX_BATCHES), width)
    start = _walk_down_lambdas(rows.in_memory, loss, rough_anchors, paths.anchor_shape, curvature)
    inverse = invert(risk_sums(rows.in_memory, loss, rough_anchors, start, curvature), rough_anchors)
    anchored = minimize(
        rows.total,
        loss,
        paths.anchors,
        start,
        curvature=curvature,
        inverse=inverse,
        tolerance=max(tolerance, _ROUGH_TOLERANCE),
    )

    solutions = []
    batches = ceil(max(count * width / _MAX_COEFFICIENTS, count * inverse[0].size / MAX_HESSIAN_ENTRIES))
    for batch in np.array_split(np.arange(count), batches):
        anchor = paths.anchor_of[batch]
        descent = minimize(
            rows.total,
            loss,
            paths.objectives[batch],
            anchored.last_point[anchor],
            curvature=curvature,
            inverse=inverse[anchor],
            # The anchors' sums are kept by fold, so the first step of every other fit needs no pass.
            start_sums=RiskSums(anchored.last_sums.risk[anchor], anchored.last_sums.gradient[anchor]),
            tolerance=tolerance,
        )
        solutions.append(descent.solution)
    return Solution.stack(solutions), inverse


def _walk_down_lambdas(
    block: CostBlock, loss: Loss, anchors: Objectives, shape: tuple[int, int, int], curvature: Curvature
) -> Array:
    """The anchors' rough coefficients, from large λ to small, each wave starting where the last ended."""
    coef = np.zeros(anchors.ridge.shape)
    indices = np.arange(len(anchors)).reshape(shape)
    for first in range(0, shape[1], _WAVE):
        wave = indices[:, first : first + _WAVE]
        if first:
            coef[wave] = coef[indices[:, [first - 1]]]
        wave = wave.ravel()
        descent = minimize(
            Passes(block).total, loss, anchors[wave], coef[wave], curvature=curvature, tolerance=_ROUGH_TOLERANCE
        )
        coef[wave] = descent.solution.coef
    return coef


def solve_hinge_paths(block: CostBlock, paths: Paths) -> Solution:
    """On the rows in memory. A fit starts from the latest one that is most like it."""
    objectives = _posed_on(block, paths.objectives)
    solution = Solution(np.zeros(objectives.ridge.shape), np.zeros(len(objectives)), np.zeros(len(objectives), bool))
    for fit_key, of_key in rows_by_value(objectives.fit_key):
        rows = rows_of(block, fit_key)
        start_by_shift: dict[float, Array] = {}
        for _, of_anchor in rows_by_value(paths.anchor_of[of_key]):
            # The fit with the most rows goes first, and is the start for the others.
            alike = of_key[of_anchor]
            alike = alike[np.argsort(-objectives.mass[alike], kind="stable")]
            largest = alike[0]
            shift = objectives.shift[largest]
            u, v = objectives.costs(largest, rows)
            for index in alike:
                share = objectives.trains[index][rows.tuning_fold] / objectives.mass[index]
                penalty = Penalty(objectives.ridge[index], objectives.lasso[index])
                fit = solve_hinge(rows.x, u * share, v * share, penalty, start_by_shift.get(shift))
                solution.coef[index] = fit.coef
                solution.objective[index] = fit.objective
                solution.converged[index] = fit.converged
                start_by_shift[shift] = solution.coef[largest]
    return solution


def _posed_on(block: CostBlock, objectives: Objectives) -> Objectives:
    """The same objectives, as means over the rows of this block."""
    fold_mass = np.zeros(objectives.trains.shape)
    for (fit_key, fold), rows in block.items():
        fold_mass[objectives.fit_key == fit_key, fold] = rows.sample_weight.sum()
    return replace(objectives, mass=np.maximum((fold_mass * objectives.trains).sum(axis=1), 1e-300))
