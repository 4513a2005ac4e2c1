"""Learns each population's rule: in a pandas UDF where its rows fit in a task, and by summed passes where not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.core.blocks import Sums, rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.solvers.rows import CostRows, Passes, by_tuning_fold
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import Blocks, itself
from earl_spark.rules.forms.base import DecisionFunction, RuleLearner
from earl_spark.rules.forms.linear import average
from earl_spark.steps.costs import Costs, KeyedRows
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import View

# Summed passes start from a sample of this many rows in all, but of enough for each population's terms.
_SAMPLE_ROWS = 120_000
_FEWEST_SAMPLED, _SAMPLED_PER_TERM = 200, 10
# Small populations share about this many tasks, since a task has a cost of its own.
_SHARED_TASKS = 32
# A population with this share of all the rows is worth several tasks.
_LARGE_SHARE = 0.25


@dataclass(frozen=True)
class Fitter:
    """The `grouped` populations are each fitted within a task, and the `summed` ones by passes over all `rows`.

    `sizes` are the rows of each population, and `capacity` is how many rows of this `width` a task can hold.
    """

    rows: Blocks[WeightedRows]
    folds: TuningFolds
    views: list[View]
    grouped: list[int]
    summed: list[int]
    sizes: Array
    capacity: float
    width: float
    parallel: bool

    def fit(self, learner: RuleLearner, costs: Costs) -> Fits[DecisionFunction]:
        """By subpopulation and held-out fold. With several splits, each is the average of the splits' fits."""
        fits: Fits[DecisionFunction] = {}
        costs = replace(costs, with_prognosis=learner.needs_prognosis)
        if self.grouped:
            job = _GroupedJob(learner, costs, self._tasks(costs), self.views)
            fits |= self.rows.regroup(job.route, job.fit, len(job.tasks)).sum(itself)
        for view in self.views if self.summed else ():
            fits |= self._fit_summed(learner, costs, view)
        if costs.splits == 1:
            return fits
        averaged = {}
        for subpopulation in self.grouped + self.summed:
            for fold in self.folds.held_out_folds:
                parts = tuple(fits[key, fold] for key in costs.fit_keys([subpopulation]) if (key, fold) in fits)
                function: DecisionFunction = average([part.rule for part in parts])
                averaged[subpopulation, fold] = Fit(function, all(part.converged for part in parts), parts=parts)
        return averaged

    def _tasks(self, costs: Costs) -> list[_Task]:
        all_folds = self.folds.held_out_folds
        total_rows = self.sizes[self.grouped].sum()
        tasks = []
        small_keys = []
        for subpopulation in self.grouped:
            fit_keys = costs.fit_keys([subpopulation])
            is_large = self.parallel and self.sizes[subpopulation] >= _LARGE_SHARE * total_rows
            if is_large and costs.splits == 1:
                tasks += [_Task(fit_keys, [fold]) for fold in all_folds]
            elif is_large or subpopulation == POOLED:
                tasks += [_Task([key], all_folds) for key in fit_keys]
            else:
                small_keys += fit_keys
        room = min(self.capacity, total_rows * costs.splits / _SHARED_TASKS)
        sizes = {key: self.sizes[costs.subpopulation_of(key)] for key in small_keys}
        return tasks + [_Task(keys, all_folds) for keys in _packed(sizes, room)]

    def _fit_summed(self, learner: RuleLearner, costs: Costs, view: View) -> Fits[DecisionFunction]:
        rows = self.rows.map(view.of) if view.hidden else self.rows
        fair_share = min(_SAMPLE_ROWS, self.capacity) / len(self.summed) / costs.splits
        sample_size = max(fair_share, _FEWEST_SAMPLED + _SAMPLED_PER_TERM * self.width)
        rates = {subpopulation: sample_size / self.sizes[subpopulation] for subpopulation in self.summed}
        survey = rows.sum(partial(_survey, learner=learner, costs=costs, rates=rates))
        sample = {key: CostRows.stack(pieces) for key, pieces in survey.sample.items()}
        cost_blocks = rows.map(partial(costs.cost_block, fit_keys=costs.fit_keys(self.summed)))
        total = cost_blocks.sum_by_key if learner.has_large_sums else cost_blocks.sum
        return learner.learn(Passes(sample, total), view.held_out_folds, survey.learner_sums)


@dataclass(frozen=True)
class _Task:
    fit_keys: list[int]
    held_out_folds: Sequence[int]


def _packed(sizes: dict[int, int], room: float) -> list[list[int]]:
    """The keys in order, in lists whose sizes add up to at most `room`, unless one alone is larger."""
    lists: list[list[int]] = []
    used = 0
    for key, size in sizes.items():
        if not lists or used + size > room:
            lists.append([])
            used = 0
        lists[-1].append(key)
        used += size
    return lists


@dataclass(frozen=True)
class _GroupedJob:
    learner: RuleLearner
    costs: Costs
    tasks: list[_Task]
    views: list[View]

    def route(self, block: WeightedRows) -> Iterator[tuple[int, KeyedRows]]:
        all_keys = {key for task in self.tasks for key in task.fit_keys}
        for keyed in self.costs.keyed_rows(block, all_keys):
            for index, task in enumerate(self.tasks):
                is_for_task = np.isin(keyed.fit_keys, task.fit_keys)
                if is_for_task.any():
                    yield index, keyed.where(is_for_task)

    def fit(self, index: int, pieces: list[KeyedRows]) -> Fits[DecisionFunction]:
        rows = CostRows.stack([piece.rows for piece in pieces])
        fit_keys = np.concatenate([piece.fit_keys for piece in pieces])
        # Frees the pieces, which the caller still holds.
        pieces.clear()
        fits: Fits[DecisionFunction] = {}
        for fit_key, of_key in rows_by_value(fit_keys):
            # Sorting the indices first saves a copy of the rows.
            in_fold_order = of_key[np.argsort(rows.tuning_fold[of_key], kind="stable")]
            in_order = rows[in_fold_order]
            for view in self.views:
                if held_out_folds := [fold for fold in self.tasks[index].held_out_folds if fold in view.held_out_folds]:
                    block = by_tuning_fold(replace(in_order, x=in_order.x.zeroed(view.hidden)), fit_key)
                    fits |= self.learner.learn(Passes(block), held_out_folds)
        return fits


@dataclass(frozen=True)
class _Survey(Sums):
    """The pieces of a sample, keyed as a CostBlock is, and what the learner asked for."""

    sample: dict[tuple[int, int], list[CostRows]]
    learner_sums: object


def _survey(block: WeightedRows, learner: RuleLearner, costs: Costs, rates: dict[int, float]) -> _Survey:
    sample: dict[tuple[int, int], list[CostRows]] = {}
    for subpopulation, rate in rates.items():
        sampled = costs.cost_block(block[block.draw < rate], costs.fit_keys([subpopulation]))
        sample |= {key: [rows] for key, rows in sampled.items()}
    return _Survey(sample, learner.survey(costs.cost_block(block, costs.fit_keys(rates))))
