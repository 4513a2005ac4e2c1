"""A ridge penalty for each term, learned from the regression of Δ on the terms.

Few covariates modify an effect, and each of the others adds noise to the rule. A mixture prior gives those a large
penalty, and the useful ones a small one. All of them fall as 1/n, so a large cohort is left alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.mixture import shrinkage
from earl_spark.core.solvers.rows import CostRows

# With more terms than this, each is judged alone, and not beside the others.
_JOINT_TERMS = 256
_UPDATES = 4
# The variances of the mixture's parts, in squared standard errors of a term alone. The last stands for no effect.
_PARTS = np.append(3.0 ** np.arange(12, -1, -1), 0)
# All terms are updated at once, and two that are alike would take turns. So an update goes only this far.
_STEP = 0.7
_LARGEST_PENALTY = 100
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class RegressionSums(Sums):
    """Weighted sums, each (p,): of the design's columns and their squares, and of the columns times Δ.

    The `noise` sums are weighted by (weight × Δ)² instead. Only a narrow design has a `gram` (p, p).
    """

    x: Array
    x_squared: Array
    x_delta: Array
    delta_squared: float
    noise_x: Array
    noise_x_squared: Array
    gram: Array | None


def regression_sums(rows: CostRows) -> RegressionSums:
    weights, benefit = rows.emphasized_weight, rows.emphasized_benefit
    x, x_delta, noise_x = rows.x.totals(np.stack([weights, benefit, benefit**2]))
    gram = rows.x.gram(weights) if rows.x.width <= _JOINT_TERMS else None
    return RegressionSums(
        x=x,
        x_squared=rows.x.squared_totals(weights) if gram is None else gram.diagonal(),
        x_delta=x_delta,
        delta_squared=(benefit**2 / np.maximum(weights, 1e-300)).sum(),
        noise_x=noise_x,
        noise_x_squared=rows.x.squared_totals(benefit**2),
        gram=gram,
    )


@dataclass(frozen=True)
class _Standardized:
    """The regression of standardized Δ on standardized terms, from which the intercept drops out.

    `excess` is how many times noisier than the others each term's own rows are, and at least 1.
    """

    variances: Array
    with_delta: Array
    among_terms: Array | None
    excess: Array


def _standardized(sums: RegressionSums) -> _Standardized:
    mass = max(sums.x[0], 1e-300)
    means, mean_delta = sums.x[1:] / mass, sums.x_delta[0] / mass
    mean_squares = sums.x_squared[1:] / mass
    varies = mean_squares - means**2 > 1e-10 * (1 + mean_squares)
    variances = np.where(varies, mean_squares - means**2, 1.0)
    scales = varies / np.sqrt(variances)
    delta_variance = max(sums.delta_squared / mass - mean_delta**2, 1e-12 * mean_delta**2, 1e-300)
    noise = sums.noise_x_squared[1:] - 2 * means * sums.noise_x[1:] + means**2 * sums.noise_x[0]
    among_terms = None
    if sums.gram is not None:
        among_terms = (sums.gram[1:, 1:] / mass - np.outer(means, means)) * np.outer(scales, scales)
    return _Standardized(
        variances=variances,
        with_delta=(sums.x_delta[1:] / mass - means * mean_delta) * scales / np.sqrt(delta_variance),
        among_terms=among_terms,
        excess=np.maximum(noise * scales**2 / max(sums.noise_x[0], 1e-300), 1),
    )


def learned_penalties(sums: list[RegressionSums], rows: Array) -> Array:
    """Penalties (m, p) to set beside a mean squared error, for m sets of sums over `rows` (m,) rows each."""
    regressions = [_standardized(each) for each in sums]
    with_delta = np.array([each.with_delta for each in regressions])
    excess = np.array([each.excess for each in regressions])
    rows = np.maximum(rows, 1)[:, None]
    if regressions[0].among_terms is None:
        shares = shrinkage(with_delta * np.sqrt(rows), excess, _PARTS)
        penalty = np.minimum(shares.lost / np.maximum(shares.kept, 1e-300), _LARGEST_PENALTY)
    else:
        penalty = _joint_penalties(np.array([each.among_terms for each in regressions]), with_delta, excess, rows)
    return np.column_stack([np.zeros(len(penalty)), penalty * [each.variances for each in regressions]])


def _joint_penalties(among_terms: Array, with_delta: Array, excess: Array, rows: Array) -> Array:
    terms = with_delta.shape[1]
    penalty = np.broadcast_to(terms / rows, with_delta.shape)
    for _ in range(_UPDATES):
        inverse = np.linalg.inv(among_terms + penalty[:, None] * np.eye(terms))
        coef = np.einsum("mij,mj->mi", inverse, with_delta)
        # How far the data, and not the penalty, decide each coefficient.
        determined = np.clip(1 - penalty * np.einsum("mjj->mj", inverse), 1e-9, 1 - 1e-12)
        noise = np.maximum(1 - (coef * with_delta).sum(axis=1, keepdims=True), _LEAST_NOISE)
        # How many times less precise the other terms leave each one.
        inflation = (1 - determined) / (determined * penalty)
        shares = shrinkage(coef / determined * np.sqrt(rows / noise), inflation * excess, _PARTS)
        matching = shares.lost / np.maximum(shares.kept * inflation, 1e-300)
        penalty = np.clip(matching, 1e-9, 10 * _LARGEST_PENALTY) ** _STEP * penalty ** (1 - _STEP)
    return np.minimum(penalty, _LARGEST_PENALTY)
