"""How much the effect would change if patients were compared only with others of their label, or code.

With t = treated − propensity and r = outcome − prediction, the slope of r on t is what the outcome model has missed of
the effect. If the labels are adjusted for, that slope is the same within them as overall (Hausman's test).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array, Design
from earl_spark.core.inference.intervals import Estimate
from earl_spark.core.inference.tails import PowerSums


@dataclass(frozen=True)
class WithinSums(Sums):
    """By label (L,), the weighted sums of 1, t, r, t² and t·r."""

    mass: Array
    treatment: Array
    outcome: Array
    squares: Array
    products: Array

    @staticmethod
    def of(label: Array, labels: int, weight: Array, treatment: Array, outcome: Array) -> WithinSums:
        """`treatment` and `outcome` (n,) are the residuals t and r."""
        terms = (np.ones(len(label)), treatment, outcome, treatment**2, treatment * outcome)
        return WithinSums(*(np.bincount(label, weight * term, labels) for term in terms))

    def change(self) -> Estimate | None:
        """The slope within labels less the overall one. None if the treatment hardly varies within any."""
        present = self.mass > 0
        mean_treatment = self.treatment[present] / self.mass[present]
        products, squares = self.products[present], self.squares[present]
        products_within = products - mean_treatment * self.outcome[present]
        squares_within = squares - mean_treatment * self.treatment[present]
        if present.sum() < 2 or squares_within.sum() <= 1e-9 * squares.sum():
            return None
        within, within_influences = _slope(products_within, squares_within)
        overall, overall_influences = _slope(products, squares)
        influences = within_influences - overall_influences
        tails = PowerSums.of(influences[None], self.mass[present]).tails(0)
        return Estimate.of(within - overall, influences @ influences, int(present.sum()), tails)


def _slope(products: Array, squares: Array) -> tuple[float, Array]:
    """The slope, and each label's influence on it."""
    slope = products.sum() / squares.sum()
    return slope, (products - slope * squares) / squares.sum()


@dataclass(frozen=True)
class SharedCodeSums(Sums):
    """By code (p,), with a = t / (π(1 − π)): the weighted sums of x², x·a and x·r, and of a row's x·a times its x·r.

    Where the models have missed part of a code's effects, one patient's a goes with the r of others who have it.
    """

    mass: float
    squares: Array
    treatment: Array
    outcome: Array
    same_row: Array

    @staticmethod
    def of(x: Design, weight: Array, treatment: Array, outcome: Array) -> SharedCodeSums:
        """`treatment` and `outcome` (n,) are a and r."""
        by_treatment, by_outcome = x.totals(np.stack([weight * treatment, weight * outcome]))
        squares, same_row = x.squared().totals(np.stack([weight, weight**2 * treatment * outcome]))
        return SharedCodeSums(float(weight.sum()), squares, by_treatment, by_outcome, same_row)

    def bias(self, codes: Array) -> tuple[float, float]:
        """What these columns leave in the average effect, and its standard error, as if no two went together."""
        pairs = (self.treatment * self.outcome - self.same_row)[codes]
        parts = pairs / np.maximum(self.squares[codes], 1e-300) / self.mass
        return float(parts.sum()), float(np.sqrt(parts @ parts))
