"""Weighted quantiles of scores that are seen a block at a time, by histograms that narrow with each pass."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from earl_spark.core.blocks import Total
from earl_spark.core.design import Array

Ranked = dict[int, tuple[Array, Array]]
"""By group: scores (m, n) and weights (n,). A score of +∞ is above every cut, and −∞ below."""

# Bins are even in arcsinh(score), which resolves scores of any size to about ten digits.
_REACH, _BITS = 40.0, 38
_MAX_COUNTS = 4_000_000


def upper_cuts(total: Total[Ranked], groups: list[int], shares: Array) -> dict[int, Array]:
    """For each group and each of its m scores, the lowest cut with at most `shares` (m,) of the weight above it."""
    bits = int(np.clip(np.log2(_MAX_COUNTS / (len(groups) * len(shares))), 5, 13))
    low, width = {group: np.full(len(shares), -_REACH) for group in groups}, 2 * _REACH
    for _ in range(-(-_BITS // bits)):
        width /= 2**bits
        count: Callable[[Ranked], dict[int, Array]] = partial(_histograms, low=low, width=width, bins=2**bits)
        found, low = total(count), dict(low)
        for group, weights in found.items():
            from_top = np.cumsum(weights[:, ::-1], axis=1)
            fitting = (from_top <= shares[:, None] * from_top[:, -1:] * (1 + 1e-12)).sum(axis=1)
            low[group] = low[group] + width * np.clip(2**bits - fitting, 0, 2**bits - 1)
    # One more bin keeps rows that are tied at the cut clear of it, whatever the rounding.
    return {group: np.sinh(edge + 2 * width) for group, edge in low.items()}


def _histograms(block: Ranked, low: dict[int, Array], width: float, bins: int) -> dict[int, Array]:
    """The first count is of what lies below the bins, and the last of what lies above."""
    found = {}
    for group, (scores, weight) in block.items():
        place = np.clip(np.floor((np.arcsinh(scores) - low[group][:, None]) / width), -1, bins).astype(int) + 1
        found[group] = np.stack([np.bincount(own, weight, bins + 2) for own in place])
    return found
