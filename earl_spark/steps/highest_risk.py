"""Under a cap, the usual practice is to treat those at highest risk. A rule is set against giving them its places."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.inference.paired import PairSums, differences
from earl_spark.core.policy.quantiles import WeightedScores, upper_cuts
from earl_spark.results.groups import Evaluation
from earl_spark.steps.rehearsing import populations_in
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

Given = Callable[[WeightedRows, int], Array]
"""The arm (n,) that a rule gives the rows of a population."""

# Equal risks are put in a random order, by this share of the outcome's typical size.
_JITTER = 1e-6


@dataclass(frozen=True)
class HighestRisk:
    """A row's risk is its cross-fitted outcome under the control, from all the covariates, times `worse`.

    The `cuts` are by population.
    """

    worse: float
    origin: float
    cuts: Array

    @staticmethod
    def of(weights: Weights, given: Given, populations: range, settings: Settings) -> HighestRisk | None:
        """None without an outcome model."""
        if settings.outcome_model.learner == "none":
            return None
        unit = float(np.abs(weights.sample.outcome - weights.origin).mean()) or 1.0
        uncut = HighestRisk(-settings.sign / unit, weights.origin, np.zeros(0))
        masses = weights.rows.sum(partial(_masses, given=given, populations=populations))
        shares = {population: treated / free for population, (treated, free) in masses.items() if free}
        by_population = upper_cuts(weights.rows.map(partial(uncut.ranked, populations=set(shares))).sum, shares, 1)
        cuts = np.array([by_population[each].cut[0] if each in shares else np.inf for each in populations])
        return HighestRisk(uncut.worse, uncut.origin, cuts)

    def risks(self, block: WeightedRows) -> Array:
        return self.worse * (block.predictions[:, CONTROL] - self.origin) + _JITTER * block.draw.astype(float)

    def ranked(self, block: WeightedRows, populations: set[int]) -> dict[int, WeightedScores]:
        return {
            population: WeightedScores(self.risks(rows)[None], rows.sample_weight)
            for population, rows in populations_in(block.where(block.is_free), populations)
        }

    def choice(self, block: WeightedRows, population: Array | int) -> Choice:
        """By the cut of each row's `population`, or of one for all."""
        arm = np.where(self.risks(block) > self.cuts[population], TREATED, CONTROL).astype(np.int8)
        return Choice(arm, arm).within(block.forced)


def _masses(block: WeightedRows, given: Given, populations: range) -> dict[int, Array]:
    """Of the rows with a choice that the rule treats, and of all those."""
    return {
        population: np.array([rows.sample_weight @ (given(rows, population) == TREATED), rows.sample_weight.sum()])
        for population, rows in populations_in(block.where(block.is_free), populations)
    }


def with_highest_risk(evaluation: Evaluation, sums: PairSums | None, settings: Settings) -> Evaluation:
    """With the gain `highest_risk`, if there are `sums` of the rule against that."""
    if sums is None:
        return evaluation
    (difference,) = differences(sums, settings.sign, settings.rule.cv_folds)
    return replace(
        evaluation, aipw=replace(evaluation.aipw, gain=evaluation.aipw.gain | {"highest_risk": difference.gain})
    )
