"""How closely one column follows another, by ranks. All arrays are (n,)."""

from __future__ import annotations

import numpy as np

from earl_spark.core.blocks import count_by
from earl_spark.core.design import Array


def _centered_ranks(values: Array) -> Array:
    """Equal values share their mean rank. NaN is above all others."""
    _, indices, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[indices]
    return ranks - ranks.mean()


def agreement(values: Array, response: Array) -> float:
    """From 0 to 1: Somers' D, which is 2·AUC − 1, with a two-valued response, and otherwise Spearman's correlation."""
    value_ranks = _centered_ranks(values)
    response_ranks = _centered_ranks(response)
    covariance = abs(value_ranks @ response_ranks)
    response_variance = response_ranks @ response_ranks
    if len(np.unique(response)) == 2:
        return float(covariance / response_variance)
    return float(covariance / np.sqrt((value_ranks @ value_ranks) * response_variance + 1e-300))


def others_mean(codes: Array, response: Array) -> Array:
    """For each row, the response's mean among the rows with its code in the other half, the odd or the even rows."""
    half = np.arange(len(codes)) % 2
    shape = (codes.max() + 1, 2)
    sums = count_by((codes, half), shape, response)[codes, 1 - half]
    counts = count_by((codes, half), shape)[codes, 1 - half]
    return np.where(counts > 0, sums / np.maximum(counts, 1), response.mean())
