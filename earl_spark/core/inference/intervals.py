"""What every estimate is made from, and how it gets its 95% interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from earl_spark.core.arms import eligible
from earl_spark.core.blocks import Columns, renumbered
from earl_spark.core.design import Array


@dataclass(frozen=True)
class EvaluationRows(Columns):
    """`propensities` and `aipw_scores` are (n, K), and the others (n,). `forced` is an arm, or FREE.

    `aipw_scores` tells of `reach`, which is None where it is 1 for all.
    """

    cluster: Array
    subpopulation: Array
    sample_weight: Array
    arm: Array
    forced: Array
    outcome: Array
    propensities: Array
    aipw_scores: Array
    reach: Array | None

    @property
    def arm_count(self) -> int:
        return self.aipw_scores.shape[1]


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
    def of(estimate: float, variance: float, clusters: int) -> Estimate:
        """`variance` is the plain sum of the clusters' squared influences."""
        se = float(np.sqrt(max(variance, 0.0) * clusters / (clusters - 1)))
        reach = float(stdtrit(clusters - 1, 0.975)) * se
        return Estimate(float(estimate), se, low=float(estimate - reach), high=float(estimate + reach))


def by_cluster(terms: Array, cluster: Array) -> Array:
    """(terms, clusters), from (terms, n)."""
    indices = renumbered(cluster)
    return np.stack([np.bincount(indices, term) for term in terms])


def instability(folds: int) -> float:
    """What to add to a variance, for each unit of the variance of the held-out rules' gain over the delivered one.

    The rules of the folds differ from the delivered rule, and each was fitted on rows that score the others.
    The plain variance misses both, and both grow with how often the rules disagree.
    """
    return float(np.sqrt(max(folds - 1, 2) / 2))
