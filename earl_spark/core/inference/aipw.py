"""AIPW scores, which the EARL paper calls augmented weights: each row's stand-in for its outcome in each arm."""

from __future__ import annotations

from earl_spark.core.arms import indicators, of_arm
from earl_spark.core.design import Array


def aipw_scores(arm: Array, outcome: Array, propensities: Array, predictions: Array) -> Array:
    """W_a = Q(x, a) + 1{A = a}·(Y − Q(x, a)) / π(a; x).

    `arm` and `outcome` are (n,). The propensities π, the outcome predictions Q and the scores are (n, K).
    """
    received = indicators(arm, propensities.shape[1])
    return predictions + received * (outcome[:, None] - predictions) / propensities


def inverse_propensity(arm: Array, propensities: Array) -> Array:
    """1 / π(A; x) (n,), for the arm that each row got."""
    return 1 / of_arm(propensities, arm)
