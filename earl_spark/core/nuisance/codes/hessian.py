"""Stands in for a Hessian (P, P) that is too large to sum or to store."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array

# An eigenvalue under this share of the largest is rounding error.
_COLLINEAR = 1e-8
# The shares of its own curvature that a dense term, and a code, keep on the diagonal whatever the others explain.
_LEAST_OF_DENSE, _LEAST_OF_CODE = 1e-4, 0.1


@dataclass(frozen=True)
class Hessian:
    """diag(`diagonal`) + Σ sign·v·vᵀ, over the `signs` (r,) and the rows v of `vectors` (r, P)."""

    diagonal: Array
    vectors: Array
    signs: Array

    @staticmethod
    def of(diagonal: Array, dense_rows: Array) -> Hessian:
        """From the true diagonal and first d rows, as if the codes went together only by way of the dense terms."""
        dense_count = len(dense_rows)
        values, directions = np.linalg.eigh(dense_rows[:, :dense_count])
        is_real = values > _COLLINEAR * values.max()
        vectors = (directions[:, is_real] / np.sqrt(values[is_real])).T @ dense_rows
        left = np.maximum(diagonal - (vectors**2).sum(axis=0), _LEAST_OF_CODE * diagonal)
        left[:dense_count] = _LEAST_OF_DENSE * diagonal[:dense_count]
        return Hessian(left, vectors, signs=np.ones(len(vectors)))

    def times(self, step: Array) -> Array:
        return self.diagonal * step + (self.signs * (self.vectors @ step)) @ self.vectors

    def taught(self, step: Array, change: Array) -> Hessian:
        """The BFGS update, from the `change` of the gradient along a `step`. It learns which codes go together."""
        expected = self.times(step)
        if min(step @ change, step @ expected) <= 0:
            return self
        added = [change / np.sqrt(step @ change), expected / np.sqrt(step @ expected)]
        return replace(self, vectors=np.vstack([self.vectors, *added]), signs=np.append(self.signs, [1, -1]))

    def solve_ridge(self, ridge: Array, right_side: Array) -> tuple[Array, Array]:
        """As `evidence.solve_ridge`, by Woodbury's identity."""
        inverse_diagonal = 1 / (self.diagonal + ridge)
        scaled = self.vectors * inverse_diagonal
        solved = np.linalg.inv(np.diag(self.signs) + scaled @ self.vectors.T) @ scaled
        solution = inverse_diagonal * right_side - (scaled @ right_side) @ solved
        variances = inverse_diagonal - np.einsum("rp,rp->p", scaled, solved)
        return solution, np.clip(1 - ridge * variances, 1e-9, 1)
