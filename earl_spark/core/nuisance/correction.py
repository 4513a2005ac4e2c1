"""Corrects a model that was fitted on a sample, by one Newton step on many more rows.

The step needs only sums. So the model's error goes on falling with the size of the table, as the intervals do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums, add_all, strides
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Model, NuisanceRows
from earl_spark.core.nuisance.basis import Basis, BasisSize, choose_basis
from earl_spark.core.nuisance.evidence import next_variances, solve_ridge
from earl_spark.core.nuisance.priors import excess_noise, first_variances
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks
from earl_spark.core.nuisance.scales import ResponseScale

# The sums cost the square of the dense terms for every row, so there are fewer than in the model itself.
_SIZE = BasisSize(curves=3, paired=3, modifiers=12)
_PRIOR_UPDATES = 6
# On the scale of the link. One step cannot be trusted farther.
_LARGEST_SHIFT = 2.0
# Dense terms are made for this many rows at a time, which then stay in the processor's cache.
_STRIDE = 4096


@dataclass(frozen=True)
class CorrectionSums(Sums):
    """Several models share the first two, which are over all the rows, whose weights add up to `mass`.

    Each has, from its own share of the rows, a `gradient` (models, terms), and the others (models,).
    """

    gram: Array
    squared_residual_totals: Array
    mass: float
    gradient: Array
    model_mass: Array
    squared_residual: Array
    slope: Array


@dataclass(frozen=True)
class Correction:
    """The terms by which models are corrected, and the scale on which they are added."""

    ranks: Ranks
    basis: Basis
    scale: ResponseScale

    @staticmethod
    def choose(sample: NuisanceRows, outputs: int, size: BasisSize = _SIZE) -> Correction:
        ranks = choose_ranks(sample.x)
        basis = choose_basis(ranks.apply(sample.x), sample.response, outputs, size)
        return Correction(ranks, basis, ResponseScale.of(sample.response))

    def sums(self, rows: NuisanceRows, means: Array, used: Array) -> CorrectionSums:
        """`used` (models, n) marks the rows that correct each model, and there `means` holds its predictions."""
        parts = strides(len(rows), _STRIDE if rows.x.sparse is None else len(rows))
        return add_all(self._sums_of(rows[part], means[:, part], used[:, part]) for part in parts)

    def _sums_of(self, rows: NuisanceRows, means: Array, used: Array) -> CorrectionSums:
        terms = self.basis.terms(self.ranks.apply(rows.x), rows.arm)
        weights = used * rows.sample_weight
        residuals = weights * (rows.response - means) / self.scale.unit
        slopes = weights * self.scale.slopes(means)
        return CorrectionSums(
            gram=terms.gram(slopes.sum(axis=0) / used.sum(axis=0)),
            squared_residual_totals=terms.squared_totals((residuals**2).sum(axis=0) / used.sum(axis=0)),
            mass=float(rows.sample_weight.sum()),
            gradient=terms.totals(residuals),
            model_mass=weights.sum(axis=1),
            squared_residual=(residuals**2).sum(axis=1),
            slope=slopes.sum(axis=1),
        )

    def apply(self, model: Model, index: int, sums: CorrectionSums, sample_rows: int) -> Model:
        """Corrects the model of this `index`. The `sample_rows` that it has learned from hold it back."""
        if not sums.squared_residual[index]:
            return model
        gram = sums.gram * (sums.model_mass[index] + sample_rows) / sums.mass
        noise = sums.squared_residual[index] / sums.slope[index]
        excess = excess_noise(sums.squared_residual_totals, sums.gram, noise)
        families = self.basis.families
        variances = first_variances(families)
        for _ in range(_PRIOR_UPDATES):
            coef, determined = solve_ridge(gram, noise / variances, sums.gradient[index])
            variances = next_variances(variances, families, (coef, determined), gram, noise, excess)
        return Corrected(model, self, self.basis.by_output(coef))


@dataclass(frozen=True)
class Corrected:
    model: Model
    correction: Correction
    coef: Array

    def predict(self, x: Design) -> Array:
        correction = self.correction
        shift = correction.basis.scores(correction.ranks.apply(x), self.coef)
        return correction.scale.shifted(self.model.predict(x), np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))
