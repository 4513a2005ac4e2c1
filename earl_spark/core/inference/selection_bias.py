"""Whether the patients whom a design leaves out, or stops following, fare like those whom it keeps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array


@dataclass(frozen=True)
class SelectionBias:
    """The `share` by which the outcome of those who are kept differs from that of everyone, and the test's `z`."""

    share: float
    z: float


NO_BIAS = SelectionBias(0.0, 0.0)


def by_log_rank(dropped: Array, exits: Array, events: Array) -> SelectionBias:
    """The log-rank test with a group that changes over time (Mantel and Byar 1974).

    All count patients by day. `dropped` (days,) is by the first day on which the design no longer sees them. `exits`
    and `events` (2, days) are of those who were still kept on their last day, and of those who were not.
    """
    at_risk = np.cumsum(exits.sum(axis=0)[::-1])[::-1]
    dropped_at_risk = np.cumsum(dropped) - np.cumsum(exits[1]) + exits[1]
    share_kept = 1 - dropped_at_risk / np.maximum(at_risk, 1)
    all_events = events.sum(axis=0)
    expected = all_events @ share_kept
    for_ties = (at_risk - all_events) / np.maximum(at_risk - 1, 1)
    variance = all_events @ (share_kept * (1 - share_kept) * for_ties)
    if not variance > 0:
        return NO_BIAS
    excess = events[0].sum() - expected
    return SelectionBias(float(excess / expected), float(excess / np.sqrt(variance)))


def by_means(sizes: Array, totals: Array, squares: Array) -> SelectionBias:
    """The two-sample test of an amount, with the pooled variance. Each is (2,): of the kept, and of the dropped."""
    if sizes.min() < 1:
        return NO_BIAS
    kept_mean, dropped_mean = totals / sizes
    mean = totals.sum() / sizes.sum()
    variance = (squares.sum() / sizes.sum() - mean**2) * (1 / sizes).sum()
    if not variance > 0 or not mean:
        return NO_BIAS
    return SelectionBias(float((kept_mean - mean) / abs(mean)), float((kept_mean - dropped_mean) / np.sqrt(variance)))


def by_first_day(on_first_day: int, on_next_days: int, next_days: int, on_any_day: int) -> SelectionBias:
    """Whether the first day has more of the outcome than each of the `next_days`, by a binomial test."""
    early = on_first_day + on_next_days
    if not early:
        return NO_BIAS
    chance = 1 / (1 + next_days)
    excess = max(on_first_day - on_next_days / next_days, 0)
    z = (on_first_day - 0.5 - early * chance) / np.sqrt(early * chance * (1 - chance))
    return SelectionBias(excess / on_any_day, float(max(z, 0)))
