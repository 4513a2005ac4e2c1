"""Minimizes many smooth risks together, with one pass over the rows for each step.

Steps are L-BFGS steps around the latest Hessian. A good Hessian from a neighbouring objective or from a
sample therefore makes most passes cheap, and exact ones are summed only where progress is slow. A
rejected step is shortened in the next pass, so there is no inner line search to cost extra passes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.blocks import Total
from earl_spark.core.design import Array
from earl_spark.core.solvers.directions import Direction, History, row_dots
from earl_spark.core.solvers.losses import Loss
from earl_spark.core.solvers.risk import Objectives, RiskSums, Solution, penalized, risk_sums
from earl_spark.core.solvers.rows import CostBlock
from earl_spark.core.solvers.softmax import Curvature

# A fit ends when the next step promises less than this share of the objective. That step is still taken.
EXACT = 1e-13
MAX_STEPS = 400
# Past this many Hessian entries in one batch (64 MB), only diagonals are kept.
MAX_HESSIAN_ENTRIES = 8_000_000
# Keeps the Hessian invertible when unpenalized columns are collinear.
_JITTER = 1e-12
# On separable rows the optimum is 0 and is never reached, so smaller objectives count as this share of the first.
_NEGLIGIBLE = 1e-9
# An objective lags if a step still promises this share of what the step before did.
_LAGGING = 0.05
# Hessians are dear, so for this many steps they are summed only if most objectives lag.
_PATIENT_STEPS = 8
# Armijo's condition: a step must bring this share of its promise.
_ENOUGH_FALL = 1e-4
# Where a loss is nearly linear the Newton step is enormous, and would take many passes to cut back. So no step is
# longer than this many times the coefficients' size.
_LONGEST_STEP = 10


@dataclass(frozen=True)
class Descent:
    """The solution, and the last point (m, p) that was summed with its sums, from which a neighbour can start."""

    solution: Solution
    last_point: Array
    last_sums: RiskSums


def curvature_for(count: int, width: int) -> Curvature:
    """As much of `count` Hessians as there is room for."""
    return "full" if count * width**2 <= MAX_HESSIAN_ENTRIES else "diagonal"


def curvature_of(inverse: Array) -> Curvature:
    return "full" if inverse.ndim == 3 else "diagonal"


def invert(sums: RiskSums, objectives: Objectives) -> Array:
    """The inverses of the penalized Hessians, full (m, p, p) or diagonal (m, p) as the sums are."""
    hessian = sums.hessian
    assert hessian is not None
    is_full = hessian.ndim == 3
    diagonal = np.einsum("mjj->mj", hessian) if is_full else hessian
    diagonal = diagonal / objectives.mass[:, None] + 2 * objectives.ridge
    diagonal = np.maximum(diagonal, _JITTER * diagonal.max(axis=1, keepdims=True) + 1e-100)
    if not is_full:
        return 1 / diagonal
    # Scaled to a unit diagonal, which keeps columns of very different curvature from spoiling the inverse.
    scales = diagonal[:, :, None] ** -0.5 * diagonal[:, None, :] ** -0.5
    scaled = hessian * scales / objectives.mass[:, None, None]
    np.einsum("mjj->mj", scaled)[:] = 1 + _JITTER
    return np.linalg.inv(scaled) * scales


def minimize(
    total: Total[CostBlock],
    loss: Loss,
    objectives: Objectives,
    start: Array,
    *,
    curvature: Curvature,
    inverse: Array | None = None,
    start_sums: RiskSums | None = None,
    tolerance: float = EXACT,
) -> Descent:
    """Solves every objective from `start` (m, p).

    `inverse` is a guess at the inverse Hessians, which saves summing them. With it, `start_sums` save the first pass.
    """
    sums_at = partial(risk_sums, loss=loss)
    if start_sums is None or inverse is None:
        needed: Curvature = curvature if inverse is None else "none"
        start_sums = total(partial(sums_at, objectives=objectives, coef=start, curvature=needed))
    search = _Search(objectives, start, start_sums, invert(start_sums, objectives) if inverse is None else inverse)

    for steps_taken in range(MAX_STEPS):
        direction = search.finish_converged(tolerance)
        if not len(search.active):
            break
        lagging_share = search.note_progress(direction)
        renew_hessians = curvature == "full" and lagging_share > (0.5 if steps_taken < _PATIENT_STEPS else 0)
        lengths = search.step_lengths(direction)
        trial = direction.move(search.point[search.active], lengths)
        needed = "full" if renew_hessians else "none"
        sums = total(partial(sums_at, objectives=objectives[search.active], coef=trial, curvature=needed))
        search.judge(direction, lengths, trial, sums)
    return search.result()


class _Search:
    """The state of every objective between passes. `active` are the indices of those that have not converged."""

    def __init__(self, objectives: Objectives, start: Array, sums: RiskSums, inverse: Array) -> None:
        count = len(objectives)
        self.objectives = objectives
        self.active: Array = np.arange(count)
        self.point = start.copy()
        self.sums = RiskSums(sums.risk.copy(), sums.gradient.copy())
        self.value, self.gradient = penalized(sums, objectives, start)
        self.negligible_value = _NEGLIGIBLE * self.value
        self.inverse = inverse.copy()
        self.history = History(start.shape)
        self.shortening = np.ones(count)
        self.last_promise = np.full(count, np.inf)
        self.solved = start.copy()

    def finish_converged(self, tolerance: float) -> Direction:
        """Takes the last step of the objectives that are close enough, and returns the directions of the others."""
        active = self.active
        direction = self.history.direction(
            active, self.inverse[active], self.point[active], self.gradient[active], self.objectives.lasso[active]
        )
        promise = direction.promise
        done = np.abs(promise) <= tolerance * np.maximum(self.value, self.negligible_value)[active]
        self.solved[active[done]] = direction[done].move(self.point[active[done]], np.ones(done.sum()))
        self.value[active[done]] -= promise[done] / 2
        self.active = active[~done]
        return direction[~done]

    def note_progress(self, direction: Direction) -> float:
        """Returns the share of the active objectives that lag."""
        lagging = direction.promise > _LAGGING * self.last_promise[self.active]
        self.last_promise[self.active] = direction.promise
        return float(lagging.mean())

    def step_lengths(self, direction: Direction) -> Array:
        longest = _LONGEST_STEP * (1 + np.abs(self.point[self.active]).max(axis=1))
        return self.shortening[self.active] * np.minimum(longest / np.abs(direction.step).max(axis=1), 1)

    def judge(self, direction: Direction, lengths: Array, trial: Array, sums: RiskSums) -> None:
        """Moves to the trial points that are better, and shortens the next step of the others."""
        active = self.active
        objectives = self.objectives[active]
        value, gradient = penalized(sums, objectives, trial)
        fall = self.value[active] - value
        promised = lengths * direction.promise
        # By convexity a step that still points downhill has descended, even if rounding hides the fall.
        slope_at_trial = row_dots(gradient + objectives.lasso * direction.orthant, trial - self.point[active])
        accepted = (fall >= _ENOUGH_FALL * promised) | (slope_at_trial <= 0)
        # The lowest point of the parabola through what is known along the step.
        best_share = np.clip(promised / (2 * np.maximum(promised - fall, 1e-300)), 0.1, 0.5)
        self.shortening[active] = np.where(accepted, 1, self.shortening[active] * best_share)

        moved = active[accepted]
        if sums.hessian is None:
            self.history.remember(moved, trial[accepted] - self.point[moved], gradient[accepted] - self.gradient[moved])
        else:
            self.inverse[moved] = invert(sums, objectives)[accepted]
            self.history.forget(moved)
        self.point[moved] = trial[accepted]
        self.value[moved] = value[accepted]
        self.gradient[moved] = gradient[accepted]
        self.sums.risk[moved] = sums.risk[accepted]
        self.sums.gradient[moved] = sums.gradient[accepted]

    def result(self) -> Descent:
        converged = ~np.isin(np.arange(len(self.objectives)), self.active)
        coef = np.where(converged[:, None], self.solved, self.point)
        return Descent(Solution(coef, self.value, converged), self.point, self.sums)
