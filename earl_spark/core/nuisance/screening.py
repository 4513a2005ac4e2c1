"""Ranks a design's columns by how closely they follow a response, so that a wide table costs a learner no more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array, Design

# Squares are capped at four deviations, so that an outlier does not pass for a curve.
_LARGEST_SQUARE = 16


@dataclass(frozen=True)
class Screening:
    """`ranked` are the columns that vary, the closest first. `means` and `deviations` (p,) are of all columns."""

    ranked: Array
    means: Array
    deviations: Array

    def among(self, is_allowed: Array) -> Screening:
        return replace(self, ranked=self.ranked[is_allowed[self.ranked]])

    def best(self, count: int) -> Array:
        """In increasing order."""
        return np.sort(self.ranked[:count])

    def intercept_and_best(self, count: int) -> Array:
        return np.append(0, self.best(count))


def screen(x: Design, response: Array) -> Screening:
    """A column's strength is its squared covariance with the response, plus that of its square if it is dense."""
    shares = np.full(len(x), 1 / len(x))
    centered_response = (response - response.mean()) * shares
    means = x.totals(shares)
    variances = x.squared().totals(shares) - means**2
    varies = variances > 1e-10 * (1 + means**2)
    deviations = np.sqrt(np.where(varies, variances, 1))
    strength = (x.totals(centered_response) / deviations) ** 2
    dense = slice(x.dense_width)
    squares = np.minimum(((x.dense - means[dense]) / deviations[dense]) ** 2, _LARGEST_SQUARE)
    strength[dense] += (centered_response @ squares) ** 2 / (squares.var(axis=0) + 1e-3)
    # In single precision, so that rounding cannot decide between two equally strong columns.
    order = np.argsort(-strength.astype(np.float32), kind="stable")
    return Screening(order[varies[order]], means, deviations)
