"""A quick look for steps and interactions that a rule misses."""

from __future__ import annotations

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.branching.population import Population
from earl_spark.core.policy.branching.questions import branch_scores
from earl_spark.core.policy.branching.selection import Pace, Selector
from earl_spark.core.policy.choice import gains_clearly
from earl_spark.core.policy.trials import Trial, TrialSums

_MOST_LIMITS = 16
_PACE = Pace(rounds=4, stems=12, nominees=12, additions=4, most_branches=16)
_CLEAR = 2.5


def branches_gain_clearly(population: Population, held_out_scores: Array, fold_count: int) -> bool:
    """Whether a few branches, chosen on half of the sample and tried on the other half, decide clearly better."""
    sheet = population.soft_sheet(_MOST_LIMITS)
    rows = sheet.rows
    is_odd = np.arange(fold_count) % 2 == 1
    selections = Selector(population, sheet).on_sample(np.stack([is_odd, ~is_odd]), _PACE)
    by_odd, by_even = branch_scores([each.amounts for each in selections], rows.x, population.asking.scaling)
    scores = np.stack([held_out_scores, np.where(is_odd[rows.tuning_fold], by_even, by_odd)])
    trial = Trial(TrialSums.over(scores, rows, counted=np.ones(len(rows), bool)))
    return gains_clearly(trial, rival=1, rule=0, standard_errors=_CLEAR)
