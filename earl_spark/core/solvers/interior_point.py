"""Minimizes a penalized sum of a few thousand hinges exactly, by Mehrotra's predictor-corrector method.

The task is to minimize cost·ξ + Σ ridge·β² with ξ ≥ 0 and σ = ξ − shortfall(β) ≥ 0. The multipliers of σ and ξ are
cost·α and cost·(1 − α). Written so, a hinge counts in the barrier by its cost, and costs that are many orders of
magnitude apart do no harm.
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
# With every row on the right side the optimum is 0, so smaller objectives count as this share of the costs.
NEGLIGIBLE = 1e-6
_MAX_STEPS = 120
_NEAR_ZERO = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
# A step goes this share of the way to the nearest bound.
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class Hinges(Columns):
    """The functions costᵢ·max(1 − signᵢ·xᵢ·β, 0). A row has up to two, one of each sign."""

    x: Design
    sign: Array
    cost: Array

    @staticmethod
    def merged(like: Design, total: Array, cost: float) -> Hinges:
        """One hinge in place of several, given their Σ cost·sign·x (p,) and Σ cost. It is never above their sum."""
        return Hinges(_stored_like(like, total[None] / cost), np.ones(1), np.array([cost]))

    def shortfall(self, coef: Array) -> Array:
        return 1 - self.sign * self.x.scores(coef)

    def risk(self, coef: Array) -> float:
        return float(self.cost @ np.maximum(self.shortfall(coef), 0))


@dataclass(frozen=True)
class Penalty:
    """Σ ridge·β² + lasso·|β|, for one rule."""

    ridge: Array
    lasso: Array

    def __call__(self, coef: Array) -> float:
        return float(self.ridge @ coef**2 + (self.lasso * np.abs(coef)).sum())


def interior_point(hinges: Hinges, penalty: Penalty, start: Array) -> tuple[Array, float]:
    """The optimum (p,), and a lower bound on its objective."""
    lassoed = np.flatnonzero(penalty.lasso)
    if not len(lassoed):
        return _mehrotra(hinges, hinges.shortfall(start), penalty.ridge, start)
    # |β| = max(β, 0) + max(−β, 0): two more hinges for each coefficient, with their corners at 0 instead of 1.
    axes = _stored_like(hinges.x, np.eye(len(start))[lassoed])
    lasso_hinges = [Hinges(axes, np.full(len(lassoed), sign), penalty.lasso[lassoed]) for sign in (1.0, -1.0)]
    all_hinges = Hinges.stack([hinges, *lasso_hinges])
    shortfall = all_hinges.shortfall(start)
    shortfall[len(hinges) :] -= 1
    coef, bound = _mehrotra(all_hinges, shortfall, penalty.ridge, start)
    return _snapped_to_zero(coef, hinges, penalty), bound


def _snapped_to_zero(coef: Array, hinges: Hinges, penalty: Penalty) -> Array:
    """The path stays off the corners, so a coefficient that belongs at 0 ends just beside it."""
    objective = hinges.risk(coef) + penalty(coef)
    for near in _NEAR_ZERO:
        snapped = np.where((np.abs(coef) < near) & (penalty.lasso > 0), 0.0, coef)
        if hinges.risk(snapped) + penalty(snapped) <= objective * (1 + 5 * GAP):
            return snapped
    return coef


def _stored_like(like: Design, x: Array) -> Design:
    sparse = None if like.sparse is None else sp.csr_matrix(x[:, like.dense_width :])
    return Design(x[:, : like.dense_width], sparse)


@dataclass(frozen=True)
class _Point:
    """A point on the way, or a move from one. `slack` (2, n) holds σ and ξ, and `dual` (2, n) holds α and 1 − α."""

    coef: Array
    shortfall: Array
    slack: Array
    dual: Array

    def moved(self, move: _Point, length: float) -> _Point:
        return _Point(
            coef=self.coef + length * move.coef,
            shortfall=self.shortfall + length * move.shortfall,
            slack=self.slack + length * move.slack,
            dual=self.dual + length * move.dual,
        )

    def longest_step(self, move: _Point, share: float) -> float:
        """At most 1, and at most this `share` of the way to where a slack or a multiplier reaches 0."""
        fastest_fall = -min((move.slack / self.slack).min(), (move.dual / self.dual).min())
        return 1 / max(fastest_fall / share, 1)

    def barrier(self, cost: Array) -> float:
        return ((self.slack * self.dual) @ cost).sum()


def _mehrotra(hinges: Hinges, shortfall: Array, ridge: Array, start: Array) -> tuple[Array, float]:
    """From the hinges' `shortfall` (n,) at `start`: the best coefficients, and a lower bound on the optimum."""
    cost = hinges.cost
    total_cost = cost.sum()
    margin = np.hypot(shortfall, 2 * (cost @ np.abs(shortfall) / total_cost) + 1e-3)
    slack = np.stack([margin - shortfall, margin + shortfall]) / 2
    point = _Point(start.copy(), shortfall, slack, dual=slack[::-1] / margin)
    best, lowest, bound = point.coef, np.inf, -np.inf
    for _ in range(_MAX_STEPS):
        penalty = ridge @ point.coef**2
        objective = cost @ np.maximum(point.shortfall, 0) + penalty
        if objective < lowest:
            best, lowest = point.coef, objective
        # The Lagrangian bounds the optimum once it is stationary in β; what is left of that is charged to it.
        residual = 2 * ridge * point.coef - hinges.x.totals(hinges.sign * cost * point.dual[0])
        lagrangian = cost @ (point.dual[0] * point.shortfall) + penalty
        bound = max(bound, lagrangian - np.abs(residual) @ (1 + np.abs(point.coef)))
        barrier = point.barrier(cost)
        goal = GAP * max(lowest, NEGLIGIBLE * total_cost)
        if lowest - bound <= goal or barrier <= 1e-6 * goal:
            break

        system = _NewtonSystem(hinges, ridge, point, residual)
        products = point.slack * point.dual
        predictor = system.solve(-products)
        predicted_barrier = point.moved(predictor, point.longest_step(predictor, share=1)).barrier(cost)
        centering = (predicted_barrier / barrier) ** 3 * barrier / (2 * total_cost)
        corrector = system.solve(centering - products - predictor.slack * predictor.dual)
        point = point.moved(corrector, point.longest_step(corrector, _TO_BOUNDARY))
    return best, float(bound)


class _NewtonSystem:
    """The equations for a move from one point, reduced to p unknowns and factored once for both of its moves."""

    def __init__(self, hinges: Hinges, ridge: Array, point: _Point, residual: Array) -> None:
        self.hinges = hinges
        self.point = point
        self.residual = residual
        self.stiffness = 1 / (point.slack / point.dual).sum(axis=0)
        self.factor = _cholesky(hinges.x.gram(hinges.cost * self.stiffness), ridge)

    def solve(self, product_change: Array) -> _Point:
        """The move that changes slack × dual by `product_change` (2, n), to first order."""
        hinges, point = self.hinges, self.point
        scaled = product_change / point.dual
        push = scaled[0] - scaled[1]
        right_side = hinges.x.totals(hinges.sign * hinges.cost * self.stiffness * push) - self.residual
        coef_move, _ = lapack.dpotrs(self.factor, right_side)
        margin_gain = hinges.sign * hinges.x.scores(coef_move)
        dual_move = np.multiply.outer((1.0, -1.0), self.stiffness * (push - margin_gain))
        slack_move = scaled - point.slack / point.dual * dual_move
        return _Point(coef_move, -margin_gain, slack_move, dual_move)


def _cholesky(gram: Array, ridge: Array) -> Array:
    """The factor of the penalized Gram matrix, with just enough on the diagonal to have one."""
    diagonal = gram.diagonal() + 2 * ridge
    diagonal = diagonal + 1e-30 * diagonal.max()
    for jitter in 10.0 ** np.arange(-15, 1):
        np.fill_diagonal(gram, diagonal * (1 + jitter))
        factor, failed = lapack.dpotrf(gram)
        if not failed:
            break
    return factor
