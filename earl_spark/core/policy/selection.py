"""Chooses the few terms of a short rule: forward selection in the least-squares regression of Δ on the terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from earl_spark.core.blocks import add
from earl_spark.core.design import Array
from earl_spark.core.policy.tuning import Plan
from earl_spark.core.solvers.risk import Cells, Passes

Key = tuple[int, int]
# Akaike's criterion: after the first, a term must have a squared t statistic above this.
_WORTHWHILE = 2.0


@dataclass
class _Regression:
    """What the chosen terms leave of each column's variance, of its covariance with Δ, and of Δ's variance."""

    rows: float
    mass: float
    mean: Array
    floor: Array
    variance: Array
    covariance: Array
    unexplained: float
    chosen: list[int] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)

    @staticmethod
    def of(counts: Array, columns: Array) -> _Regression:
        rows, mass, contrast, squared = counts
        mean, square, cross = columns / mass
        unexplained = squared / mass - (contrast / mass) ** 2
        return _Regression(
            rows, mass, mean, 1e-9 * square, square - mean**2, cross - mean * contrast / mass, unexplained
        )

    def choose(self) -> bool:
        usable = self.variance > self.floor
        gain = np.where(usable, self.covariance**2 / np.where(usable, self.variance, 1), -1).astype(np.float32)
        best = int(np.argmax(gain))
        if gain[best] < 0 or (self.chosen and gain[best] * self.rows < _WORTHWHILE * self.unexplained):
            return False
        self.chosen.append(best)
        return True

    def remove(self, products: Array) -> None:
        """Takes the newest term out of all the others, given its Σ weight·x·(that term)."""
        last = self.chosen[-1]
        shared = products / self.mass - self.mean * self.mean[last] - sum(own * own[last] for own in self.factors)
        factor, effect = shared / np.sqrt(self.variance[last]), self.covariance[last] / np.sqrt(self.variance[last])
        self.variance, self.covariance = self.variance - factor**2, self.covariance - factor * effect
        self.unexplained -= effect**2
        self.factors.append(factor)


def select_terms(rows: Passes, plan: Plan, targets: Sequence[int], count: int) -> dict[Key, Array]:
    """For each group and left-out fold, the intercept and at most `count` columns. It takes a pass for each."""
    sums = rows.total(partial(_first_sums, plan=plan, targets=targets))
    fits = {key: _Regression.of(own["counts"], own["columns"]) for key, own in sums.items()}
    growing = [key for key in fits if fits[key].choose()]
    for _ in range(count - 1):
        if not growing:
            break
        newest = {key: fits[key].chosen[-1] for key in growing}
        for key, products in rows.total(partial(_products, plan=plan, newest=newest)).items():
            fits[key].remove(products)
        growing = [key for key in growing if fits[key].choose()]
    return {key: np.array(sorted([0, *fit.chosen])) for key, fit in fits.items()}


def _first_sums(cells: Cells, plan: Plan, targets: Sequence[int]) -> dict[Key, dict[str, Array]]:
    sums: dict[Key, dict[str, Array]] = {}
    for (group, cell), rows in cells.items():
        contrast, x = rows.u - rows.v, rows.x
        squared = (contrast**2 / np.maximum(rows.weight, 1e-300)).sum()
        own = {
            "counts": np.array([np.count_nonzero(rows.weight), rows.weight.sum(), contrast.sum(), squared]),
            "columns": np.stack([x.totals(rows.weight), x.squared().totals(rows.weight), x.totals(contrast)]),
        }
        sums = add(sums, {(group, target): own for target in targets if plan.trains(target)[cell]})
    return sums


def _products(cells: Cells, plan: Plan, newest: dict[Key, int]) -> dict[Key, Array]:
    sums: dict[Key, Array] = {}
    for (group, target), column in newest.items():
        for cell in np.flatnonzero(plan.trains(target)).tolist():
            if (rows := cells.get((group, cell))) is not None:
                sums[group, target] = sums.get((group, target), 0) + rows.x.totals(rows.weight * rows.x.column(column))
    return sums
