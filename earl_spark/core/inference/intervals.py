"""What every estimate is made from, and how it gets its 95% interval."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from earl_spark.core.arms import FREE, best_arms, eligible, indicators
from earl_spark.core.blocks import Columns, renumbered
from earl_spark.core.design import Array
from earl_spark.core.inference.tails import ArmSizes, Tails
from earl_spark.core.nuisance.base import as_observed

DETECTABLE = 2.8
"""An effect of this many standard errors is found four times in five."""


@dataclass(frozen=True)
class ControlRows(Columns):
    """For each negative control: each later arm's score less the first's (n, controls, K − 1), and the `noise`."""

    benefits: Array
    noise: Array


@dataclass(frozen=True)
class DeathRows(Columns):
    """What `EvaluationRows` has under these names, with death by the horizon as the outcome."""

    outcome: Array
    aipw_scores: Array
    noise: Array


@dataclass(frozen=True)
class EvaluationRows(Columns):
    """`propensities` and `aipw_scores` are (n, K), and the others (n,). `forced` is an arm, or FREE.

    Where eligibility can rule out some of several arms, `allowed` (n, K) marks the others.
    `aipw_scores` tells of `reach`, which is None where it is 1 for all. `residual` is the outcome less its prediction.
    For a 0/1 outcome, `noise` is the variance that the prediction implies. The `controls` are the negative ones.
    `subgroups` (n, columns) has each row's group in each column that is to be reported.
    """

    cluster: Array
    subpopulation: Array
    sample_weight: Array
    arm: Array
    forced: Array
    outcome: Array
    propensities: Array
    aipw_scores: Array
    residual: Array
    reach: Array | None
    noise: Array | None
    controls: ControlRows | None
    allowed: Array | None = field(default=None, kw_only=True)
    subgroups: Array | None = field(default=None, kw_only=True)
    deaths: DeathRows | None = field(default=None, kw_only=True)

    @property
    def arm_count(self) -> int:
        return self.aipw_scores.shape[1]

    @property
    def is_informative(self) -> Array:
        """Marks the rows that bear on an effect: they have a choice, a weight, and others to be compared with."""
        is_informative = (self.forced == FREE) & (self.sample_weight > 0)
        return is_informative if self.reach is None else is_informative & (self.reach > 0).any(axis=1)

    def reach_in(self, arm: Array) -> Array | None:
        """(n,), for each row's `arm`."""
        return None if self.reach is None else as_observed(self.reach, arm)

    def giving(self, arm: int, merits: Array | None) -> Array:
        """(n,): this arm for everyone with a choice. If it is ruled out, the one with the highest `merits` (K,)."""
        given = eligible(arm, self.forced)
        if self.allowed is None:
            return given
        assert merits is not None
        return np.where(self.allowed[:, arm], given, best_arms(merits[:, None], self.allowed))


@dataclass(frozen=True)
class Choice(Columns):
    """The arm (n,) that a rule gives each row: by its version fitted without the row's fold, and as it is delivered."""

    held_out: Array
    delivered: Array

    def within(self, forced: Array) -> Choice:
        """The same, where eligibility leaves a choice."""
        return Choice(eligible(self.held_out, forced), eligible(self.delivered, forced))


@dataclass(frozen=True)
class Estimate:
    """An estimate with its standard error and 95% interval."""

    estimate: float
    se: float
    low: float
    high: float

    @staticmethod
    def of(estimate: float, variance: float, clusters: int, tails: Tails) -> Estimate:
        """`variance` is the plain sum of the clusters' squared influences."""
        se = float(np.sqrt(max(variance, 0.0) * clusters / (clusters - 1)))
        below, above = tails.reaches(clusters)
        return Estimate(float(estimate), se, low=float(estimate - below * se), high=float(estimate + above * se))

    def __neg__(self) -> Estimate:
        return Estimate(-self.estimate, self.se, low=-self.high, high=-self.low)

    def times(self, factor: float) -> Estimate:
        """In other units. The `factor` is above 0."""
        return Estimate(factor * self.estimate, factor * self.se, low=factor * self.low, high=factor * self.high)

    def as_best_of(self, arms: int, sign: float = 1.0) -> Estimate:
        """For a rule that was learned among so many arms. `sign` is −1 where a lower estimate is better.

        Where the arms tie, each has its chance to look best by luck, and the folds then agree on it. So they share
        the 5% of misses, as two arms do in the plain interval, and the interval reaches farther on the worse side.
        """
        farther = float(ndtri(0.05 / 2) - ndtri(0.05 / arms)) * self.se
        return replace(self, low=self.low - farther) if sign > 0 else replace(self, high=self.high + farther)

    def is_above_zero(self, tests: int = 1) -> bool:
        """Whether the interval is, once it is widened to be one of so many `tests` (Bonferroni)."""
        widening = ndtri(0.025 / tests) / ndtri(0.025) - 1
        return bool(self.low - widening * (self.estimate - self.low) > 0)

    @property
    def z(self) -> float:
        """How many standard errors it is from 0, counted so that 0 is at the interval's end when this is 1.96."""
        reach = self.estimate - self.low if self.estimate > 0 else self.high - self.estimate
        return float(ndtri(0.975) * abs(self.estimate) / reach) if reach > 0 else 0.0


def by_cluster(terms: Array, cluster: Array) -> Array:
    """(terms, clusters), from (terms, n)."""
    indices = renumbered(cluster)
    return np.stack([np.bincount(indices, term) for term in terms])


def arm_sizes(rows: EvaluationRows, clustered: bool) -> ArmSizes:
    """Of the informative rows. `rows` must hold whole clusters."""
    masses = indicators(rows.arm, rows.arm_count).T * (rows.sample_weight * rows.is_informative)
    return ArmSizes.of(by_cluster(masses, rows.cluster) if clustered else masses)


def widened(tails: Tails, own_variance: float, variance: float) -> Tails:
    """The tails of an estimate whose influences account for `own_variance` of its whole `variance`."""
    return tails.diluted(min(max(own_variance, 0.0) / variance, 1.0)) if variance > 0 else tails


def instability(folds: int) -> float:
    """What to add to a variance, for each unit of the variance of the held-out rules' gain over the delivered one.

    The rules of the folds differ from the delivered rule, and each was fitted on rows that score the others.
    The plain variance misses both, and both grow with how often the rules disagree.
    """
    return float(np.sqrt(max(folds - 1, 2) / 2))
