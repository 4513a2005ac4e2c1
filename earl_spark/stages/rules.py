"""Weights → rules. A group that fits in a task is fitted in a pandas UDF, and a larger one by summed passes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.risk import Cells, Rows, by_fold
from earl_spark.core.tuning import (
    ALL_ROWS,
    DEFAULT_LAMBDAS,
    DEFAULT_SHIFTS,
    Fit,
    Plan,
    moments,
    tune_in_memory,
    tune_summed,
)
from earl_spark.core.weights import COSTS
from earl_spark.data.columns import MIN_CELL
from earl_spark.data.encoding import Encoding
from earl_spark.errors import InputError
from earl_spark.stages.weights import Weighted, Weights

if TYPE_CHECKING:
    from earl_spark.settings import Settings

Fits = dict[tuple[int, int], Fit]
# A task holds its rows about this many times over: as bytes, as pieces, joined, by fold, and the solver's work.
_COPIES = 8
_GUIDE_ROWS = 120_000
_SHARED_TASKS = 32


@dataclass(frozen=True)
class Rules:
    """`fits` is by group and left-out fold. A group in `fallbacks` has the whole population's, for that reason."""

    plan: Plan
    fits: Fits
    fallbacks: dict[int, str]
    summed: list[int]

    def fit(self, group: int, target: int = ALL_ROWS) -> Fit:
        return self.fits[0 if group in self.fallbacks else group, target]


def fit_rules(weights: Weights, encoding: Encoding, settings: Settings, parallel: bool) -> Rules:
    plan, sizes = _plan(encoding, settings), weights.arms.sum(axis=1)
    if np.count_nonzero(weights.cells[0].sum(axis=1)) < (3 if plan.folds > 2 else plan.cells):
        raise InputError("Too few of the folds for tuning have any rows. Use a finer id, or another seed.")
    reasons = {group: _shortfall(weights.cells[group], settings) for group in range(1, len(sizes))}
    fallbacks = {group: reason for group, reason in reasons.items() if reason}

    width = min(len(plan.units), encoding.stored_width)
    capacity = settings.task_memory_mb * 2**20 / (8 * (width + 4) * _COPIES)
    largest = {"auto": capacity, "grouped": np.inf, "summed": 0}[settings.fitting]
    fitted = [group for group in range(len(sizes)) if group not in fallbacks]
    grouped, summed = ([group for group in fitted if (sizes[group] > largest) == large] for large in (False, True))

    fits: Fits = {}
    if grouped:
        fits |= _fit_grouped(weights, plan, settings.sign, _tasks(grouped, sizes, capacity, plan, parallel))
    if summed:
        guide = max(min(_GUIDE_ROWS, capacity) / len(summed), 200 + 10 * width)
        fits |= _fit_summed(weights, plan, settings.sign, {g: guide / sizes[g] for g in summed})
    return Rules(plan, fits, fallbacks, summed)


def _plan(encoding: Encoding, settings: Settings) -> Plan:
    rule = settings.rule
    # A shift leads a smooth loss toward least squares. It does no such thing for hinge.
    shifts = rule.shifts or (DEFAULT_SHIFTS if rule.objective == "centered" and rule.loss != "hinge" else (0.0,))
    lambdas = sorted(set(rule.lambdas or DEFAULT_LAMBDAS[rule.objective]), reverse=True)
    units = encoding.by_slot(encoding.unit)[encoding.slots_of(settings.rule_columns)]
    return Plan(rule.loss, rule.objective, tuple(lambdas), tuple(sorted(set(shifts))), rule.cv_folds, units)


def _shortfall(counts: Array, settings: Settings) -> str | None:
    """Why a subpopulation with these rows by cell and arm cannot have a rule of its own."""
    if counts.sum(axis=0).min() == 0:
        return "one arm only"
    if counts.sum() < settings.rule.min_group_rows:
        return f"under {settings.rule.min_group_rows:,} rows"
    if counts.sum(axis=0).min() < MIN_CELL:
        return f"under {MIN_CELL} rows in one arm"
    return None if counts.sum(axis=1).all() else "too few distinct ids"


def _tasks(
    groups: list[int], sizes: Array, capacity: float, plan: Plan, parallel: bool
) -> list[tuple[list[int], range]]:
    """A large group gets a task for each fold. Small ones share tasks, since a task has a cost of its own."""
    targets, total = range(ALL_ROWS, plan.folds), sizes[groups].sum()
    tasks, waiting = [], []
    for group in groups:
        if parallel and 4 * sizes[group] >= total:
            tasks += [([group], range(target, target + 1)) for target in targets]
        elif group == 0:
            tasks.append(([group], targets))
        else:
            waiting.append(group)
    room, used = min(capacity, total / _SHARED_TASKS), np.inf
    for group in waiting:
        if used + sizes[group] > room:
            tasks.append(([], targets))
            used = 0
        tasks[-1][0].append(group)
        used += sizes[group]
    return tasks


def _rows(block: Weighted, objective: str, sign: float) -> Rows:
    u, v = COSTS[objective](sign * block.w_treated, sign * block.w_control)
    return Rows(block.x, u * block.weight, v * block.weight, block.weight, block.cell)


def _fit_grouped(weights: Weights, plan: Plan, sign: float, tasks: list[tuple[list[int], range]]) -> Fits:
    count = len(weights.arms)

    def route(block: Weighted) -> Iterator[tuple[int, Any]]:
        rows = _rows(block, plan.objective, sign)
        for task, (groups, _) in enumerate(tasks):
            if groups == [0]:
                yield task, (rows, np.zeros(len(rows), np.int8))
            elif len(own := np.flatnonzero(np.isin(np.arange(count), groups)[block.group])):
                yield task, (rows[own], block.group[own])

    def fit(task: int, pieces: list[Any]) -> Fits:
        rows, group = (
            Rows.stack([piece[0] for piece in pieces]),
            np.concatenate([piece[1] for piece in pieces]),
        )
        pieces.clear()
        fits: Fits = {}
        for own, where in positions(group):
            cells = by_fold(rows[where[np.argsort(rows.fold[where], kind="stable")]], own)
            fits |= tune_in_memory(cells, plan, tasks[task][1])
        return fits

    return weights.rows.regroup(route, fit, len(tasks)).sum(lambda fits: fits)


def _cells(block: Weighted, groups: Sequence[int], objective: str, sign: float) -> Cells:
    rows = _rows(block, objective, sign)
    cells: Cells = {}
    for group in groups:
        cells |= by_fold(rows if group == 0 else rows[block.group == group], group)
    return cells


def _fit_summed(weights: Weights, plan: Plan, sign: float, rates: dict[int, float]) -> Fits:
    def survey(block: Weighted) -> dict[str, Any]:
        sample: Cells = {}
        for group, rate in rates.items():
            sample |= _cells(block[block.draw < rate], [group], plan.objective, sign)
        return {
            "moments": moments(as_cells(block), plan),
            "sample": {key: [rows] for key, rows in sample.items()},
        }

    as_cells = partial(_cells, groups=list(rates), objective=plan.objective, sign=sign)
    found = weights.rows.sum(survey)
    guide = {key: Rows.stack(pieces) for key, pieces in found["sample"].items()}
    return tune_summed(weights.rows.map(as_cells).sum, guide, found["moments"], plan)
