"""Under a cap, treating everyone is no option. A rule is then measured against a lottery for the places."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED, two_arm_propensities
from earl_spark.core.design import Array
from earl_spark.core.inference.paired import PairSums, differences, lottery, pair_sums
from earl_spark.results.groups import Evaluation
from earl_spark.steps.values import beats_all, verdict_of
from earl_spark.steps.valuing import Decided
from earl_spark.steps.weights import Weights


def lottery_chances(weights: Weights, cap: float) -> Array:
    """By subpopulation: the places that those who must be treated leave, as a share of the rows with a choice."""
    counts = weights.counts
    places = cap * (counts.free_mass + counts.forced_mass.sum(axis=1)) - counts.forced_mass[:, TREATED]
    return np.clip(places / np.maximum(counts.free_mass, 1e-300), 0, 1)


def sums_against_lottery(block: Decided, name: str, chance: Array, clustered: bool) -> PairSums:
    """For the rule of this `name`. The `chance` of a place is each row's, or one for all."""
    rows = block.rows
    chances = two_arm_propensities(np.broadcast_to(chance, len(rows)))
    return pair_sums(rows, [(block.policy(name), lottery(rows, chances))], clustered)


def judged_against_lottery(evaluation: Evaluation, sums: PairSums, settings: Settings, tests: int = 1) -> Evaluation:
    """With the gain `at_random`, and the verdict that follows from it, as one of so many `tests`."""
    (difference,) = differences(sums, settings.sign, settings.rule.cv_folds)
    gains = evaluation.aipw.gain | {"at_random": difference.gain}
    helps = beats_all([gains["treat_none"], gains["at_random"]], tests)
    aipw = replace(evaluation.aipw, gain=gains)
    verdict = verdict_of(helps, aipw.ate, settings, tests)
    best_arm = None if helps else evaluation.best_arm
    return replace(evaluation, aipw=aipw, tailoring_helps=helps, verdict=verdict, best_arm=best_arm)
