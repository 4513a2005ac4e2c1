"""What a pass over the rows gives the search for code effects.

The P terms are d dense ones, then the p codes, and with several outputs the codes again times each contrast of the
arms. The dense terms let a model give back what it had credited to the covariates that go with the codes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp
from scipy.special import logit

from earl_spark.core.arms import contrasts
from earl_spark.core.blocks import Columns, Sums
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows, mean_of, variance_of
from earl_spark.core.nuisance.codes.shifts import on_link_scale, shifted_deviance
from earl_spark.core.nuisance.correction import Correction

# A scaled mean is held this far from the ends of its range, where the link is infinite.
_MARGIN = 1e-6


@dataclass(frozen=True)
class EffectRows(Columns):
    """`dense` is (n, d), and the `response` (n,) is scaled.

    Both (n, models): the `scores` that the effects add to, on the scale of the link, and the `weights`, which are 0
    where a model is not to learn from a row.
    """

    dense: Array
    arm: Array
    response: Array
    scores: Array
    weights: Array

    @staticmethod
    def of(rows: NuisanceRows, correction: Correction, means: Array, used: Array) -> EffectRows:
        """`used` (models, n) marks each model's rows, and there `means` holds its predictions."""
        link = correction.scale.link
        response, scores = correction.scale.scaled(rows.response), correction.scale.scaled(means)
        weights = rows.sample_weight * used
        if link == "logit":
            scores = logit(np.clip(scores, _MARGIN, 1 - _MARGIN))
        elif link == "log":
            # The scale's floor is that of a sample, and another row can lie below it.
            response, scores = np.maximum(response, 0), np.log(np.maximum(scores, _MARGIN))
            # A few costly rows would otherwise decide the effects of all their codes, and tie those together.
            weights = weights / np.maximum(np.exp(scores), 1)
        terms = correction.basis.terms(correction.ranks.apply(Design(rows.x.dense)), rows.arm)
        return EffectRows(
            # Passes are mostly reading, so these are stored in single precision.
            dense=np.ascontiguousarray(terms.dense, np.float32),
            arm=rows.arm,
            response=response,
            scores=np.ascontiguousarray((scores * used).T, np.float32),
            weights=np.ascontiguousarray(weights.T, np.float32),
        )


@dataclass(frozen=True)
class FitSums(Sums):
    """By model: `gradient` (models, P) of minus half the deviance, and the others (models,)."""

    deviance: Array
    gradient: Array
    squared_residual: Array
    slope: Array


@dataclass(frozen=True)
class CurvatureSums(Sums):
    """Each model has the Hessian's `diagonal` and `squared_residual_totals`, both (models, P).

    They share `dense_rows` (d, P), the Hessian's rows of the dense terms, summed over all the models.
    """

    diagonal: Array
    squared_residual_totals: Array
    dense_rows: Array


def code_factors(outputs: int) -> Array:
    """(outputs, outputs): in each arm, what each copy of the codes is multiplied by."""
    return np.vstack([np.ones(outputs), contrasts(np.arange(outputs), outputs)]).T


class Terms:
    """A block's terms, which are never formed. `codes` (n, p) holds 0 and 1."""

    def __init__(self, rows: EffectRows, codes: sp.csr_matrix, correction: Correction) -> None:
        self._rows = rows
        self._link = correction.scale.link
        self._dense = rows.dense.astype(float)
        outputs = correction.basis.outputs
        self._factors = code_factors(outputs)
        # With a column for each code in each arm, one sparse product serves all the copies of the codes.
        first_columns = np.repeat(rows.arm.astype(np.int32) * codes.shape[1], np.diff(codes.indptr))
        columns = codes.indices + first_columns if outputs > 1 else codes.indices
        self._codes = sp.csr_matrix((codes.data, columns, codes.indptr), (len(rows), outputs * codes.shape[1]))

    def fit_sums(self, coef: Array) -> FitSums:
        """At `coef` (models, P)."""
        rows = self._rows
        shifts = self._shifts(coef)
        residuals, slopes = self._residuals_and_slopes(rows.scores + on_link_scale(self._link, shifts))
        deviances = shifted_deviance(self._link, rows.response[:, None], rows.scores.astype(float), shifts)
        return FitSums(
            deviance=(rows.weights * deviances).sum(axis=0),
            gradient=self._totals(residuals, power=1),
            squared_residual=(residuals**2).sum(axis=0),
            slope=slopes.sum(axis=0),
        )

    def curvature_sums(self) -> CurvatureSums:
        """Where all effects are 0."""
        residuals, slopes = self._residuals_and_slopes(self._rows.scores.astype(float))
        return CurvatureSums(
            diagonal=self._totals(slopes, power=2),
            squared_residual_totals=self._totals(residuals**2, power=2),
            dense_rows=self._totals(self._dense * slopes.sum(axis=1, keepdims=True), power=1),
        )

    def _residuals_and_slopes(self, scores: Array) -> tuple[Array, Array]:
        means = mean_of(self._link, scores)
        weights = self._rows.weights
        return weights * (self._rows.response[:, None] - means), weights * variance_of(self._link, means)

    def _shifts(self, coef: Array) -> Array:
        """(n, models)."""
        on_dense, on_codes = np.split(coef, [self._dense.shape[1]], axis=1)
        by_arm = self._factors @ on_codes.reshape(len(coef), len(self._factors), -1)
        return self._dense @ on_dense.T + self._codes @ by_arm.reshape(len(coef), -1).T

    def _totals(self, amounts: Array, power: int) -> Array:
        """(k, P): the sums of the `amounts` (n, k) times this power of each term."""
        by_arm = (self._codes.T @ amounts).reshape(len(self._factors), -1)
        of_codes = (self._factors.T**power @ by_arm).reshape(-1, amounts.shape[1])
        dense = self._dense if power == 1 else self._dense**power
        return np.hstack([amounts.T @ dense, of_codes.T])
