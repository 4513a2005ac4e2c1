"""Adjusting for a column with many labels, such as the prescriber, from sums by label.

Effects that are shrunk toward 0 leave the confounding of small labels in both models. So the models are told each
label's share treated, with the row itself included, and the propensity is then made to match that share. This is the
generalized Mundlak estimator (Arkhangelsky and Imbens): given those, patients are compared within their label.

In shapes, L counts labels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array

SUMMARY_COUNT = 4
# In log odds. Newton's method overshoots where a label's propensities are all near 0 or 1.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class TreatmentSums(Sums):
    """All are (L,). `rows` counts those with a weight, and the others are weighted sums.

    `tendency` adds up the log odds of treatment that the rows' other covariates give.
    """

    rows: Array
    treated_mass: Array
    control_mass: Array
    tendency: Array

    @staticmethod
    def of(label: Array, labels: int, treated: Array, weight: Array, tendency: Array) -> TreatmentSums:
        return TreatmentSums(
            rows=np.bincount(label, weight > 0, labels),
            treated_mass=np.bincount(label, weight * treated, labels),
            control_mass=np.bincount(label, weight * ~treated, labels),
            tendency=np.bincount(label, weight * tendency, labels),
        )

    @property
    def has_both_arms(self) -> Array:
        return (self.treated_mass > 0) & (self.control_mass > 0)

    def summaries(self) -> Array:
        """(L, SUMMARY_COUNT), standardized: the share treated, its log odds, the case mix, and the log of the size.

        A label with one treatment is given the typical share, so that no model has to extrapolate to 0 or 1.
        """
        mixed = self.has_both_arms
        mass = np.maximum(self.treated_mass + self.control_mass, 1e-300)
        share = np.where(mixed, self.treated_mass / mass, 0.5)
        log_odds = np.log(share / (1 - share))
        summaries = np.column_stack([share, log_odds, self.tendency / mass, np.log(np.maximum(self.rows, 1))])
        weights = self.rows * mixed / max(self.rows @ mixed, 1)
        centered = summaries - weights @ summaries
        centered[~mixed, :2] = 0
        deviations = np.sqrt(weights @ centered**2)
        varies = deviations > 1e-9
        return (centered * varies / np.where(varies, deviations, 1)).astype(np.float32)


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
