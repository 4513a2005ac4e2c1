"""The costs that the two objectives make of two arms' AIPW scores (n, 2), on which higher is better.

u (n,) is the cost of not treating a row, and v (n,) of treating it. u − v is always Δ, the estimated benefit. With
several arms each has its own Δ, against the mean of them all.
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.design import Array

# Emphasis has half its full strength in a cohort of this many rows, and none past twenty times that.
_HALF_EMPHASIS_ROWS = 20_000
_LEAST_CHANCE = 1e-6


def arm_by_score(score: Array) -> Array:
    """A rule treats where its score is 0 or more."""
    return np.where(score >= 0, TREATED, CONTROL).astype(np.int8)


def benefit(aipw_scores: Array) -> Array:
    """Δ = W₁ − W₋₁ (n,), or with several arms, each one's W less their mean (n, K)."""
    if aipw_scores.shape[1] > 2:
        return aipw_scores - aipw_scores.mean(axis=1, keepdims=True)
    return aipw_scores[:, TREATED] - aipw_scores[:, CONTROL]


def paper_costs(aipw_scores: Array) -> tuple[Array, Array]:
    """u = W₁⁺ + W₋₁⁻ and v = W₁⁻ + W₋₁⁺."""
    above = np.maximum(aipw_scores, 0)
    below = np.maximum(-aipw_scores, 0)
    return above[:, TREATED] + below[:, CONTROL], below[:, TREATED] + above[:, CONTROL]


def centered_costs(aipw_scores: Array) -> tuple[Array, Array]:
    """u = Δ⁺ and v = Δ⁻. The scale of Δ and the shift s are set for each fit."""
    delta = benefit(aipw_scores)
    return np.maximum(delta, 0), np.maximum(-delta, 0)


COSTS = {"paper": paper_costs, "centered": centered_costs}


def overlap(propensities: Array, allowed: Array | None = None) -> Array:
    """(n,): π(1 − π), or for several arms one over the sum of the allowed arms' 1/π. Δ varies as its inverse does."""
    if propensities.shape[1] == 2:
        return propensities[:, TREATED] * propensities[:, CONTROL]
    inverses = 1 / np.maximum(propensities, _LEAST_CHANCE)
    if allowed is None:
        return 1 / inverses.sum(axis=1)
    return allowed.mean(axis=1) / (inverses * allowed).sum(axis=1)


def emphasis_power(rows: Array) -> Array:
    """The `power` of `overlap_emphasis` for populations of these sizes."""
    return np.where(rows < 20 * _HALF_EMPHASIS_ROWS, 1 / (1 + rows / _HALF_EMPHASIS_ROWS), 0.0)


def overlap_emphasis(overlaps: Array, mean_overlap: float, power: Array) -> Array:
    """A weight (n,) for each row, which follows the precision of its Δ.

    Weighting by the precision cuts a rule's variance, and leaves the best rule the best. But where the boundary is
    curved it favours the patients with most overlap, so `power` fades it out as the variance stops mattering.
    """
    return (overlaps / mean_overlap) ** power
