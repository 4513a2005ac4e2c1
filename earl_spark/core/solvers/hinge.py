"""The exact hinge solver, for rows in memory.

The risk is a sum of terms costᵢ·max(1 − signᵢ·xᵢ·β, 0), at most two for a row. Only terms near their corner
shape the optimum. The others are merged into two, one for each side, which by Jensen's inequality gives a
lower bound on the risk. An interior-point method solves this small problem, and when the true risk at
its solution meets the bound, the solution is optimal for all rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp
from scipy.linalg import lapack

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design

# The largest accepted gap between the objective and its lower bound, relative to the objective.
GAP = 1e-9
_MAX_STEPS = 120
_NEAR_ZERO = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
# With every row on the right side the optimum is 0, so smaller objectives count as this share of the costs.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Terms(Columns):
    x: Design
    sign: Array
    cost: Array

    def shortfall(self, coef: Array) -> Array:
        return 1 - self.sign * self.x.scores(coef)


@dataclass(frozen=True)
class Penalty:
    """Σ ridge·β² + lasso·|β|."""

    ridge: Array
    lasso: Array

    def __call__(self, coef: Array) -> float:
        return float(self.ridge @ coef**2 + (self.lasso * np.abs(coef)).sum())


def solve_hinge(
    x: Design, u: Array, v: Array, penalty: Penalty, start: Array | None = None
) -> tuple[Array, float, bool]:
    """Minimizes Σ[u·max(1 − x·β, 0) + v·max(1 + x·β, 0)] + penalty(β): (β, objective, converged)."""
    cost, count = np.concatenate([u, v]), len(u)
    terms, floor = np.count_nonzero(cost), _NEGLIGIBLE * cost.sum()
    if not terms:
        return np.zeros(x.width), 0.0, True

    def shortfall(coef: Array) -> Array:
        scores = x.scores(coef)
        return np.concatenate([1 - scores, 1 + scores])

    # A fit on other folds moves scores by about √(p/n), which takes about √(np) terms past their corner.
    size = int(2.5 * np.sqrt(terms * x.width)) + 4 * x.width
    if start is None:
        start, size = _rough_start(x, u, v, penalty, size), 4 * size
    coef, short, best = start, shortfall(start), np.inf
    near = np.zeros(len(cost), bool)
    while True:
        distance = np.where(cost > 0, np.abs(short), np.inf)
        near[np.argpartition(distance, size)[:size] if 2 * size < terms else cost > 0] = True
        chosen = np.flatnonzero(near)
        kept = Terms(x[chosen % count], np.where(chosen < count, 1.0, -1.0), cost[chosen])
        merged = [np.where(side & ~near, cost, 0) for side in (short > 0, short <= 0)]
        lumps = [lump(x, x.totals(part[:count] - part[count:]), part.sum()) for part in merged if part.any()]
        trial, bound = interior_point(Terms.stack([kept, *lumps]), penalty, coef)
        trial_short = shortfall(trial)
        objective = float(cost @ np.maximum(trial_short, 0) + penalty(trial))
        converged = objective - bound <= 10 * GAP * max(objective, floor)
        if converged or len(chosen) == terms:
            return trial, objective, converged
        best = min(best, float(cost @ np.maximum(short, 0) + penalty(coef)))
        if objective < best:
            coef, short = trial, trial_short
        size *= 2


def _rough_start(x: Design, u: Array, v: Array, penalty: Penalty, size: int) -> Array:
    """The solution on evenly spaced rows, which tells where the corners are."""
    stride = len(u) // (8 * size)
    if stride < 2:
        return np.zeros(x.width)
    return solve_hinge(x[::stride], stride * u[::stride], stride * v[::stride], penalty)[0]


def lump(like: Design, total: Array, cost: float) -> Terms:
    """One term in place of several, given their Σ cost·sign·x and Σ cost."""
    return Terms(_stored_like(like, total[None] / cost), np.ones(1), np.array([cost]))


def _stored_like(like: Design, x: Array) -> Design:
    split = like.dense.shape[1]
    return Design(x[:, :split], None if like.sparse is None else sp.csr_matrix(x[:, split:]))


def interior_point(terms: Terms, penalty: Penalty, start: Array) -> tuple[Array, float]:
    """The optimum for these terms, and a lower bound on its objective."""
    held = np.flatnonzero(penalty.lasso)
    if not len(held):
        return _mehrotra(terms, terms.shortfall(start), penalty.ridge, start)
    # |β| = max(β, 0) + max(−β, 0): two more terms, with their corners at 0.
    axes = _stored_like(terms.x, np.eye(len(start))[held])
    both = Terms.stack([terms, *(Terms(axes, np.full(len(held), sign), penalty.lasso[held]) for sign in (1.0, -1.0))])
    short = both.shortfall(start) - (np.arange(len(both)) >= len(terms))
    coef, bound = _mehrotra(both, short, penalty.ridge, start)
    # The path stays off the corners, so a coefficient that belongs at 0 ends just beside it.
    for near in _NEAR_ZERO:
        snapped = np.where((np.abs(coef) < near) & (penalty.lasso > 0), 0.0, coef)
        before, after = (terms.cost @ np.maximum(terms.shortfall(at), 0) + penalty(at) for at in (coef, snapped))
        if after <= before * (1 + 5 * GAP):
            return snapped, bound
    return coef, bound


def _mehrotra(terms: Terms, short: Array, penalty: Array, start: Array) -> tuple[Array, float]:
    """Mehrotra's predictor-corrector method, from the shortfalls at `start`: (β, a lower bound on the optimum).

    The problem is to minimize cost·ξ + Σ penalty·β² with ξ ≥ 0 and σ = ξ − shortfall(β) ≥ 0. The multipliers
    of σ and ξ are cost·α and cost·(1 − α). Written so, a term counts in the barrier by its cost, and
    costs many orders of magnitude apart do no harm.
    """
    x, sign, cost = terms.x, terms.sign, terms.cost
    mass, coef = cost.sum(), start.copy()
    margin = np.hypot(short, 2 * (cost @ np.abs(short) / mass) + 1e-3)
    slack = np.stack([margin - short, margin + short]) / 2
    dual = slack[::-1] / margin
    signed, best, bound, lowest = sign * cost, coef, -np.inf, np.inf
    for _ in range(_MAX_STEPS):
        residual = 2 * penalty * coef - x.totals(signed * dual[0])
        ridge, product = penalty @ coef**2, slack * dual
        objective = cost @ np.maximum(short, 0) + ridge
        if objective < lowest:
            best, lowest = coef, objective
        # The Lagrangian bounds the optimum once it is stationary in β; what is left of that is charged to it.
        bound = max(bound, cost @ (dual[0] * short) + ridge - np.abs(residual) @ (1 + np.abs(coef)))
        barrier = (product @ cost).sum()
        goal = GAP * max(lowest, _NEGLIGIBLE * mass)
        if lowest - bound <= goal or barrier <= 1e-6 * goal:
            break
        inverse = 1 / (slack / dual).sum(axis=0)
        factor = _factor(x.gram(cost * inverse), penalty)
        target = -product
        for corrector in (False, True):
            scaled = target / dual
            push = scaled[0] - scaled[1]
            move = lapack.dpotrs(factor, x.totals(signed * inverse * push) - residual)[0]
            gain = sign * x.scores(move)
            dual_move = np.multiply.outer((1.0, -1.0), inverse * (push - gain))
            slack_move = scaled - slack / dual * dual_move
            worst = -min((slack_move / slack).min(), (dual_move / dual).min())
            length = 1 / max(worst / (0.995 if corrector else 1), 1)
            if not corrector:
                after = (((slack + length * slack_move) * (dual + length * dual_move)) @ cost).sum()
                target = (after / barrier) ** 3 * barrier / (2 * mass) - product - slack_move * dual_move
        coef, short = coef + length * move, short - length * gain
        slack, dual = slack + length * slack_move, dual + length * dual_move
    return best, float(bound)


def _factor(gram: Array, penalty: Array) -> Array:
    """The Cholesky factor of the Newton system, with just enough on the diagonal to have one."""
    diagonal = gram.diagonal() + 2 * penalty
    diagonal = diagonal + 1e-30 * diagonal.max()
    for jitter in 10.0 ** np.arange(-15, 1):
        np.fill_diagonal(gram, diagonal * (1 + jitter))
        factor, failed = lapack.dpotrf(gram)
        if not failed:
            break
    return factor
