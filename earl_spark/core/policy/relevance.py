"""A ridge penalty for each term, learned from the regression of Δ on the terms (automatic relevance determination).

Few covariates modify an effect, and each of the others adds noise to the rule. MacKay's evidence updates give those a
large penalty, and the useful ones a small one. All of them fall as 1/n, so a large cohort is left alone.
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.solvers.rows import CostRows

MAX_TERMS = 256
_UPDATES = 8
# A little of the terms' common variance in each, so that none is ruled out for good.
_PULL = 0.05
_LARGEST_PENALTY = 100
_LEAST_NOISE = 1e-3


def regression_sums(rows: CostRows) -> Array:
    """(p + 1, p + 1): the weighted Gram matrix of the design, with Δ as one more column."""
    weights = rows.sample_weight if rows.emphasis is None else rows.sample_weight * rows.emphasis
    delta = rows.benefit / np.maximum(rows.sample_weight, 1e-300)
    with_delta = rows.x.totals(weights * delta)
    return np.block([[rows.x.gram(weights), with_delta[:, None]], [with_delta, weights @ delta**2]])


def learned_penalties(sums: Array, rows: Array, variances: Array) -> Array:
    """Penalties (m, p) to set beside a mean squared error, for m `regression_sums` over `rows` (m,) rows each."""
    # The regression is of standardized Δ on standardized columns, and the intercept drops out.
    means = sums / np.maximum(sums[:, :1, :1], 1e-300)
    deviations = np.append(np.sqrt(variances[1:]), 1.0)
    covariances = (means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]) / np.outer(deviations, deviations)
    among_terms = covariances[:, :-1, :-1]
    with_delta = covariances[:, :-1, -1] / np.sqrt(np.maximum(covariances[:, -1, -1:], 1e-300))
    rows = np.maximum(rows, 1)[:, None]
    terms = with_delta.shape[1]

    penalty = np.broadcast_to(terms / rows, with_delta.shape)
    for _ in range(_UPDATES):
        inverse = np.linalg.inv(among_terms + penalty[:, None] * np.eye(terms))
        coef = np.einsum("mij,mj->mi", inverse, with_delta)
        # How far the data, and not the penalty, decide each coefficient.
        determined = np.clip(1 - penalty * np.einsum("mjj->mj", inverse), 1e-9, 1)
        noise = np.maximum(1 - (coef * with_delta).sum(axis=1, keepdims=True), _LEAST_NOISE)
        common_variance = (coef**2).sum(axis=1, keepdims=True) / determined.sum(axis=1, keepdims=True)
        penalty = noise / rows * (determined + _PULL) / (coef**2 + _PULL * common_variance + 1e-300)
        penalty = np.minimum(penalty, _LARGEST_PENALTY)
    return np.column_stack([np.zeros(len(penalty)), penalty * variances[1:]])
