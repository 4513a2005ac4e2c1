"""How closely one column follows another, by ranks."""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array


def ranks(values: Array) -> Array:
    """Equal values share their mean rank. NaN is above all others."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[place]


def agreement(values: Array, target: Array) -> float:
    """From 0 to 1: Somers' D, which is 2·AUC − 1, with a two-valued target, and otherwise Spearman's correlation."""
    own, theirs = (ranked - ranked.mean() for ranked in (ranks(values), ranks(target)))
    if len(np.unique(target)) == 2:
        return float(abs(own @ theirs) / (theirs @ theirs))
    return float(abs(own @ theirs) / np.sqrt((own @ own) * (theirs @ theirs) + 1e-300))


def others_mean(codes: Array, target: Array) -> Array:
    """For each row, the target's mean in the other half of the rows that have its code."""
    half = np.arange(len(codes)) % 2
    sums, counts = (np.bincount(2 * codes + half, amounts, 2 * codes.max() + 2) for amounts in (target, None))
    other = 2 * codes + 1 - half
    return np.where(counts[other] > 0, sums[other] / np.maximum(counts[other], 1), target.mean())
