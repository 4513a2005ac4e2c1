"""The logistic loss for several arms, with a linear score f_a for each: −Σ_a u_a·log softmax_a(f).

A rule's K·p coefficients run through the arms, and within each through the design's columns. The softmax is over the
arms that a row is allowed. Adding the same to every arm's score changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from earl_spark.core.design import Array, Design

Curvature = Literal["none", "diagonal", "full"]
"""How much of the Hessians to sum."""


@dataclass(frozen=True)
class Derivatives:
    """Of m rules' losses, summed over some rows: the `value` (m,), the `gradient`, and any `hessian` or its
    diagonal."""

    value: Array
    gradient: Array
    hessian: Array | None


def arm_scores(x: Design, coef: Array, arms: int) -> Array:
    """(m, K, n), from `coef` (m, K·p)."""
    return x.scores(coef.reshape(-1, x.width)).reshape(len(coef), arms, len(x))


def to_softmax(scores: Array, allowed: Array | None) -> Array:
    """Turns `scores` (m, K, n) into their softmax, in place. Returns the log of its denominator (m, n)."""
    if allowed is not None:
        scores += np.where(allowed.T, 0, -np.inf)
    highest = scores.max(axis=1)
    scores -= highest[:, None]
    np.exp(scores, out=scores)
    totals = scores.sum(axis=1)
    scores /= totals[:, None]
    return highest + np.log(totals)


def softmax_derivatives(x: Design, coef: Array, u: Array, allowed: Array | None, curvature: Curvature) -> Derivatives:
    """`u` and `allowed` are (n, K), and `u` is 0 where an arm is not allowed."""
    count, arms = len(coef), u.shape[1]
    row_costs = u.sum(axis=1)
    pull = x.totals(u.T).ravel()
    chances = arm_scores(x, coef, arms)
    log_totals = to_softmax(chances, allowed)
    weighted = chances * row_costs
    hessian = None
    if curvature == "diagonal":
        hessian = x.squared().totals((weighted * (1 - chances)).reshape(count * arms, -1)).reshape(count, -1)
    elif curvature == "full":
        hessian = _hessians(x, chances, weighted)
    gradient = x.totals(weighted.reshape(count * arms, -1)).reshape(count, -1) - pull
    return Derivatives(log_totals @ row_costs - coef @ pull, gradient, hessian)


def _hessians(x: Design, chances: Array, weighted: Array) -> Array:
    """(m, K·p, K·p). An arm's own block is the sum of its pairs', since its chance and the others' add up to 1."""
    count, arms, _ = chances.shape
    blocks = np.zeros((count, arms, x.width, arms, x.width))
    for first, second in combinations(range(arms), 2):
        grams = x.grams(weighted[:, first] * chances[:, second])
        blocks[:, first, :, second] = blocks[:, second, :, first] = -grams
        blocks[:, first, :, first] += grams
        blocks[:, second, :, second] += grams
    return blocks.reshape(count, arms * x.width, arms * x.width)
