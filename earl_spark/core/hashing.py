"""Folds and samples from hashes, so that they survive retries, row order and a change of engine."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from earl_spark.core.design import Array


class Draw(IntEnum):
    """What a hash is used for. Each use gets its own independent stream."""

    FOLD = 1
    SAMPLE = 2
    HOLDOUT = 3
    CELL = 4


def mix(values: Array) -> Array:
    """The SplitMix64 finalizer: a bijection of 64-bit words in which every bit moves every other."""
    z = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def combine(columns: Iterable[Array], size: int) -> Array:
    """One hash for each row of several columns of 64-bit words."""
    state = np.zeros(size, np.uint64)
    for column in columns:
        state = mix(state ^ column.astype(np.uint64, copy=False))
    return state


def number_bits(values: Array) -> Array:
    """Doubles as words, with one spelling for zero and one for NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)


def text_hashes(data: Array, offsets: Array) -> Array:
    """A hash for each string `data[offsets[i]:offsets[i + 1]]` of UTF-8 bytes."""
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    place = np.arange(offsets[-1] - offsets[0]) - np.repeat(starts, lengths)
    running = np.zeros(len(place) + 1, np.uint64)
    np.cumsum(mix(place * 256 + data[offsets[0] : offsets[-1]]), out=running[1:])
    return mix(running[starts + lengths] - running[starts])


def uniform(hashes: Array, seed: int, draw: Draw) -> Array:
    """A number in [0, 1) for each hash."""
    salt = mix(mix(np.array([seed])) ^ np.uint64(draw))
    return (mix(hashes ^ salt) >> np.uint64(11)) * 2.0**-53


def assign_folds(clusters: Array, folds: int, seed: int, draw: Draw = Draw.FOLD) -> Array:
    return (uniform(clusters, seed, draw) * folds).astype(np.int32)
