"""Does a higher score mean a larger benefit? The held-out benefit in each fifth of the score, and its trend."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from earl_spark.core.arms import FREE, indicators
from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import (
    Choice,
    Estimate,
    EvaluationRows,
    arm_sizes,
    by_cluster,
    instability,
    widened,
)
from earl_spark.core.inference.paired import Policy
from earl_spark.core.inference.tails import ArmSizes, PowerSums, Tails

FIFTHS = 5
# Scores that differ by less than this share of their size are tied.
_ROUNDING = 1e-9
# The terms of FifthSums, each by fifth.
_MASS, _BENEFIT, _DELIVERED_MASS, _DELIVERED_BENEFIT = range(4)


def fifth_cuts(scores: Array) -> Array:
    """The four scores that part these (n,) into fifths. Ties stay together, in the fifth that holds their middle."""
    ordered = np.sort(scores)
    starts = np.flatnonzero(np.diff(ordered) > _ROUNDING * (np.abs(ordered[1:]) + 1e-3)) + 1
    edges = np.concatenate([[0], starts, [len(ordered)]])
    middles = (edges[:-1] + edges[1:]) / 2
    between = np.concatenate([[-np.inf], (ordered[starts - 1] + ordered[starts]) / 2, [np.inf]])
    return between[np.searchsorted(middles, len(ordered) * np.arange(1, FIFTHS) / FIFTHS)]


def fifth_of(scores: Array, cuts: Array) -> Array:
    """From 0 for the lowest. `cuts` is (4,), or (n, 4) where they differ by row."""
    return (scores[:, None] > cuts).sum(axis=1).astype(np.int8)


@dataclass(frozen=True)
class FifthSums(Sums):
    """The `totals` (4, fifths) of the mass and the benefit, by the held-out scores and then by the delivered ones.

    `products` are of those terms' sums within clusters. `rows` (fifths, K) counts by the arm received, and `noise`
    (fifths,) is the least variance of each benefit's total.
    """

    clusters: int
    totals: Array
    products: Array
    rows: Array
    noise: Array
    powers: PowerSums
    arm_sizes: ArmSizes


def fifth_sums(rows: EvaluationRows, fifth: Choice, first: Policy, second: Policy, clustered: bool) -> FifthSums:
    """The benefit is that of the `first` policy over the `second`. Only rows with a choice count, in whole clusters."""
    weight = rows.sample_weight * (rows.forced == FREE)
    mass = indicators(fifth.held_out, FIFTHS).T * weight
    delivered_mass = indicators(fifth.delivered, FIFTHS).T * weight
    benefit = mass * (first.held_out_scores - second.held_out_scores)
    delivered_benefit = delivered_mass * (first.delivered_scores - second.delivered_scores)
    table = np.concatenate([mass, benefit, delivered_mass, delivered_benefit])
    if clustered:
        table = by_cluster(table, rows.cluster)
    by_term = table.reshape(-1, FIFTHS, table.shape[1])
    noise = np.zeros(len(rows))
    if rows.noise is not None and first.residual_weights is not None and second.residual_weights is not None:
        noise = (weight * (first.residual_weights - second.residual_weights)) ** 2 * rows.noise
    powers = [PowerSums.of(by_term[_BENEFIT, [index]], by_term[_MASS, index]) for index in range(FIFTHS)]
    return FifthSums(
        clusters=int(np.count_nonzero(by_term[_MASS].any(axis=0))),
        totals=by_term.sum(axis=2),
        products=table @ table.T,
        rows=count_by((fifth.held_out, rows.arm), (FIFTHS, rows.arm_count), rows.is_informative).astype(int),
        noise=np.bincount(fifth.held_out, noise, FIFTHS),
        powers=reduce(PowerSums.joined, powers),
        arm_sizes=arm_sizes(rows, clustered),
    )


@dataclass(frozen=True)
class FifthEstimator:
    """`sign` is −1 where a lower outcome is better. `folds` is the number of held-out folds."""

    sums: FifthSums
    sign: float
    folds: int

    @property
    def shares(self) -> Array:
        return self.sums.totals[_MASS] / self.sums.totals[_MASS].sum()

    def benefit(self, fifth: int) -> Estimate:
        """In a fifth that has rows."""
        return self._estimate(np.eye(FIFTHS)[fifth], self.sums.powers.tails(fifth).turned(self.sign))

    def trend(self, is_counted: Array) -> Estimate:
        """The rise in the benefit from one fifth to the next, by weighted least squares over two or more of them."""
        shares = self.shares * is_counted
        position = np.arange(FIFTHS)
        centered = position - np.average(position, weights=shares)
        return self._estimate(shares * centered / (shares @ centered**2), Tails(even_clusters=np.inf))

    def _estimate(self, contrast: Array, tails: Tails) -> Estimate:
        """Of the sum of the fifths' mean benefits, each times its entry of `contrast`."""
        sums = self.sums
        mass = np.where(sums.totals[_MASS] > 0, sums.totals[_MASS], np.inf)
        means = sums.totals[_BENEFIT] / mass
        per_total = contrast / mass
        gradient = np.concatenate([-means * per_total, per_total])
        own_variance = self._variance(np.concatenate([gradient, 0 * gradient]))
        # The rows that rank one fold are those that score the others, and the plain variance misses that.
        unstable = self._variance(np.concatenate([gradient, -gradient]))
        variance = max(own_variance, float(per_total**2 @ sums.noise)) + instability(self.folds) * unstable
        tails = widened(tails.at_most(sums.arm_sizes.even_clusters().min()), own_variance, variance)
        return Estimate.of(self.sign * (contrast @ means) + 0.0, variance, sums.clusters, tails)

    def _variance(self, gradient: Array) -> float:
        return max(float(gradient @ self.sums.products @ gradient), 0.0)
