"""Curves in single columns: a square, and a few linear splines.

A column z has the *raw* terms 1, z, z² and max(z − knot, 0) for each knot. Its *curve* terms are mixtures of those: a
square that is uncorrelated with the line, and splines that are uncorrelated with both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import strides
from earl_spark.core.design import Array

_KNOT_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_RAW_TERMS = 3 + len(_KNOT_QUANTILES)
_CURVE_TERMS = 1 + len(_KNOT_QUANTILES)
# Most curves are shrunk to less than this share of the response's deviation, and are not worth scoring.
_STRAIGHT = 1e-3
STRIDE = 1024
"""Rows at a time, so that their raw terms stay in the processor's cache."""


@dataclass(frozen=True)
class Curve:
    """`bounds` (2,), `knots` and `mixing` (curve terms, raw terms). An unused knot is at infinity, and mixes to 0."""

    column: int
    bounds: Array
    knots: Array
    mixing: Array


@dataclass(frozen=True)
class Curves:
    """The arrays of c curves, stacked. `used` (c, curve terms) marks the terms that a column can support."""

    columns: Array
    bounds: Array
    knots: Array
    mixing: Array
    used: Array

    @staticmethod
    def of(curves: Sequence[Curve]) -> Curves:
        mixing = np.reshape([curve.mixing for curve in curves], (-1, _CURVE_TERMS, _RAW_TERMS))
        return Curves(
            columns=np.array([curve.column for curve in curves], int),
            bounds=np.reshape([curve.bounds for curve in curves], (-1, 2)),
            knots=np.reshape([curve.knots for curve in curves], (-1, len(_KNOT_QUANTILES))),
            mixing=mixing,
            used=np.asarray(mixing.any(axis=2)),
        )

    @property
    def is_square(self) -> Array:
        """For each used term: whether it is a square, and not a spline."""
        _, term_indices = np.nonzero(self.used)
        return term_indices == 0

    def among(self, kept: Array) -> Curves:
        return Curves(self.columns[kept], self.bounds[kept], self.knots[kept], self.mixing[kept], self.used[kept])

    def inputs(self, dense: Array) -> Array:
        """(c, n): the curved columns of a design's dense part, within their bounds."""
        return np.clip(dense.T[self.columns], self.bounds[:, :1], self.bounds[:, 1:], order="C")

    def terms(self, inputs: Array) -> Array:
        """(used terms, n)."""
        return (self.mixing @ _raw_terms(inputs, self.knots))[self.used]

    def scores(self, dense: Array, coef: Array) -> Array:
        """(outputs, n), for coefficients (outputs, used terms). Scoring by the raw terms is much cheaper."""
        on_all = np.zeros((len(coef), *self.used.shape))
        on_all[:, self.used] = coef
        bends = np.sqrt((on_all**2).sum(axis=(0, 2))) > _STRAIGHT
        scores = np.zeros((len(coef), len(dense)))
        if not bends.any():
            return scores
        bending = self.among(bends)
        on_raw = np.einsum("act,ctr->acr", on_all[:, bends], bending.mixing).reshape(len(coef), -1)
        inputs = bending.inputs(dense)
        for rows in strides(len(dense), STRIDE):
            scores[:, rows] = on_raw @ _raw_terms(inputs[:, rows], bending.knots).reshape(on_raw.shape[1], -1)
        return scores


def choose_curve(column: int, values: Array) -> Curve | None:
    """None for a column with under three distinct values, whose line says all."""
    ordered = np.sort(values)
    distinct = 1 + np.count_nonzero(np.diff(ordered))
    if distinct < 3:
        return None
    low, high = ordered[0], ordered[-1]
    quantiles = np.unique(ordered[(_KNOT_QUANTILES * len(ordered)).astype(int)])
    inner_knots = quantiles[(quantiles > low) & (quantiles < high)][: distinct - 3]
    knots = np.full(len(_KNOT_QUANTILES), np.inf)
    knots[: len(inner_knots)] = inner_knots
    (raw,) = _raw_terms(ordered[None], knots[None])
    gram = raw @ raw.T / len(values)

    is_used = np.arange(_CURVE_TERMS) <= len(inner_knots)
    mixing = np.eye(_RAW_TERMS)[2:] * is_used[:, None]
    # The splines lose only their quadratic part, not each other's, which keeps each one local.
    mixing[0, :2] = -np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=1e-12)[0]
    mixing[1:, :3] = -np.linalg.lstsq(gram[:3, :3], gram[:3, 3:], rcond=1e-12)[0].T
    variances = np.einsum("ij,jk,ik->i", mixing, gram, mixing)
    mixing /= np.sqrt(np.maximum(variances, 1e-8))[:, None]
    return Curve(column, np.array([low, high]), knots, mixing)


def _raw_terms(z: Array, knots: Array) -> Array:
    """(c, raw terms, n), from (c, n)."""
    raw = np.empty((len(z), _RAW_TERMS, z.shape[1]))
    raw[:, 0] = 1
    raw[:, 1] = z
    np.square(z, out=raw[:, 2])
    np.subtract(z[:, None], knots[:, :, None], out=raw[:, 3:])
    np.maximum(raw[:, 3:], 0, out=raw[:, 3:])
    return raw
