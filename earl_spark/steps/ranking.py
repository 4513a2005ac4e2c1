"""Ranks the rows by their held-out scores, in the pass that values a rule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED, best_arms, leads, runners_up
from earl_spark.core.design import Array
from earl_spark.core.inference.fifths import FifthEstimator, FifthSums, fifth_cuts, fifth_of, fifth_sums
from earl_spark.core.inference.intervals import Choice
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import POOLED
from earl_spark.results.groups import Fifth, Ranking
from earl_spark.rules.forms.base import scores_of_all
from earl_spark.steps.scorer import Scorer
from earl_spark.steps.valuing import Decided
from earl_spark.steps.weighing import WeightedRows

# A trend that is luck, up or down, is learned by every fold and so comes out as a rise. That doubles the misses of the
# interval's lower end, as a choice among twice two arms would.
_WAYS_TO_BE_LUCKY = 4


@dataclass(frozen=True)
class Ranker:
    """`cuts` (functions, 4) part each of the whole population's functions' scores into fifths.

    With two arms the score ranks the benefit of the treatment. With several, the best arm's lead ranks its benefit
    over the runner-up.
    """

    cuts: Array

    @staticmethod
    def of(sample: WeightedRows, scorer: Scorer) -> Ranker:
        free = sample[sample.is_free]
        by_function = scores_of_all(scorer.functions[POOLED], free.x)
        return Ranker(np.array([fifth_cuts(_rank(scores, free)) for scores in by_function]))

    def choices(self, block: WeightedRows, scores: Array, held_out_fold: Array) -> dict[str, Choice]:
        """From `Scorer.scores`: each row's fifth, and the two arms that its benefit compares."""
        held_out, delivered = (_rank(each, block) for each in scores)
        fifth = Choice(fifth_of(held_out, self.cuts[held_out_fold]), fifth_of(delivered, self.cuts[-1]))
        if block.arm_count == 2:
            first, second = (np.full((2, len(block)), arm, np.int8) for arm in (TREATED, CONTROL))
        else:
            first, second = best_arms(scores, block.allowed), runners_up(scores, block.allowed)
        return {"fifth": fifth, "ranked first": Choice(*first), "ranked second": Choice(*second)}


def _rank(scores: Array, block: WeightedRows) -> Array:
    return scores if block.arm_count == 2 else leads(scores, block.allowed)


def ranking_sums(block: Decided, clustered: bool) -> FifthSums:
    first, second = block.policy("ranked first"), block.policy("ranked second")
    return fifth_sums(block.rows, block.choices["fifth"], first, second, clustered)


def describe_ranking(sums: FifthSums, settings: Settings) -> Ranking | None:
    """None where the score does not tell enough patients apart."""
    # Of several arms, a fifth's benefit needs only the two that lead there.
    is_estimable = np.sort(sums.rows, axis=1)[:, -2] >= MIN_REPORTABLE_COUNT
    if is_estimable.sum() < 2 or sums.clusters < 2:
        return None
    estimator = FifthEstimator(sums, settings.sign, settings.rule.cv_folds)
    fifths = [
        Fifth(share=share, benefit=estimator.benefit(index) if is_estimable[index] else None)
        for index, share in enumerate(estimator.shares.tolist())
    ]
    trend = estimator.trend(is_estimable).as_best_of(_WAYS_TO_BE_LUCKY)
    return Ranking(fifths=fifths, trend=trend, p_value=float(2 * ndtr(-trend.z)))
