"""The ridge of a `linear` or `logistic` learner, and what stands in for it when the penalty is 0.

Terms are centred on the whole table. So a rare label that a fold's training rows lack is a small constant there, and
could take any share of the intercept. The held-out row that has the label would get that share many times over.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh

from earl_spark.core.design import Array

# An eigenvalue of a scaled Gram matrix that is under this share of the largest is rounding error.
COLLINEAR = 1e-12


@dataclass(frozen=True)
class Shrinkage:
    """The `penalty` applies to the columns (p,) that `shrinks` marks. The first `dense_width` columns are centred."""

    penalty: float
    shrinks: Array
    dense_width: int

    @property
    def ridge(self) -> Array:
        return float(self.penalty) * self.shrinks

    def idle_directions(self, gram: Array) -> Array:
        """The k ways (dense_width, k) to change the dense coefficients that leave the fit as good as it is."""
        if self.penalty > 0:
            return np.zeros((self.dense_width, 0))
        dense = gram[: self.dense_width, : self.dense_width]
        scales = gram_scales(dense)
        values, vectors = np.linalg.eigh(dense / np.outer(scales, scales))
        return vectors[:, values <= COLLINEAR * values.max()] / scales[:, None]

    def smallest(self, coef: Array, idle: Array) -> Array:
        """Of the fits that differ from `coef` only in `idle` directions, the one that a faint ridge would pick."""
        if not idle.shape[1]:
            return coef
        shrinks = self.shrinks[: self.dense_width]
        dense = coef[: self.dense_width]
        # With unit directions, one that moves only unpenalized columns is told from rounding error, and left alone.
        directions, _ = np.linalg.qr(idle)
        overlap = directions[shrinks].T @ directions[shrinks]
        steps = pinvh(overlap, atol=COLLINEAR) @ (directions[shrinks].T @ dense[shrinks])
        return np.concatenate([dense - directions @ steps, coef[self.dense_width :]])


def gram_scales(gram: Array) -> Array:
    """What gives a Gram matrix a unit diagonal. A column of zeros keeps its scale."""
    return np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
