"""How large each term's coefficient is likely to be, learned from the terms of its family: see `mixture.py`."""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.mixture import shrinkage
from earl_spark.core.nuisance.basis import Family

# For a response of about unit variance. The intercept's and the treatment's own stay as they are.
_FIRST_VARIANCES = {
    Family.INTERCEPT: 1e4,
    Family.LINE: 0.1,
    Family.SQUARE: 0.01,
    Family.SPLINE: 0.003,
    Family.PRODUCT: 0.003,
    Family.BENT_PRODUCT: 0.001,
    Family.TREATMENT: 1.0,
    Family.TREATMENT + Family.LINE: 0.03,
    Family.TREATMENT + Family.SQUARE: 0.003,
    Family.TREATMENT + Family.SPLINE: 0.001,
}
# The variances of the mixture's parts. The last stands for no effect at all.
_PARTS = 25 * 0.25 ** np.arange(17)
# All terms are updated at once, and two that are alike would take turns. So an update goes only this far.
_STEP = 0.7
# Of a coefficient's square, what lies beyond so many of its own variances is clear, and this share of that is kept.
_CLEAR_VARIANCES, _SHARE_KEPT = 16, 0.25


def first_variances(families: Array) -> Array:
    return np.array([_FIRST_VARIANCES[family] for family in families])


def excess_noise(squared_residual_totals: Array, gram: Array, noise: float) -> Array:
    """How many times noisier than the model says each term's own rows are, and at least 1.

    Without this, one large cost or one event in a patient with a rare code would pass for that code's effect.
    """
    return np.maximum(squared_residual_totals / np.maximum(noise * gram.diagonal(), 1e-300), 1)


def least_variances(coef: Array, errors_alone: Array) -> Array:
    """What no update may go under. `errors_alone` are the coefficients' variances if each term were fitted alone.

    Among terms that are nearly collinear, such as a score and its parts, each looks needless beside the others. They
    would all be dropped at once, and their common effect with them.
    """
    return _SHARE_KEPT * np.maximum(coef**2 - _CLEAR_VARIANCES * errors_alone, 0)


def updated_variances(
    variances: Array, families: Array, coef: Array, determined: Array, excess: Array, floors: Array | float = 0.0
) -> Array:
    """From a ridge fit in which the data decide the share `determined` of each term.

    That fit had these prior `variances`, raised to the `floors`.
    """
    determined = np.clip(determined, 1e-9, 1 - 1e-9)
    unshrunk = coef / determined
    error = np.maximum(variances, floors) * (1 - determined) / determined
    shares = shrinkage(unshrunk, error * excess, _PARTS, families)
    # The one variance that shrinks a term as much as the mixture does.
    matching = np.maximum(error * shares.kept / shares.lost, _PARTS[-1] / 10)
    is_fixed = np.isin(families, [Family.INTERCEPT, Family.TREATMENT])
    return np.where(is_fixed, variances, matching**_STEP * variances ** (1 - _STEP))
