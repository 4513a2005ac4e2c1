"""The benefit as a function of the risk score η, and of the covariates that clearly modify it.

    benefit = absolute + s(η)·(relative + tilt·η + Σ modifier × term)

s is the slope of the mean in η: m(1 − m) for a risk m, and m for a cost. So `relative` alone is one log odds ratio,
or one share of a cost, for everyone. That is the presumption. The other shapes count as far as the data speak for
them, by Bayesian model averaging.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.basis import Family
from earl_spark.core.nuisance.priors import first_variances
from earl_spark.core.policy.risk.regression import LeastSquares

RELATIVE, ABSOLUTE, TILT = range(3)
"""The first columns of the regression. The modifiers follow."""

# Each shape's prior chance, by its columns. The first of those carries the mean effect, and is not shrunk.
_SHAPES = {(RELATIVE,): 0.7, (ABSOLUTE,): 0.1, (RELATIVE, ABSOLUTE): 0.1, (RELATIVE, TILT): 0.1}
_UNSHRUNK = 1e4
_UPDATES = 6
# A modifier is kept if the data, and not its prior, decide this share of it.
_LEAST_DETERMINED = 0.5


@dataclass(frozen=True)
class Effect:
    """`modifiers` are on the terms that `effect_columns` was given."""

    relative: float
    absolute: float
    tilt: float
    modifiers: Array


def effect_columns(slopes: Array, centered_risk: Array, terms: Array) -> Design:
    """From s (n,), η less about its mean (n,), and the centered `terms` (n, k) that may modify the effect."""
    return Design(np.column_stack([slopes, np.ones(len(slopes)), slopes * centered_risk, slopes[:, None] * terms]))


def fit_effect(sums: LeastSquares) -> Effect:
    """From the regression of Δ on `effect_columns`."""
    sizes = np.sqrt(sums.gram.diagonal()) + 1e-100
    # The modifiers are measured against the relative effect, whatever their own spread.
    sizes[TILT + 1 :] = sizes[RELATIVE]
    noise = np.sqrt(sums.dispersion)
    # In these units each of the first columns, on its own, has a standard error of about 1.
    sums = LeastSquares(
        sums.gram / np.outer(sizes, sizes), sums.with_response / sizes / noise, sums.noise / (sizes * noise) ** 2
    )
    modifiers = _modifiers(sums, _averaged_shapes(sums))
    coef = (modifiers + _averaged_shapes(sums.less(modifiers))) * noise / sizes
    return Effect(coef[RELATIVE], coef[ABSOLUTE], coef[TILT], modifiers=coef[TILT + 1 :])


def _averaged_shapes(sums: LeastSquares) -> Array:
    """Coefficients (p,). A departure is expected to be about as large as the mean effect is."""
    size = 1 + max(sums.with_response[[RELATIVE, ABSOLUTE]] ** 2)
    coefs, log_weights = np.zeros((len(_SHAPES), len(sums.gram))), np.log(list(_SHAPES.values()))
    for index, columns in enumerate(map(np.array, _SHAPES)):
        of_shape = sums.of(columns)
        variances = size * np.append(_UNSHRUNK, np.ones(len(columns) - 1))
        coefs[index, columns], _ = of_shape.solve(variances)
        _, log_determinant = np.linalg.slogdet(np.eye(len(columns)) + variances[:, None] * of_shape.gram)
        log_weights[index] += (coefs[index] @ sums.with_response - log_determinant) / 2
    weights = np.exp(log_weights - log_weights.max())
    return weights @ coefs / weights.sum()


def _modifiers(sums: LeastSquares, shape: Array) -> Array:
    """Coefficients (p,) on the modifiers alone, for what the `shape` leaves."""
    columns = np.append(RELATIVE, np.arange(TILT + 1, len(shape)))
    left = sums.less(shape).of(columns)
    families = np.append(Family.INTERCEPT, np.full(len(columns) - 1, Family.LINE))
    # The mixture's parts suit coefficients of up to about 1.
    unit = 10.0
    left = LeastSquares(left.gram * unit**2, left.with_response * unit, left.noise * unit**2)
    variances = left.learned_variances(first_variances(families), families, _UPDATES)
    _, determined = left.solve(variances)
    coef = np.zeros(len(shape))
    coef[columns[1:]] = unit * left.solve_on(determined > _LEAST_DETERMINED, variances)[1:]
    return coef
