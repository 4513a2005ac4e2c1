"""Weighted least squares from sums, with each term's penalty learned as the nuisance models learn theirs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.evidence import next_variances, solve_ridge
from earl_spark.core.nuisance.priors import excess_noise


@dataclass(frozen=True)
class LeastSquares(Sums):
    """The terms' weighted `gram` (p, p), and their products `with_response` (p,).

    `noise` (p,) is about the variance of each of those products.
    """

    gram: Array
    with_response: Array
    noise: Array

    @staticmethod
    def over(terms: Design, weights: Array, response: Array, residuals: Array) -> LeastSquares:
        noise = terms.squared_totals((weights * residuals) ** 2)
        return LeastSquares(terms.gram(weights), terms.totals(weights * response), noise)

    def of(self, terms: Array) -> LeastSquares:
        return LeastSquares(self.gram[np.ix_(terms, terms)], self.with_response[terms], self.noise[terms])

    def less(self, coef: Array) -> LeastSquares:
        """Of what these coefficients leave of the response."""
        return replace(self, with_response=self.with_response - self.gram @ coef)

    @property
    def dispersion(self) -> float:
        """The variance of a response with a weight of 1, by the first term."""
        return float(self.noise[0] / max(self.gram[0, 0], 1e-300)) + 1e-12

    def solve(self, variances: Array) -> tuple[Array, Array]:
        """As `solve_ridge`, for coefficients with these prior `variances`."""
        return solve_ridge(self.gram, self.dispersion / variances, self.with_response)

    def learned_variances(self, variances: Array, families: Array, updates: int) -> Array:
        excess = excess_noise(self.noise, self.gram, self.dispersion)
        for _ in range(updates):
            variances = next_variances(variances, families, self.solve(variances), self.gram, self.dispersion, excess)
        return variances

    def solve_on(self, is_kept: Array, variances: Array) -> Array:
        """Coefficients (p,), which are 0 for the terms that are not kept."""
        coef = np.zeros(len(variances))
        coef[is_kept], _ = self.of(np.flatnonzero(is_kept)).solve(variances[is_kept])
        return coef

    def solve_briefly(self, variances: Array, share_dropped: float) -> Array:
        """Without the smallest terms, which together make this share of the fit's variance. Term 0 is the intercept."""
        coef, _ = self.solve(variances)
        centered = (self.gram - np.outer(self.gram[0], self.gram[0]) / max(self.gram[0, 0], 1e-300))[1:, 1:]
        sizes = coef[1:] ** 2 * centered.diagonal()
        order = np.argsort(sizes.astype(np.float32), kind="stable")
        is_kept = np.ones(len(coef), bool)
        is_kept[1 + order[np.cumsum(sizes[order]) <= share_dropped * (coef[1:] @ centered @ coef[1:])]] = False
        return self.solve_on(is_kept, variances)
