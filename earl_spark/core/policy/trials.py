"""Sets several rules beside Δ on rows that none of them has seen.

A rule's held-out value is noisy, since only the rows near its boundary tell it from another. How well its score
predicts Δ is far quieter, since every row has a say. Both come from one table of products.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import best_arms
from earl_spark.core.blocks import Sums, add_all
from earl_spark.core.design import Array
from earl_spark.core.solvers.rows import ArmRows, CostRows

# A score whose variance is under this share of its mean square is the same for everyone.
_FLAT = 1e-10


@dataclass(frozen=True)
class TrialSums(Sums):
    """Weighted `products` of 1, each rule's score, each rule's decision, and Δ. `noise` weighs them by Δ² too."""

    products: Array
    noise: Array

    @staticmethod
    def over(scores: Array, rows: CostRows, counted: Array) -> TrialSums:
        """`scores` is (rules, n), or with several arms (rules, K, n). `counted` (n,) marks the rows to use."""
        weights = rows.emphasized_weight * counted
        delta = rows.benefit.T / np.maximum(rows.sample_weight, 1e-300)
        if not isinstance(rows, ArmRows):
            return _trial_sums(scores, scores >= 0, delta, weights)
        # Each of a row's allowed arms counts as a row, measured from their mean.
        is_allowed = rows.is_allowed.T
        shares = is_allowed / is_allowed.sum(axis=0)
        best = best_arms(scores, rows.allowed)
        scores = scores - (scores * shares).sum(axis=1, keepdims=True)
        delta = delta - (delta * shares).sum(axis=0)
        arms = range(rows.arm_count)
        sums = add_all(_trial_sums(scores[:, arm], best == arm, delta[arm], weights * is_allowed[arm]) for arm in arms)
        # Taking out the mean of K noisy scores leaves (K − 1)/K of their variance.
        return TrialSums(sums.products, sums.noise * len(arms) / (len(arms) - 1))


def _trial_sums(scores: Array, decisions: Array, delta: Array, weights: Array) -> TrialSums:
    variables = np.vstack([np.ones(len(delta)), scores, decisions, delta])
    noisy = variables * (weights * delta)
    return TrialSums((variables * weights) @ variables.T, noisy @ noisy.T)


@dataclass(frozen=True)
class Regression:
    """Of Δ on an intercept and some scores. `z` is each coefficient over its standard error."""

    coef: Array
    z: Array


class Trial:
    """A *variable* here is a vector of weights on those of TrialSums, so variables can be added and scaled."""

    def __init__(self, sums: TrialSums) -> None:
        mass = max(sums.products[0, 0], 1e-300)
        self._means = sums.products / mass
        self._noise = sums.noise / mass**2
        variables = np.eye(len(self._means))
        self.one, self.delta = variables[0], variables[-1]
        self.scores, self.decisions = np.split(variables[1:-1], 2)
        # What the best rule predicts of Δ is not noise.
        mean_square = self.mean(self.delta, self.delta)
        least_error = min(self.error(self.prediction(rule)) for rule in range(len(self.scores)))
        self._noise *= least_error / mean_square if mean_square > 0 else 1
        self._common_noise = self._noise[0, 0]

    def mean(self, first: Array, second: Array) -> float:
        """Of their product."""
        return float(first @ self._means @ second)

    def standard_error(self, variable: Array) -> float:
        """Of the mean of its product with Δ: by the noise of its own rows, or the common noise if that is more."""
        variance = max(variable @ self._noise @ variable, self._common_noise * self.mean(variable, variable))
        return float(np.sqrt(max(variance, 1e-300)))

    def apart_from(self, variable: Array, others: Sequence[Array]) -> Array:
        """What is left of it beside `others`, which must be apart from each other. All zeros if nothing is."""
        left = variable
        for other in others:
            if other.any():
                left = left - other * self.mean(left, other) / max(self.mean(other, other), 1e-300)
        return left if self.mean(left, left) > _FLAT * self.mean(variable, variable) else np.zeros_like(left)

    def slope(self, response: Array, variable: Array) -> float:
        return self.mean(response, variable) / max(self.mean(variable, variable), 1e-300)

    def prediction(self, rule: int) -> Array:
        """The line in a rule's score that best predicts Δ, unless that would fall."""
        centered = self.apart_from(self.scores[rule], [self.one])
        return self.one * self.mean(self.delta, self.one) + centered * max(self.slope(self.delta, centered), 0)

    def error(self, prediction: Array) -> float:
        """Its mean square."""
        return max(self.mean(self.delta - prediction, self.delta - prediction), 0)

    def regression(self, rules: Sequence[int]) -> Regression:
        variables = np.array([self.one, *(self.scores[rule] for rule in rules)])
        is_used = np.array([True, *(self.apart_from(score, [self.one]).any() for score in variables[1:])])
        # Scores can be in the outcome's units, however large, so each is first brought to a size of 1.
        sizes = np.sqrt([max(self.mean(variable, variable), 1e-300) for variable in variables])[:, None]
        variables = variables * is_used[:, None] / sizes
        # A coefficient is the mean product of Δ with one of these.
        contrasts = np.linalg.pinv(variables @ self._means @ variables.T, hermitian=True) @ variables / sizes
        coef = contrasts @ self._means @ self.delta * is_used
        return Regression(coef, z=coef / [self.standard_error(contrast) for contrast in contrasts])
