"""Comparing several arms when some patients may not have some of them.

Two arms are compared where both are allowed. A patient who may not have the arm that is given to everyone gets the
best of the rest on average, as under a formulary. With the rule as the fallback, that arm would share its credit.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums

Pair = tuple[int, int]


@dataclass(frozen=True)
class RankingSums(Sums):
    """The normal equations of least squares, where an allowed arm's score is its row's level plus the arm's own."""

    gram: Array
    totals: Array

    @staticmethod
    def of(rows: EvaluationRows) -> RankingSums | None:
        """None if no arm can be ruled out."""
        if rows.allowed is None:
            return None
        weights = rows.allowed * rows.sample_weight[:, None]
        shares = rows.allowed / rows.allowed.sum(axis=1, keepdims=True)
        above_level = rows.aipw_scores - (shares * rows.aipw_scores).sum(axis=1, keepdims=True)
        return RankingSums(np.diag(weights.sum(axis=0)) - weights.T @ shares, (weights * above_level).sum(axis=0))

    def merits(self, sign: float) -> Array:
        """(K,): how good each arm is on average. `sign` is −1 where a lower outcome is better."""
        levels, *_ = np.linalg.lstsq(self.gram, self.totals, rcond=1e-10)
        return sign * levels


def effect_sums(rows: EvaluationRows, pairs: Iterable[Pair], clustered: bool) -> dict[Pair, PairSums] | None:
    """None if no arm can be ruled out. `rows` must hold whole clusters."""
    if rows.allowed is None:
        return None
    by_pair = {}
    for pair in pairs:
        both_allowed = rows.allowed[:, list(pair)].all(axis=1)
        counted = replace(rows, sample_weight=rows.sample_weight * both_allowed)
        given = [np.full(len(rows), arm, np.int8) for arm in pair]
        first, second = (following(counted, Choice(arms, arms)) for arms in given)
        sums = pair_sums(counted, [(first, second)], clustered)
        by_pair[pair] = replace(sums, arm_sizes=sums.arm_sizes.of_arms(list(pair)))
    return by_pair


def effect_of(sums: PairSums, folds: int) -> Estimate | None:
    """None unless both arms were given where both are allowed."""
    if sums.clusters < 2 or not sums.arm_sizes.mass.all():
        return None
    (difference,) = differences(sums, sign=1.0, folds=folds)
    return difference.gain
