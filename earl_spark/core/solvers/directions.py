"""Where the smooth solver steps next: L-BFGS around the latest Hessian, for many objectives at once.

With a lasso penalty a step stays in one orthant, where the penalty is linear, and a coefficient that would change
sign stops at exactly 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array

_REMEMBERED_STEPS = 10
_MAX_HOLDS = 3


def row_dots(left: Array, right: Array) -> Array:
    """(m,), from two (m, p)."""
    return np.einsum("mp,mp->m", left, right)


@dataclass(frozen=True)
class Direction(Columns):
    """All are (m, p). `gradient` is that within the `orthant`, whose signs are 0 where any sign will do."""

    step: Array
    gradient: Array
    orthant: Array

    @property
    def promise(self) -> Array:
        """(m,): the fall that the whole step would bring if the objective were linear."""
        return -row_dots(self.step, self.gradient)

    def move(self, coef: Array, lengths: Array) -> Array:
        """Where steps of these lengths (m,) lead, within the orthant."""
        moved = coef + lengths[:, None] * self.step
        return np.where(moved * self.orthant < 0, 0.0, moved)


@dataclass(frozen=True)
class _Pair(Columns):
    """A `step` and the `change` of the gradient over it, both (m, p). `rho` (m, 1) is 1 / their product, or 0."""

    step: Array
    change: Array
    rho: Array

    def within(self, free: Array) -> _Pair:
        """A step that moved a coefficient which is now held says nothing exact about the others."""
        moved_a_held_one = (self.step * ~free).any(axis=1, keepdims=True)
        return _Pair(self.step * free, self.change * free, self.rho * ~moved_a_held_one)


class History:
    """The latest steps of each of m objectives. A pair whose ρ is 0 has no effect."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._pairs: list[_Pair] = []

    def remember(self, indices: Array, step: Array, change: Array) -> None:
        pair = _Pair(np.zeros(self._shape), np.zeros(self._shape), np.zeros((self._shape[0], 1)))
        curvature = row_dots(step, change)
        pair.step[indices] = step
        pair.change[indices] = change
        pair.rho[indices, 0] = np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 1e-200)
        self._pairs = [*self._pairs, pair][-_REMEMBERED_STEPS:]

    def forget(self, indices: Array) -> None:
        for pair in self._pairs:
            pair.rho[indices] = 0
        self._pairs = [pair for pair in self._pairs if pair.rho.any()]

    def direction(self, indices: Array, inverse: Array, coef: Array, gradient: Array, lasso: Array) -> Direction:
        """For the objectives at `indices`. The other arguments have a row for each of those."""
        pairs = [pair[indices] for pair in self._pairs]
        if lasso.any():
            return _lasso_direction(pairs, inverse, coef, gradient, lasso)
        return Direction(-_solve(pairs, inverse, gradient), gradient, np.zeros_like(lasso))


def _lasso_direction(pairs: list[_Pair], inverse: Array, coef: Array, gradient: Array, lasso: Array) -> Direction:
    at_zero = coef == 0
    shrunk = np.sign(gradient) * np.maximum(np.abs(gradient) - lasso, 0)
    steepest = np.where(at_zero, shrunk, gradient + lasso * np.sign(coef))
    orthant = np.where(at_zero, -np.sign(steepest), np.sign(coef)) * (lasso > 0)
    free = (orthant != 0) | (lasso == 0)
    hessian = np.linalg.inv(inverse) if inverse.ndim == 3 else None
    # A coefficient at 0 that the others would push the wrong way is held there, and the step is solved again.
    for _ in range(_MAX_HOLDS):
        if hessian is not None:
            both_free = free[:, None] & free[:, :, None]
            inverse = np.linalg.inv(np.where(both_free, hessian, np.eye(coef.shape[1])))
        step = -_solve([pair.within(free) for pair in pairs], inverse, steepest * free)
        wrong_way = at_zero & (step * orthant < 0)
        free &= ~wrong_way
        if not wrong_way.any():
            break
    return Direction(step * free, steepest, orthant)


def _solve(pairs: list[_Pair], inverse: Array, gradient: Array) -> Array:
    """The two-loop recursion: the inverse Hessians, corrected by the pairs, times the gradients (m, p)."""
    alphas: list[Array] = []
    for pair in reversed(pairs):
        alpha = pair.rho * (pair.step * gradient).sum(axis=1, keepdims=True)
        gradient = gradient - alpha * pair.change
        alphas.insert(0, alpha)
    solved = inverse * gradient if inverse.ndim == 2 else np.einsum("mij,mj->mi", inverse, gradient)
    for pair, alpha in zip(pairs, alphas, strict=True):
        beta = pair.rho * (pair.change * solved).sum(axis=1, keepdims=True)
        solved += pair.step * (alpha - beta)
    return solved
