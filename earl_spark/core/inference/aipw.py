"""AIPW scores, which the EARL paper calls augmented weights: each row's stand-in for its outcome in each arm."""

from __future__ import annotations

import numpy as np

from earl_spark.core.arms import indicators, of_arm
from earl_spark.core.design import Array


def aipw_scores(
    arm: Array, outcome: Array, propensities: Array, predictions: Array, reach: Array | None = None
) -> Array:
    """W_a = Q(x, a) + 1{A = a}·(Y − Q(x, a)) / π(a; x).

    `arm` and `outcome` are (n,). The propensities π, the outcome predictions Q and the scores are (n, K).

    Where a row could not get an arm, or could get no other, its `reach` (n, K) there is 0, and it adds only the model's
    effect to its own outcome. The other rows correct the model for it too, so their reach is above 1. Two arms share
    one column.
    """
    received = indicators(arm, propensities.shape[1])
    if reach is None:
        return predictions + received * (outcome[:, None] - predictions) / propensities
    residual = outcome - of_arm(predictions, arm)
    inverse = inverse_propensity(arm, propensities)
    return predictions + residual[:, None] * (1 + reach * (received * inverse[:, None] - 1))


def residual_weights(arm: Array, propensities: Array, followed: Array, reach: Array | None) -> Array:
    """(n,): how far a policy's score moves with the outcome. `followed` is the chance that it gives the row's `arm`.

    The `reach` (n,) is that in the policy's arm.
    """
    weights = followed * inverse_propensity(arm, propensities)
    return weights if reach is None else 1 + reach * (weights - 1)


def implied_variance(prediction: Array) -> Array:
    """That of a 0/1 outcome with this mean."""
    risk = np.clip(prediction, 0, 1)
    return risk * (1 - risk)


def min_variance_weights(arm: Array, propensities: Array) -> Array:
    """(1 − π)/π² (n,), of the arm that each row got.

    Least squares with these weights gives the Q whose scores vary least, even if its form is wrong (Cao, Tsiatis and
    Davidian 2009).
    """
    chance = of_arm(propensities, arm)
    return (1 - chance) / chance**2


def inverse_propensity(arm: Array, propensities: Array) -> Array:
    """1 / π(A; x) (n,), for the arm that each row got."""
    return 1 / of_arm(propensities, arm)
