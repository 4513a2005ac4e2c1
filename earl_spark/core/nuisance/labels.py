"""Adjusting for a column with many labels, such as the prescriber, from sums by label.

Effects that are shrunk toward 0 leave the confounding of small labels in both models. So the models are told each
label's share treated, with the row itself included, and the propensity is then made to match that share. This is the
generalized Mundlak estimator (Arkhangelsky and Imbens): given those, patients are compared within their label.

In shapes, L counts labels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import singled_out
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array

# In log odds. Newton's method overshoots where a label's propensities are all near 0 or 1.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class TreatmentSums(Sums):
    """`rows` (L,) counts those with a weight, and `mass` (L, K) adds up their weights by arm.

    For each arm that is singled out, `tendency` (L, ·) adds up the log odds that the rows' other covariates give it.
    """

    rows: Array
    mass: Array
    tendency: Array

    @staticmethod
    def of(label: Array, labels: int, received: Array, weight: Array, tendency: Array) -> TreatmentSums:
        """`received` (n, K) marks each row's arm."""
        return TreatmentSums(
            rows=np.bincount(label, weight > 0, labels),
            mass=np.column_stack([np.bincount(label, weight * of_arm, labels) for of_arm in received.T]),
            tendency=np.column_stack([np.bincount(label, weight * of_arm, labels) for of_arm in tendency.T]),
        )

    @property
    def given(self) -> Array:
        """(L, K): marks the arms that anyone got."""
        return self.mass > 0

    def summaries(self) -> Array:
        """(L, ·), standardized: each singled-out arm's share, its log odds and its case mix, and the log of the size.

        A share of 1, and the log odds of 0 or 1, are given the typical value, so that no model has to extrapolate.
        """
        arms = list(singled_out(self.mass.shape[1]))
        mixed = self.given.sum(axis=1, keepdims=True) > 1
        has_odds = mixed & self.given[:, arms]
        mass = np.maximum(self.mass.sum(axis=1, keepdims=True), 1e-300)
        share = self.mass[:, arms] / mass
        inner_share = np.where(has_odds, share, 0.5)
        log_size = np.log(np.maximum(self.rows, 1))[:, None]
        summaries = [
            self._standardized(share, mixed) * mixed,
            self._standardized(np.log(inner_share / (1 - inner_share)), has_odds) * has_odds,
            self._standardized(np.hstack([self.tendency / mass, log_size]), mixed),
        ]
        return np.hstack(summaries).astype(np.float32)

    def _standardized(self, values: Array, is_counted: Array) -> Array:
        """Each column, by the rows of the labels that count in it."""
        rows = self.rows[:, None] * is_counted
        weights = rows / np.maximum(rows.sum(axis=0), 1)
        centered = values - (weights * values).sum(axis=0)
        deviations = np.sqrt((weights * centered**2).sum(axis=0))
        varies = deviations > 1e-9
        return centered * varies / np.where(varies, deviations, 1)


@dataclass(frozen=True)
class ResidualSums(Sums):
    """What a model leaves unexplained in each label (L,), and how much a shift of its means would change that.

    The `squared_` sums are of each row's own square.
    """

    residual: Array
    slope: Array
    squared_residual: Array
    squared_slope: Array

    @staticmethod
    def of(label: Array, labels: int, residual: Array, slope: Array) -> ResidualSums:
        """`residual` and `slope` (n,) are already weighted."""
        return ResidualSums(*(np.bincount(label, term, labels) for term in (residual, slope, residual**2, slope**2)))

    def newton_steps(self) -> Array:
        """The shifts (L,) that would leave no residual in any label."""
        return np.clip(self.residual / np.maximum(self.slope, 1e-12), -_LONGEST_STEP, _LONGEST_STEP)

    def shrunken_effects(self) -> Array:
        """The same, shrunk as random effects are. Their variance is found by the method of moments."""
        precision = 1 / np.maximum(self.slope, 1e-12)
        shared_within = precision @ (self.residual**2 - self.squared_residual)
        pairs = precision @ (self.slope**2 - self.squared_slope)
        if shared_within <= 0 or pairs <= 1e-9:
            return np.zeros(len(self.slope))
        noise = self.squared_residual.sum() / self.slope.sum()
        return np.clip(self.residual / (self.slope + noise * pairs / shared_within), -_LONGEST_STEP, _LONGEST_STEP)
