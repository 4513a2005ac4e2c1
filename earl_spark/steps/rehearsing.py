"""The pass that tries rules against each other. A row is scored by the rehearsal that left out its tuning fold."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import rows_by_value, runs
from earl_spark.core.design import Array
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.policy.trials import Trial, TrialSums
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import Blocks
from earl_spark.rules.forms.base import DecisionFunction, room_for_scores, scores_of_all
from earl_spark.steps.costs import Costs
from earl_spark.steps.weighing import WeightedRows

Key = tuple[int, int]
"""A population and a held-out fold."""

# So many rows of a population settle any choice that matters.
_ENOUGH_ROWS = 500_000


def populations_in(
    block: WeightedRows, wanted: Container[int], rates: Array | None = None
) -> Iterator[tuple[int, WeightedRows]]:
    """The rows of each wanted population, of which POOLED has all. With `rates`, a sample at each one's rate."""
    if POOLED in wanted:
        yield POOLED, block if rates is None else block.where(block.draw < rates[POOLED])
    for subpopulation, rows in rows_by_value(block.subpopulation):
        if subpopulation != POOLED and subpopulation in wanted:
            yield subpopulation, block[rows if rates is None else rows[block.draw[rows] < rates[subpopulation]]]


@dataclass(frozen=True)
class Stage:
    """Where rules are rehearsed. `sizes` are the rows of each population."""

    rows: Blocks[WeightedRows]
    folds: TuningFolds
    sizes: Array

    @property
    def rates(self) -> Array:
        # A draw is a float32, which can round up to 1.
        return np.where(self.sizes > _ENOUGH_ROWS, _ENOUGH_ROWS / np.maximum(self.sizes, 1), np.inf)

    def trials(self, entries: dict[Key, list[Fit[DecisionFunction]]], costs: Costs) -> dict[Key, Trial]:
        """Each on its population's rows outside its held-out fold."""
        rehearsals = {key: [fit.rehearsals for fit in fits] for key, fits in entries.items()}
        sums = self.rows.sum(_Pass(rehearsals, costs, self.folds, self.rates).sums)
        return {key: Trial(of_key) for key, of_key in sums.items()}


@dataclass(frozen=True)
class _Pass:
    """An entry's `rehearsals` are by rule, and then by tuning fold."""

    rehearsals: dict[Key, list[tuple[DecisionFunction, ...]]]
    costs: Costs
    folds: TuningFolds
    rates: Array

    def sums(self, block: WeightedRows) -> dict[Key, TrialSums]:
        sums: dict[Key, TrialSums] = {}
        wanted = {population for population, _ in self.rehearsals}
        for population, rows in populations_in(block.where(block.is_free), wanted, self.rates):
            if len(rows):
                sums |= self._of_population(rows, population)
        return sums

    def _of_population(self, block: WeightedRows, population: int) -> dict[Key, TrialSums]:
        entries = [self.rehearsals[population, fold] for fold in self.folds.held_out_folds]
        scores = room_for_scores(len(entries) * len(entries[0]), entries[0][0][0], len(block))
        for tuning_fold, run in runs(block.tuning_fold):
            scores[..., run] = scores_of_all([rule[tuning_fold] for entry in entries for rule in entry], block.x[run])
        rows = self.costs.rows(block, population)
        row_folds = self.folds.held_out_fold_of(block.tuning_fold)
        return {
            (population, fold): TrialSums.over(of_entry, rows, counted=row_folds != fold)
            for fold, of_entry in zip(self.folds.held_out_folds, np.split(scores, len(entries)), strict=True)
        }
