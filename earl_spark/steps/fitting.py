"""Fits a recipe to every group: in a pandas UDF where the group fits in a task, and by summed passes where not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.policy.recipes import Recipe, average, learn
from earl_spark.core.policy.tuning import Fits, moments
from earl_spark.core.solvers.risk import Cells, Passes, Rows, by_fold
from earl_spark.steps.costs import Costs
from earl_spark.steps.weights import Weighted, Weights

_GUIDE_ROWS = 120_000
_SHARED_TASKS = 32
Task = tuple[list[int], Sequence[int]]
"""Units, and the folds to leave out of each."""


@dataclass(frozen=True)
class Placement:
    """`sizes` are the rows of each group, and `capacity` the rows of this `width` that a task can hold."""

    grouped: list[int]
    summed: list[int]
    sizes: Array
    capacity: float
    width: float
    parallel: bool


def fit_groups(weights: Weights, recipe: Recipe, costs: Costs, where: Placement) -> Fits:
    fits: Fits = {}
    if where.grouped:
        fits |= _fit_grouped(weights, recipe, costs, _tasks(where, recipe, costs))
    if where.summed:
        guide = max(min(_GUIDE_ROWS, where.capacity) / len(where.summed) / costs.splits, 200 + 10 * where.width)
        fits |= _fit_summed(weights, recipe, costs, {group: guide / where.sizes[group] for group in where.summed})
    if costs.splits == 1:
        return fits
    return {
        (group, target): average([fits[unit, target] for unit in costs.units([group]) if (unit, target) in fits])
        for group in where.grouped + where.summed
        for target in recipe.plan.targets
    }


def _tasks(where: Placement, recipe: Recipe, costs: Costs) -> list[Task]:
    """A large group gets a task for each fold. Small ones share tasks, since a task has a cost of its own."""
    targets, sizes, total = recipe.plan.targets, where.sizes, where.sizes[where.grouped].sum()
    tasks: list[Task] = []
    waiting = []
    for group in where.grouped:
        large = where.parallel and 4 * sizes[group] >= total
        if large and costs.splits == 1:
            tasks += [([group], [target]) for target in targets]
        elif large or group == 0:
            tasks += [([unit], targets) for unit in costs.units([group])]
        else:
            waiting += costs.units([group])
    room, used = min(where.capacity, total * costs.splits / _SHARED_TASKS), np.inf
    for unit in waiting:
        if used + sizes[unit // costs.splits] > room:
            tasks.append(([], targets))
            used = 0
        tasks[-1][0].append(unit)
        used += sizes[unit // costs.splits]
    return tasks


def _fit_grouped(weights: Weights, recipe: Recipe, costs: Costs, tasks: list[Task]) -> Fits:
    wanted = {unit for units, _ in tasks for unit in units}

    def route(block: Weighted) -> Iterator[tuple[int, Any]]:
        for rows, unit in costs.parts(block, wanted):
            for task, (units, _) in enumerate(tasks):
                if (own := np.isin(unit, units)).any():
                    yield task, (rows, unit) if own.all() else (rows[own], unit[own])

    def fit(task: int, pieces: list[Any]) -> Fits:
        rows = Rows.stack([piece[0] for piece in pieces])
        unit = np.concatenate([piece[1] for piece in pieces])
        pieces.clear()
        fits: Fits = {}
        for own, where in positions(unit):
            cells = by_fold(rows[where[np.argsort(rows.fold[where], kind="stable")]], own)
            fits |= learn(Passes(cells), recipe, tasks[task][1])
        return fits

    return weights.rows.regroup(route, fit, len(tasks)).sum(lambda fits: fits)


def _fit_summed(weights: Weights, recipe: Recipe, costs: Costs, rates: dict[int, float]) -> Fits:
    as_cells = partial(costs.cells, units=costs.units(rates))

    def survey(block: Weighted) -> dict[str, Any]:
        sample: Cells = {}
        for group, rate in rates.items():
            sample |= costs.cells(block[block.draw < rate], costs.units([group]))
        return {"moments": moments(as_cells(block), recipe.plan), "sample": {key: [own] for key, own in sample.items()}}

    found = weights.rows.sum(survey)
    guide = {key: Rows.stack(pieces) for key, pieces in found["sample"].items()}
    return learn(Passes(guide, weights.rows.map(as_cells).sum), recipe, recipe.plan.targets, found["moments"])
