"""The paper's own figures for a linear rule: permutation p-values, and the value under its sample splitting."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.design import Array
from earl_spark.core.inference.permutation import p_values
from earl_spark.core.policy.costs import arm_by_score, paper_costs
from earl_spark.core.policy.grid import TuningGrid
from earl_spark.core.solvers.losses import loss_value
from earl_spark.core.solvers.rows import CostRows
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import itself
from earl_spark.results.groups import PaperFigures
from earl_spark.rules.forms.base import DecisionFunction, scores_of_all
from earl_spark.rules.forms.linear_learner import LinearLearner
from earl_spark.steps.costs import Costs
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

PValues = dict[int, float | None]
"""By design column."""

MAX_PERMUTED_ROWS = 50_000
_PERMUTATION_TASKS = 16


@dataclass(frozen=True)
class _TestTask:
    """Tests some design `columns` of one population's rule, on the rows whose draw is under `rate`."""

    subpopulation: int
    grid: TuningGrid
    columns: list[int]
    rate: float


@dataclass(frozen=True)
class _PermutationJob:
    tasks: list[_TestTask]
    costs: Costs
    permutations: int
    seed: int

    def route(self, block: WeightedRows) -> Iterator[tuple[int, tuple[CostRows, Array]]]:
        is_learnable = block.is_free & (block.sample_weight > 0)
        for index, task in enumerate(self.tasks):
            is_used = is_learnable & (block.draw < task.rate)
            if task.subpopulation != POOLED:
                is_used &= block.subpopulation == task.subpopulation
            rows = block[is_used]
            yield index, (self.costs.rows(rows, task.subpopulation), rows.cluster)

    def test(self, index: int, pieces: list[tuple[CostRows, Array]]) -> dict[int, PValues]:
        task = self.tasks[index]
        rows = CostRows.stack([rows for rows, _ in pieces])
        cluster = np.concatenate([cluster for _, cluster in pieces])
        # The permutations must not depend on the order in which the rows arrived.
        order = np.lexsort((rows.benefit.astype(np.float32), cluster))
        tests = p_values(rows[order], cluster[order], task.grid, task.columns, self.permutations, self.seed)
        return {task.subpopulation: tests}


def permutation_tests(weights: Weights, rules: FittedRules, seed: int) -> dict[int, PValues]:
    """By population, for those with a rule of their own. Empty unless the settings ask for permutations."""
    if not rules.settings.permutations:
        return {}
    populations = list(rules.scorer.functions)
    columns = np.arange(1, _grid(rules).width)
    tasks_each = max(min(len(columns), _PERMUTATION_TASKS // len(populations)), 1)
    tasks = [
        _TestTask(
            population, _chosen_grid(rules, population), share.tolist(), MAX_PERMUTED_ROWS / weights.sizes[population]
        )
        for population in populations
        for share in np.array_split(columns, tasks_each)
    ]
    job = _PermutationJob(tasks, rules.costs, rules.settings.permutations, seed)
    return weights.rows.regroup(job.route, job.test, len(tasks)).sum(itself)


def _grid(rules: FittedRules) -> TuningGrid:
    assert isinstance(rules.learner, LinearLearner)
    return rules.learner.spec.grid


def _chosen_grid(rules: FittedRules, population: int) -> TuningGrid:
    """Only the candidate that tuning chose. For an average, that of its first part."""
    fit = rules.fit(population)
    tuning = fit.parts[0].tuning if fit.parts else fit.tuning
    assert tuning is not None
    penalty, shift = tuning.candidates[tuning.choice]
    return replace(_grid(rules), lambdas=(penalty,), shifts=(shift,), adaptive=False)


def paper_figures(weights: Weights, rules: FittedRules) -> PaperFigures:
    """Means over the splits' rules, each on the rows that it was fitted on. So the value is too high."""
    functions = [part.rule for part in rules.fit(POOLED).parts]
    sums = weights.rows.sum(partial(_paper_sums, functions=functions, loss=rules.settings.loss, sign=rules.costs.sign))
    mass, value, risk = sums.T
    return PaperFigures(value=float(np.mean(value / mass)), surrogate_risk=float(np.mean(risk / mass)))


def _paper_sums(block: WeightedRows, functions: list[DecisionFunction], loss: str, sign: float) -> Array:
    """(splits, 3): the mass, the value and the risk."""
    assert block.split_aipw_scores is not None
    sums = []
    for split, score in enumerate(scores_of_all(functions, block.x)):
        weight = block.sample_weight * (block.fold != split)
        aipw_scores = block.split_aipw_scores[:, split]
        u, v = paper_costs(sign * aipw_scores)
        (risk,) = loss_value(loss, score[None], weight * u, weight * v)
        sums.append([weight.sum(), weight @ of_arm(aipw_scores, arm_by_score(score)), risk])
    return np.array(sums)
