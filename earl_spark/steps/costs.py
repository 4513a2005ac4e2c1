"""From weighted rows to what a rule is fitted on."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.inference.value import FREE
from earl_spark.core.policy.costs import COSTS, augmented_weights, overlap_emphasis
from earl_spark.core.solvers.risk import Cells, Rows, by_fold
from earl_spark.steps.weights import Weighted


@dataclass(frozen=True)
class Costs:
    """A *unit* is one set of rows to fit: group · splits + split. Only the paper's splitting has several splits.

    `plain` leaves out the outcome model, as OWL does. `prices` is, by group, the benefit that a place must bring.
    `powers`, by group, and `typical` are those of `overlap_emphasis`.
    """

    objective: str
    sign: float
    plain: bool
    splits: int
    prices: Array
    powers: Array
    typical: float

    def units(self, groups: Collection[int]) -> list[int]:
        return [group * self.splits + split for group in groups for split in range(self.splits)]

    def weights(self, block: Weighted, split: int | None) -> tuple[Array, Array]:
        """Both weights, turned so that higher is better."""
        own = (block.propensity, block.w_treated, block.w_control) if split is None else block.splits[:, split].T
        nothing = np.zeros(len(block))
        w_treated, w_control = (
            augmented_weights(block.treated, block.outcome, own[0], nothing, nothing) if self.plain else own[1:]
        )
        return self.sign * w_treated, self.sign * w_control

    def rows(self, block: Weighted, group: Array | int, split: int | None = None) -> Rows:
        w_treated, w_control = self.weights(block, split)
        u, v = COSTS[self.objective](w_treated - self.prices[group], w_control)
        emphasis = overlap_emphasis(block.propensity, self.typical, self.powers[group]) if self.powers.any() else None
        return Rows(block.x, u * block.weight, v * block.weight, block.weight, block.cell, emphasis)

    def parts(self, block: Weighted, units: Collection[int]) -> Iterator[tuple[Rows, Array]]:
        """Rows and the unit of each. A row comes once for the whole population and once for its own, in each split."""
        for pooled, split in sorted({(unit < self.splits, unit % self.splits) for unit in units}):
            used = (block.forced == FREE) & ((block.fold != split) | (self.splits == 1))
            own = block if used.all() else block[used]
            group = np.zeros(len(own), np.int32) if pooled else own.group
            yield (
                self.rows(own, 0 if pooled else group, None if self.splits == 1 else split),
                group * self.splits + split,
            )

    def cells(self, block: Weighted, units: Collection[int]) -> Cells:
        cells: Cells = {}
        for rows, unit in self.parts(block, units):
            for wanted in units:
                chosen = unit == wanted
                cells |= by_fold(rows if chosen.all() else rows[chosen], wanted)
        return cells
