"""A ridge penalty for each term, learned from the regression of Δ on the terms (automatic relevance determination).

Few covariates modify an effect, and each of the others adds noise to the rule. MacKay's evidence updates give those a
large penalty, and the useful ones a small one. All of them fall as 1/n, so a large cohort is left alone.
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.solvers.risk import Rows

MAX_TERMS = 256
# Each loss's φ″(0). Times half the regression's penalty, it shrinks a rule as much as the regression is shrunk.
CURVATURES = {"logistic": 0.25, "exponential": 1.0, "squared_hinge": 2.0, "huber_hinge": 0.5}
_UPDATES = 8
# A little of the terms' common variance in each, so that none is ruled out for good.
_PULL = 0.05


def regression_sums(rows: Rows) -> Array:
    """The weighted Gram matrix of the terms, with Δ as one more."""
    weight = rows.weight if rows.emphasis is None else rows.weight * rows.emphasis
    contrast = (rows.u - rows.v) / np.maximum(rows.weight, 1e-300)
    cross = rows.x.totals(weight * contrast)
    return np.block([[rows.x.gram(weight), cross[:, None]], [cross, weight @ contrast**2]])


def learned_penalties(sums: Array, rows: Array, spread: Array) -> Array:
    """For each of m `regression_sums` over `rows` (m,) rows: (m, p) penalties, beside a mean squared error."""
    means = sums / np.maximum(sums[:, :1, :1], 1e-300)
    unit = np.append(np.sqrt(spread[1:]), 1.0)
    centered = (means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]) / np.outer(unit, unit)
    gram, cross, total = centered[:, :-1, :-1], centered[:, :-1, -1], np.maximum(centered[:, -1, -1:], 1e-300)
    rows, cross = np.maximum(rows, 1)[:, None], cross / np.sqrt(total)
    penalty = np.broadcast_to(cross.shape[1] / rows, cross.shape)
    for _ in range(_UPDATES):
        inverse = np.linalg.inv(gram + penalty[:, None] * np.eye(cross.shape[1]))
        coef = np.einsum("mij,mj->mi", inverse, cross)
        determined = np.clip(1 - penalty * np.einsum("mjj->mj", inverse), 1e-9, 1)
        noise = np.maximum(1 - (coef * cross).sum(axis=1, keepdims=True), 1e-3)
        common = (coef**2).sum(axis=1, keepdims=True) / determined.sum(axis=1, keepdims=True)
        penalty = np.minimum(noise / rows * (determined + _PULL) / (coef**2 + _PULL * common + 1e-300), 100)
    return np.pad(penalty * spread[1:], ((0, 0), (1, 0)))
