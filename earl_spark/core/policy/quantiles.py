"""Weighted quantiles of scores that are seen a block at a time, by histograms that narrow with each pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from earl_spark.core.blocks import Total
from earl_spark.core.design import Array

# Bins are even in arcsinh(score), from −_REACH to _REACH. 2^_BITS of them resolve any score to about ten digits.
_REACH, _BITS = 40.0, 38
_MAX_COUNTS = 4_000_000
_FEWEST_BITS_IN_A_PASS, _MOST_BITS_IN_A_PASS = 5, 13


@dataclass(frozen=True)
class WeightedScores:
    """`scores` (m, n) of m rules. A score of +∞ is above every cut, and −∞ below."""

    scores: Array
    sample_weight: Array


@dataclass(frozen=True)
class Cuts:
    """Each rule's `cut` (m,), and the share of the weight that lies `above` it. Ties can keep that short."""

    cut: Array
    above: Array


def upper_cuts(total: Total[dict[int, WeightedScores]], shares: Mapping[int, float], rules: int) -> dict[int, Cuts]:
    """For each key and each of its rules, the lowest cut with at most the key's share of the weight above it."""
    affordable_bits = np.log2(_MAX_COUNTS / (len(shares) * rules))
    bits = int(np.clip(affordable_bits, _FEWEST_BITS_IN_A_PASS, _MOST_BITS_IN_A_PASS))
    bins = 2**bits
    lower_edges = {key: np.full(rules, -_REACH) for key in shares}
    above = {key: np.zeros(rules) for key in shares}
    bin_width = 2 * _REACH
    for _ in range(ceil(_BITS / bits)):
        bin_width /= bins
        histograms = total(partial(_histograms, lower_edges=dict(lower_edges), bin_width=bin_width, bins=bins))
        for key, histogram in histograms.items():
            from_top = np.cumsum(histogram[:, ::-1], axis=1)
            fits = from_top <= shares[key] * from_top[:, -1:] * (1 + 1e-12)
            bins_that_fit = fits.sum(axis=1)
            above[key] = (from_top * fits).max(axis=1) / np.maximum(from_top[:, -1], 1e-300)
            lower_edges[key] = lower_edges[key] + bin_width * np.clip(bins - bins_that_fit, 0, bins - 1)
    # One more bin keeps rows that are tied at the cut clear of it, whatever the rounding.
    return {key: Cuts(np.sinh(edges + 2 * bin_width), above[key]) for key, edges in lower_edges.items()}


def _histograms(
    block: dict[int, WeightedScores], lower_edges: dict[int, Array], bin_width: float, bins: int
) -> dict[int, Array]:
    """(m, bins + 2) for each key. The first count is of what lies below the bins, and the last of what lies above."""
    histograms = {}
    for key, rows in block.items():
        bin_indices = np.floor((np.arcsinh(rows.scores) - lower_edges[key][:, None]) / bin_width)
        bin_indices = np.clip(bin_indices, -1, bins).astype(int) + 1
        histograms[key] = np.stack([np.bincount(of_rule, rows.sample_weight, bins + 2) for of_rule in bin_indices])
    return histograms
