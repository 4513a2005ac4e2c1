"""Minimizes many smooth risks together, with one pass over the rows for each step.

Steps are L-BFGS steps around the latest Hessian. A good Hessian from a neighbouring problem or from a
sample therefore makes most passes cheap, and exact ones are summed only where progress is slow. A
rejected step is shortened in the next pass, so there is no inner line search to cost extra passes.

With a lasso penalty a step stays in one orthant, where the penalty is linear, and a coefficient that would
change sign stops at exactly 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.blocks import Columns, Total
from earl_spark.core.design import Array
from earl_spark.core.solvers.losses import Loss
from earl_spark.core.solvers.risk import Cells, Curvature, Problems, Sums, penalized, risk_sums

# A fit ends when the next step promises less than this share of the objective. That step is still taken.
EXACT = 1e-13
MAX_STEPS = 400
# Past this many Hessian entries in one batch (64 MB), only diagonals are kept.
MAX_HESSIAN_ENTRIES = 8_000_000
_MEMORY = 10
_MAX_HOLDS = 3
# Keeps the Hessian invertible when unpenalized columns are collinear.
_JITTER = 1e-12
# On separable rows the optimum is 0 and is never reached, so smaller objectives count as this.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Solution(Columns):
    """Coefficients, with what a neighbouring problem needs in order to start from them."""

    coef: Array
    objective: Array
    converged: Array
    inverse: Array


def curvature_for(count: int, width: int) -> Curvature:
    return "full" if count * width**2 <= MAX_HESSIAN_ENTRIES else "diagonal"


def invert(hessian: Array | None, problems: Problems) -> Array:
    """Inverts the penalized Hessians, full (m, p, p) or diagonal (m, p), given their sums."""
    assert hessian is not None
    full = hessian.ndim == 3
    diagonal = (np.einsum("mjj->mj", hessian) if full else hessian) / problems.mass[:, None]
    diagonal = diagonal + 2 * problems.penalty
    diagonal = np.maximum(diagonal, _JITTER * diagonal.max(axis=1, keepdims=True) + 1e-100)
    if not full:
        return 1 / diagonal
    unit = diagonal[:, :, None] ** -0.5 * diagonal[:, None, :] ** -0.5
    scaled = hessian * unit / problems.mass[:, None, None]
    np.einsum("mjj->mj", scaled)[:] = 1 + _JITTER
    return np.linalg.inv(scaled) * unit


def minimize(
    total: Total[Cells],
    loss: Loss,
    problems: Problems,
    start: Array,
    *,
    curvature: Curvature,
    inverse: Array | None = None,
    known: Sums | None = None,
    tolerance: float = EXACT,
) -> tuple[Solution, Array, Sums]:
    """Solves every problem from `start` (m, p), and also returns the last point summed and its sums.

    `inverse` is a guess at the inverse Hessians, and `known` holds the sums at `start`. Either saves work.
    """

    def evaluate(which: Array, at: Array, kind: Curvature) -> Sums:
        return total(partial(risk_sums, loss=loss, problems=problems[which], coef=at, curvature=kind))

    active, coef = np.arange(len(problems)), start.copy()
    if known is None or inverse is None:
        known = evaluate(active, coef, curvature if inverse is None else "none")
    inverse = invert(known.hessian, problems) if inverse is None else inverse.copy()
    last = Sums(known.risk.copy(), known.gradient.copy(), None)
    objective, gradient = penalized(known, problems, coef)
    floor = _NEGLIGIBLE * objective
    history = _History(*coef.shape)
    final, converged = coef.copy(), np.zeros(len(active), bool)
    length, promised = np.ones(len(active)), np.full(len(active), np.inf)

    for taken in range(MAX_STEPS):
        lasso = problems.lasso[active]
        step, steepest, orthant = _direction(history, active, inverse[active], coef[active], gradient[active], lasso)
        promise = -np.einsum("mp,mp->m", step, steepest)
        done = np.abs(promise) <= tolerance * np.maximum(objective, floor)[active]
        final[active] = _within(coef[active] + step * done[:, None], orthant)
        objective[active[done]] -= promise[done] / 2
        converged[active[done]] = True
        active, step, promise, orthant, lasso = (own[~done] for own in (active, step, promise, orthant, lasso))
        if not len(active):
            break
        # Hessians are dear, so in the first steps a few slow problems do not call for them.
        lagging = np.mean(promise > 0.05 * promised[active])
        slow = curvature == "full" and lagging > (0.5 if taken < 8 else 0)
        promised[active] = promise

        # Where a loss is nearly linear the Newton step is enormous, and would take many passes to cut back.
        reach = 10 * (1 + np.abs(coef[active]).max(axis=1)) / np.abs(step).max(axis=1)
        size = length[active] * np.minimum(reach, 1)
        trial = _within(coef[active] + size[:, None] * step, orthant)
        sums = evaluate(active, trial, "full" if slow else "none")
        reached, slope = penalized(sums, problems[active], trial)
        fall = objective[active] - reached
        # By convexity a step that still points downhill has descended, even if rounding hides the fall.
        onward = np.einsum("mp,mp->m", slope + lasso * orthant, trial - coef[active])
        accept = (fall >= 1e-4 * size * promise) | (onward <= 0)
        excess = np.maximum(size * promise - fall, 1e-300)
        length[active] = np.where(accept, 1, length[active] * np.clip(size * promise / (2 * excess), 0.1, 0.5))

        moved = active[accept]
        if slow:
            inverse[moved] = invert(sums.hessian, problems[active])[accept]
            history.forget(moved)
        else:
            history.remember(moved, trial[accept] - coef[moved], slope[accept] - gradient[moved])
        coef[moved], objective[moved], gradient[moved] = trial[accept], reached[accept], slope[accept]
        last.risk[moved], last.gradient[moved] = sums.risk[accept], sums.gradient[accept]
    final[active] = coef[active]
    return Solution(final, objective, converged, inverse), coef, last


def _direction(
    history: _History, which: Array, inverse: Array, coef: Array, gradient: Array, lasso: Array
) -> tuple[Array, Array, Array]:
    """The step, the gradient within its orthant, and the orthant's signs: 0 where any sign will do."""
    if not lasso.any():
        return -history.solve(which, inverse, gradient), gradient, np.zeros_like(lasso)
    shrunk = np.sign(gradient) * np.maximum(np.abs(gradient) - lasso, 0)
    steepest = np.where(coef == 0, shrunk, gradient + lasso * np.sign(coef))
    orthant = np.where(coef == 0, -np.sign(steepest), np.sign(coef)) * (lasso > 0)
    free = (orthant != 0) | (lasso == 0)
    hessian = np.linalg.inv(inverse) if inverse.ndim == 3 else None
    # A coefficient at 0 that the others would push the wrong way is held there, and the step is solved again.
    for _ in range(_MAX_HOLDS):
        if hessian is not None:
            inverse = np.linalg.inv(np.where(free[:, None] & free[:, :, None], hessian, np.eye(coef.shape[1])))
        step = -history.solve(which, inverse, steepest * free, free)
        wrong = (coef == 0) & (step * orthant < 0)
        free &= ~wrong
        if not wrong.any():
            break
    return step * free, steepest, orthant


def _within(coef: Array, orthant: Array) -> Array:
    return np.where(coef * orthant < 0, 0.0, coef)


class _History:
    """The latest steps and gradient changes of each problem. An unused slot has ρ = 0."""

    def __init__(self, count: int, width: int) -> None:
        self.shape = count, width
        self.pairs: list[tuple[Array, Array, Array]] = []

    def remember(self, which: Array, step: Array, change: Array) -> None:
        s, y, rho = np.zeros(self.shape), np.zeros(self.shape), np.zeros(self.shape[0])
        bend = np.einsum("mp,mp->m", step, change)
        s[which], y[which] = step, change
        rho[which] = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 1e-200)
        self.pairs = [*self.pairs[1 - _MEMORY :], (s, y, rho)]

    def forget(self, which: Array) -> None:
        for _, _, rho in self.pairs:
            rho[which] = 0
        self.pairs = [pair for pair in self.pairs if pair[2].any()]

    def solve(self, which: Array, inverse: Array, gradient: Array, free: Array | None = None) -> Array:
        """The two-loop recursion, for all the problems in `which` at once, in the `free` coefficients."""
        pairs = [(s[which], y[which], rho[which, None]) for s, y, rho in self.pairs]
        if free is not None:
            # A step that moved a coefficient which is now held says nothing exact about the others.
            pairs = [(s * free, y * free, rho * ~(s * ~free).any(axis=1, keepdims=True)) for s, y, rho in pairs]
        alphas = []
        for s, y, rho in reversed(pairs):
            alphas.append(rho * (s * gradient).sum(axis=1, keepdims=True))
            gradient = gradient - alphas[-1] * y
        step = inverse * gradient if inverse.ndim == 2 else np.einsum("mij,mj->mi", inverse, gradient)
        for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
            step += s * (alpha - rho * (y * step).sum(axis=1, keepdims=True))
        return step
