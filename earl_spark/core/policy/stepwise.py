"""Stepwise least squares, from sums alone. A column's strength is its squared t statistic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array

# A column with less than this share of its square left is determined by those already chosen.
_COLLINEAR = 1e-6
_RIDGE = 1e-10
# A column stays while it earns this share of its price, so that none goes in and out by turns.
_KEEP = 0.6
# A column's strength must pass this many times the logarithm of its rivals. At 2, noise passes about once.
STRICTNESS = 2.2
# Even a column with few rivals has a price, as if there were this many more.
_MORE_RIVALS = 4


def price_among(rivals: int) -> float:
    return STRICTNESS * np.log(rivals + _MORE_RIVALS)


@dataclass(frozen=True)
class RegressionSums(Sums):
    """The columns' weighted products with each other and with Δ. `noise` weighs them by the squared residuals."""

    gram: Array
    with_benefit: Array
    noise: Array

    @staticmethod
    def over(columns: Array, weights: Array, weighted_benefit: Array, fitted: Array) -> RegressionSums:
        """`columns` is (k, n), and the first is the intercept."""
        weighted = columns * np.sqrt(weights)
        noisy = columns * (weighted_benefit - weights * fitted)
        return RegressionSums(weighted @ weighted.T, columns @ weighted_benefit, noisy @ noisy.T)

    def of(self, columns: Sequence[int]) -> RegressionSums:
        both = np.ix_(columns, columns)
        return RegressionSums(self.gram[both], self.with_benefit[list(columns)], self.noise[both])

    def inverse(self, columns: Sequence[int]) -> Array:
        ridge = _RIDGE * self.gram[0, 0] + 1e-300
        return np.linalg.inv(self.gram[np.ix_(columns, columns)] + ridge * np.eye(len(columns)))

    def solve(self, columns: Sequence[int]) -> Array:
        return self.inverse(columns) @ self.with_benefit[list(columns)]


class Stepwise:
    """Changes the `chosen` columns, of which the first is the intercept. Each must earn its entry in `prices`."""

    def __init__(self, sums: RegressionSums, prices: Array, chosen: list[int]) -> None:
        self._sums = sums
        self._prices = prices
        self._noise_level = sums.noise[0, 0] / max(sums.gram[0, 0], 1e-300)
        self.chosen = chosen

    def amounts(self) -> Array:
        return self._sums.solve(self.chosen)

    def add_best(self, candidates: Sequence[int], most: int) -> None:
        for _ in range(most if candidates else 0):
            # In single precision, so that the order of the rows cannot decide between two equally good columns.
            surplus = (self._strengths(self.chosen, candidates) - self._prices[candidates]).astype(np.float32)
            if surplus.max() <= 0:
                return
            self.chosen.append(candidates[int(surplus.argmax())])

    def add_together(self, columns: Sequence[int], price: float) -> None:
        """Adds them all, if the last earns this price beside the others."""
        *parts, whole = columns
        with_parts = list(self.chosen)
        for part in parts:
            if self._strengths(with_parts, [part])[0] > 0:
                with_parts.append(part)
        if self._strengths(with_parts, [whole])[0] > price:
            self.chosen = [*with_parts, whole]

    def drop_weak(self) -> None:
        """It leaves the strongest first."""
        while len(self.chosen) > 1:
            intercept, *others = self.chosen
            variances = self._sums.inverse(self.chosen).diagonal() * self._noise_level + 1e-300
            strengths = (self.amounts() ** 2 / variances)[1:]
            surplus = np.minimum(strengths - _KEEP * self._prices[others], 1e30).astype(np.float32)
            self.chosen = [intercept, *(others[at] for at in np.argsort(-surplus, kind="stable"))]
            if surplus.min() >= 0:
                return
            self.chosen.pop()

    def _strengths(self, chosen: list[int], candidates: Sequence[int]) -> Array:
        """Of each candidate, beside the chosen. Its noise is that of its own rows, or the common one if that is more.

        Without the first, one large cost would pass for a branch's effect. Without the second, so would no event.
        """
        sums = self._sums
        contrasts = np.zeros((len(candidates), len(sums.gram)))
        contrasts[:, chosen] = -sums.gram[np.ix_(candidates, chosen)] @ sums.inverse(chosen)
        contrasts[np.arange(len(candidates)), candidates] += 1
        left = ((contrasts @ sums.gram) * contrasts).sum(axis=1)
        noise = np.maximum(((contrasts @ sums.noise) * contrasts).sum(axis=1), self._noise_level * left)
        is_new = (
            (left > _COLLINEAR * sums.gram.diagonal()[candidates]) & (left > _RIDGE * sums.gram[0, 0]) & (noise > 0)
        )
        return np.where(is_new, (contrasts @ sums.with_benefit) ** 2 / np.where(is_new, noise, 1), 0)
