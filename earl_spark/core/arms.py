"""Arms are numbered from 0. What differs by arm is an array with an axis of length K, the number of arms."""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array

CONTROL, TREATED = 0, 1
"""The names of the arms where there are two."""
FREE = -1
"""Stands where eligibility forces no arm on a row."""


def of_arm(by_arm: Array, arm: Array) -> Array:
    """From (n, K), each row's entry (n,) for its `arm` (n,)."""
    return by_arm[np.arange(len(arm)), arm]


def indicators(arm: Array, arms: int) -> Array:
    """(n, K): whether each row is in each arm."""
    return np.stack([arm == option for option in range(arms)]).T


def contrasts(arm: Array, arms: int) -> Array:
    """(K − 1, n): for each arm but the first, its indicator less 1/K. With two arms that is ±1/2."""
    return (arm == np.arange(1, arms)[:, None]) - 1 / arms


def eligible(choice: Array | int, forced: Array) -> Array:
    """The arm that each row gets: the one `forced` (n,) on it, or where that is FREE, the `choice`."""
    return np.where(forced == FREE, choice, forced).astype(np.int8, copy=False)


def two_arm_propensities(chance_of_treatment: Array) -> Array:
    """(n, 2), from (n,)."""
    return np.stack([1 - chance_of_treatment, chance_of_treatment]).T


def clip_for(arm_masses: Array, largest: float) -> float:
    """A tenth of the rarest arm's share, to one digit, or the `largest` if that is less.

    A bound near that share would shrink all of the arm's weights, and the standard errors with them.
    """
    tenth = arm_masses.min() / arm_masses.sum() / 10
    return min(float(f"{tenth:.0e}"), largest)


def clipped(propensities: Array, clip: float) -> Array:
    """Two arms' propensities (n, 2), held from `clip` to 1 − `clip`."""
    return two_arm_propensities(np.clip(propensities[:, TREATED], clip, 1 - clip))
