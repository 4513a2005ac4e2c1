"""Arms are numbered from 0. What differs by arm is an array with an axis of length K, the number of arms.

Three or more are *several*. A rule for two has one score, whose sign decides, and a rule for several has one for each.
"""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array

CONTROL, TREATED = 0, 1
"""The names of the arms where there are two."""
ARM_NAMES = ("control", "treated")
"""What the summary calls them."""
FREE = -1
"""Stands where eligibility forces no arm on a row."""
NO_ARM = -2
"""Stands where a row can be given none."""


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


def forced_by(allowed: Array) -> Array:
    """The one arm (n,) that `allowed` (n, K) leaves each row, or FREE, or NO_ARM."""
    options = allowed.sum(axis=1)
    return np.select([options > 1, options == 1], [FREE, allowed.argmax(axis=1)], NO_ARM).astype(np.int8)


def best_arms(scores: Array, allowed: Array | None) -> Array:
    """(…, n), from `scores` (…, K, n): the highest of the arms that are `allowed` (n, K), and the first of equals."""
    return _among_allowed(scores, allowed).argmax(axis=-2).astype(np.int8)


def runners_up(scores: Array, allowed: Array | None) -> Array:
    """(…, n): the arm that comes next after `best_arms`."""
    return np.argsort(-_among_allowed(scores, allowed), axis=-2, kind="stable")[..., 1, :].astype(np.int8)


def leads(scores: Array, allowed: Array | None) -> Array:
    """(n,), from `scores` (K, n): by how much the best allowed arm is ahead of the next. NaN if there are not two."""
    *_, runner_up, best = np.sort(_among_allowed(scores, allowed), axis=0)
    return np.subtract(best, runner_up, out=np.full(len(best), np.nan), where=np.isfinite(runner_up))


def _among_allowed(scores: Array, allowed: Array | None) -> Array:
    return scores if allowed is None else np.where(allowed.T, scores, -np.inf)


def singled_out(arms: int) -> range:
    """The arms that are each set against all the others. Of two, one is enough."""
    return range(TREATED, 2) if arms == 2 else range(arms)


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
    """Propensities (n, K), held from `clip` to 1 − `clip`. Those of several arms may then add up to a little over 1."""
    if propensities.shape[1] > 2:
        return np.clip(propensities, clip, 1 - clip)
    return two_arm_propensities(np.clip(propensities[:, TREATED], clip, 1 - clip))
