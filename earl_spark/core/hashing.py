"""Folds and samples from hashes, so that they survive retries, row order and a change of engine.

A stored baseline tells who was held out by these functions, so their results must never change.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from earl_spark.core.design import Array


class Draw(IntEnum):
    """What a hash is used for. Each use gets its own independent stream. baseline.json stores the names."""

    FOLD = 1
    SAMPLE = 2
    HOLDOUT = 3
    # Tuning folds, where they must cut across the nuisances' folds.
    CELL = 4


def mix(values: Array) -> Array:
    """The SplitMix64 finalizer: a bijection of 64-bit words in which every bit moves every other."""
    words = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def combine(columns: Iterable[Array], size: int) -> Array:
    """One hash for each of `size` rows of several columns of 64-bit words."""
    hashes = np.zeros(size, np.uint64)
    for column in columns:
        hashes = mix(hashes ^ column.astype(np.uint64, copy=False))
    return hashes


def number_bits(values: Array) -> Array:
    """Doubles as words, with one spelling for zero and one for NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)


def text_hashes(characters: Array, offsets: Array) -> Array:
    """A hash for each string `characters[offsets[i]:offsets[i + 1]]` of UTF-8 bytes.

    Each byte is mixed with its position in its string, and a string's words are summed, with overflow.
    """
    characters = characters[offsets[0] : offsets[-1]]
    starts = offsets[:-1] - offsets[0]
    lengths = np.diff(offsets)
    positions = np.arange(len(characters)) - np.repeat(starts, lengths)
    running_sum = np.zeros(len(characters) + 1, np.uint64)
    np.cumsum(mix(positions * 256 + characters), out=running_sum[1:])
    return mix(running_sum[starts + lengths] - running_sum[starts])


def uniform(hashes: Array, seed: int, draw: Draw) -> Array:
    """A number in [0, 1) for each hash, from its top 53 bits."""
    salt = mix(mix(np.array([seed])) ^ np.uint64(draw))
    return (mix(hashes ^ salt) >> np.uint64(11)) * 2.0**-53


def assign_folds(clusters: Array, folds: int, seed: int, draw: Draw = Draw.FOLD) -> Array:
    return (uniform(clusters, seed, draw) * folds).astype(np.int32)
