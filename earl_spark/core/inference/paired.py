"""Paired AIPW differences between policies. Only the rows on which two of them disagree add to one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import FREE, eligible, of_arm
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import residual_weights
from earl_spark.core.inference.intervals import (
    Choice,
    Estimate,
    EvaluationRows,
    arm_sizes,
    by_cluster,
    instability,
    widened,
)
from earl_spark.core.inference.tails import ArmSizes, PowerSums


@dataclass(frozen=True)
class Policy:
    """Each row's AIPW score (n,) under a policy's held-out and delivered versions, and the `arm` that it delivers.

    `residual_weights` (n,) is how far a row's held-out score moves with its outcome.
    """

    held_out_scores: Array
    delivered_scores: Array
    arm: Array
    residual_weights: Array | None


def following(rows: EvaluationRows, choice: Choice) -> Policy:
    given = eligible(choice.held_out, rows.forced)
    return Policy(
        held_out_scores=of_arm(rows.aipw_scores, choice.held_out),
        delivered_scores=of_arm(rows.aipw_scores, choice.delivered),
        arm=choice.delivered,
        residual_weights=_residual_weights(rows, rows.arm == given, given),
    )


def usual_care(rows: EvaluationRows) -> Policy:
    return Policy(rows.outcome, rows.outcome, rows.arm, np.ones(len(rows)))


def _residual_weights(rows: EvaluationRows, followed: Array, given: Array) -> Array | None:
    if rows.noise is None:
        return None
    return residual_weights(rows.arm, rows.propensities, followed, rows.reach_in(given))


def lottery(rows: EvaluationRows, chances: Array) -> Policy:
    """Gives each row with a choice an arm at random, by its `chances` (n, K). Such a row's `arm` stays FREE."""
    is_free = rows.forced == FREE
    at_random = (chances * rows.aipw_scores).sum(axis=1)
    scores = np.where(is_free, at_random, of_arm(rows.aipw_scores, rows.forced))
    followed = np.where(is_free, of_arm(chances, rows.arm), rows.arm == rows.forced)
    return Policy(scores, scores, rows.forced, _residual_weights(rows, followed, rows.arm))


@dataclass(frozen=True)
class PairSums(Sums):
    """Sums over clusters of terms, of their `squares`, and of their products `with_mass`.

    Term 0 is the mass. Each pair then has two: its gain, and its instability. `differing` (pairs,) is the mass of
    the rows to which the two deliver different arms, and `noise` (pairs,) the least variance of each gain's total.
    """

    clusters: int
    totals: Array
    squares: Array
    with_mass: Array
    differing: Array
    noise: Array
    powers: PowerSums
    arm_sizes: ArmSizes


@dataclass(frozen=True)
class Difference:
    """One policy's `gain` over another, and the `share` of patients on whom they differ."""

    gain: Estimate
    share: float


def pair_sums(rows: EvaluationRows, pairs: Sequence[tuple[Policy, Policy]], clustered: bool) -> PairSums:
    """`rows` must hold whole clusters."""
    table = np.ones((1 + 2 * len(pairs), len(rows)))
    for (first, second), gain, unstable in zip(pairs, table[1::2], table[2::2], strict=True):
        np.subtract(first.held_out_scores, second.held_out_scores, out=gain)
        np.subtract(gain, first.delivered_scores - second.delivered_scores, out=unstable)
    table *= rows.sample_weight
    if clustered:
        table = by_cluster(table, rows.cluster)
    return PairSums(
        clusters=int(np.count_nonzero(table[0])),
        totals=table.sum(axis=1),
        squares=np.einsum("kn,kn->k", table, table),
        with_mass=table @ table[0],
        differing=np.array([(first.arm != second.arm) @ rows.sample_weight for first, second in pairs]),
        noise=np.array(
            [implied_noise(rows, first.residual_weights, second.residual_weights) for first, second in pairs]
        ),
        powers=PowerSums.of(table[1::2], table[0]),
        arm_sizes=arm_sizes(rows, clustered),
    )


def implied_noise(rows: EvaluationRows, first: Array | None, second: Array | float | None) -> float:
    """The variance of a total with these two residual weights subtracted, if a 0/1 outcome's model is right.

    Where an arm happens to have no event, the scores hardly vary, and this is the better guess.
    """
    if rows.noise is None or first is None or second is None:
        return 0.0
    return float((rows.sample_weight * (first - second)) ** 2 @ rows.noise)


def differences(sums: PairSums, sign: float, folds: int) -> list[Difference]:
    """For each pair, the first policy against the second. `sign` is −1 where a lower outcome is better."""
    mass = sums.totals[0]
    means = sums.totals / mass
    variances = (sums.squares - 2 * means * sums.with_mass + means**2 * sums.squares[0]) / mass**2
    # Adding 0 turns −0 into 0.
    gains = sign * means[1::2] + 0.0
    own_variances = variances[1::2]
    gain_variances = np.maximum(own_variances, sums.noise / mass**2) + instability(folds) * variances[2::2]
    results = []
    for pair, (gain, variance) in enumerate(zip(gains, gain_variances, strict=True)):
        tails = sums.powers.tails(pair).turned(sign).at_most(sums.arm_sizes.even_clusters().min())
        tails = widened(tails, own_variances[pair], variance)
        results.append(
            Difference(Estimate.of(gain, variance, sums.clusters, tails), float(sums.differing[pair] / mass))
        )
    return results
