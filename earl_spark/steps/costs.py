"""From weighted rows to the costs that a rule is fitted on."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import TREATED
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import aipw_scores
from earl_spark.core.policy.branching.noisy_groups import NoisyGroups
from earl_spark.core.policy.costs import COSTS, benefit, overlap_emphasis
from earl_spark.core.solvers.rows import ArmRows, CostBlock, CostRows, Prognosis, by_tuning_fold
from earl_spark.data.encoding import POOLED
from earl_spark.steps.weighing import WeightedRows


@dataclass(frozen=True)
class KeyedRows:
    """Rows, and the fit key (n,) that each is for."""

    rows: CostRows
    fit_keys: Array

    def where(self, keep: Array) -> KeyedRows:
        return self if keep.all() else KeyedRows(self.rows[keep], self.fit_keys[keep])


@dataclass(frozen=True)
class Costs:
    """A fit key is subpopulation × `splits` + split. Only the paper's splitting has more than one split.

    `prices` and `emphasis_powers` are by subpopulation. A price is the benefit that a place under a cap must bring.
    OWL is `without_outcome_model`.
    """

    objective: str
    sign: float
    without_outcome_model: bool
    splits: int
    prices: Array
    emphasis_powers: Array
    mean_overlap: float
    noisy_groups: NoisyGroups | None = None
    with_prognosis: bool = False

    def fit_keys(self, subpopulations: Iterable[int]) -> list[int]:
        return [subpopulation * self.splits + split for subpopulation in subpopulations for split in range(self.splits)]

    def subpopulation_of(self, fit_key: int) -> int:
        return fit_key // self.splits

    def turned_scores(self, block: WeightedRows, split: int | None = None) -> Array:
        """The AIPW scores (n, K), turned so that higher is better. With a `split`, those by that fold's models."""
        propensities, scores = block.propensities, block.aipw_scores
        if split is not None and block.split_propensities is not None and block.split_aipw_scores is not None:
            propensities, scores = block.split_propensities[:, split], block.split_aipw_scores[:, split]
        if self.without_outcome_model:
            scores = aipw_scores(block.arm, block.outcome, propensities, np.zeros_like(scores), block.reach)
        return self.sign * scores

    def rows(self, block: WeightedRows, subpopulation: Array | int, split: int | None = None) -> CostRows:
        """With the price and emphasis of each row's `subpopulation`, or of one for all."""
        scores = self.turned_scores(block, split)
        scores[:, TREATED] -= self.prices[subpopulation]
        u, v = COSTS[self.objective](scores)
        emphasis = None
        if self.emphasis_powers.any():
            emphasis = overlap_emphasis(block.overlaps, self.mean_overlap, self.emphasis_powers[subpopulation])
        if self.noisy_groups is not None:
            emphasis = self.noisy_groups.emphasis(block.x) * (1.0 if emphasis is None else emphasis)
        weight = block.sample_weight
        u, v = (u.T * weight).T, (v.T * weight).T
        prognosis = _prognosis(block) if self.with_prognosis else None
        rows = CostRows(block.x, u, v, weight, block.tuning_fold, emphasis, block.draw, block.patient, prognosis)
        return rows if block.arm_count == 2 else ArmRows(**vars(rows), allowed=block.allowed)

    def keyed_rows(self, block: WeightedRows, fit_keys: Collection[int]) -> Iterator[KeyedRows]:
        """The rows with a choice, for at least these keys. In each split, they come once pooled and once apart."""
        wanted = {(self.subpopulation_of(key) == POOLED, key % self.splits) for key in fit_keys}
        for pooled, split in sorted(wanted):
            # The models of a split were fitted on its fold, so that is left out.
            used = block.where(block.is_free & (block.fold != split) if self.splits > 1 else block.is_free)
            subpopulation = POOLED if pooled else used.subpopulation
            keys = np.broadcast_to(subpopulation * self.splits + split, len(used)).astype(np.int32)
            yield KeyedRows(self.rows(used, subpopulation, split), keys)

    def cost_block(self, block: WeightedRows, fit_keys: Collection[int]) -> CostBlock:
        costs: CostBlock = {}
        for keyed in self.keyed_rows(block, fit_keys):
            for fit_key in fit_keys:
                costs |= by_tuning_fold(keyed.rows.where(keyed.fit_keys == fit_key), fit_key)
        return costs


def _prognosis(block: WeightedRows) -> Prognosis:
    costs = np.zeros_like(block.predictions) if block.costs is None else block.costs
    return Prognosis(outcome=block.predictions.mean(axis=1) + block.residual, cost=benefit(costs))
