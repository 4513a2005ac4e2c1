"""A design matrix whose mostly-zero columns are stored sparsely, and how its columns were scaled.

In shapes, n counts rows, p the columns of a design, m the rules that are handled together, and K the arms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse as sp

Array = NDArray[Any]

# A Gram matrix needs a weighted copy of the rows, so it is made of parts no larger than this.
_GRAM_ENTRIES = 1_000_000
_COPIED_ROWS = 256


@dataclass(frozen=True)
class Design:
    """An n × p matrix: the `dense` columns first, then the `sparse` ones, if any. Column 0 is the intercept."""

    dense: Array
    sparse: sp.csr_matrix | None = None

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Array | slice) -> Design:
        return Design(self.dense[rows], None if self.sparse is None else self.sparse[rows])

    def columnwise(self, rows: Array) -> Design:
        """The rows at these indices, with each dense column in one stretch of memory, where models predict fastest."""
        # Against the grain of the matrix, `take` would first copy all of it.
        if self.dense.flags.f_contiguous:
            dense = self.dense.T.take(rows, axis=1).T
        else:
            dense = np.asfortranarray(self.dense[rows])
        return Design(dense, None if self.sparse is None else self.sparse[rows])

    def transposed_in_memory(self) -> Design:
        """All the rows, `columnwise`. A few are copied at a time, which keeps them in the processor's cache."""
        if self.dense.flags.f_contiguous:
            return self
        dense = np.empty(self.dense.shape, self.dense.dtype, order="F")
        for start in range(0, len(self), _COPIED_ROWS):
            dense[start : start + _COPIED_ROWS] = self.dense[start : start + _COPIED_ROWS]
        return Design(dense, self.sparse)

    @property
    def dense_width(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return self.dense_width + (0 if self.sparse is None else self.sparse.shape[1])

    @staticmethod
    def stack(parts: Sequence[Design]) -> Design:
        """One below the other."""
        dense = np.concatenate([part.dense for part in parts])
        if parts[0].sparse is None:
            return Design(dense)
        return Design(dense, sp.vstack([part.sparse for part in parts], format="csr"))

    def scores(self, coef: Array) -> Array:
        """X·β: (n,) for one β (p,), or (m, n) for the rows of `coef` (m, p)."""
        scores = coef[..., : self.dense_width] @ self.dense.T
        if self.sparse is not None:
            scores += (self.sparse @ coef[..., self.dense_width :].T).T
        return scores

    def totals(self, weights: Array) -> Array:
        """Σᵢ wᵢ·xᵢ: (p,) for one w (n,), or (m, p) for the rows of `weights` (m, n)."""
        if self.sparse is None:
            return weights @ self.dense
        return np.concatenate([weights @ self.dense, (self.sparse.T @ weights.T).T], axis=-1)

    def squared(self) -> Design:
        return Design(self.dense**2, None if self.sparse is None else self.sparse.power(2))

    def squared_totals(self, weights: Array) -> Array:
        """Σᵢ wᵢ·xᵢ² (p,), with no copy of the dense columns."""
        dense = np.einsum("n,np,np->p", weights, self.dense, self.dense)
        return dense if self.sparse is None else np.append(dense, self.sparse.power(2).T @ weights)

    def gram(self, weights: Array) -> Array:
        """Xᵀ·diag(w)·X (p, p), for w ≥ 0."""
        if self.dense.size > _GRAM_ENTRIES and len(self) > 4 * self.width:
            half = len(self) // 2
            return self[:half].gram(weights[:half]) + self[half:].gram(weights[half:])
        root = np.sqrt(weights)[:, None]
        dense = self.dense * root
        if self.sparse is None:
            return dense.T @ dense
        sparse = self.sparse.multiply(root).tocsr()
        mixed = sparse.T @ dense
        return np.block([[dense.T @ dense, mixed.T], [mixed, (sparse.T @ sparse).toarray()]])

    def grams(self, weights: Array) -> Array:
        """`gram` (m, p, p) for each row of `weights` (m, n)."""
        if self.sparse is not None or len(weights) < self.width:
            return np.stack([self.gram(each) for each in weights])
        # With this many weights, it is quicker to multiply each pair of columns once for all of them.
        columns = np.ascontiguousarray(self.dense.T)
        grams = np.empty((self.width, self.width, len(weights)))
        for j, column in enumerate(columns):
            grams[j, j:] = grams[j:, j] = (column * columns[j:]) @ weights.T
        return grams.transpose(2, 0, 1)

    def select(self, columns: Array) -> Design:
        """The given columns, which must be in increasing order."""
        if len(columns) == self.width:
            return self
        dense = self.dense[:, columns[columns < self.dense_width]]
        sparse_columns = columns[columns >= self.dense_width] - self.dense_width
        if self.sparse is None or not len(sparse_columns):
            return Design(dense)
        return Design(dense, self.sparse[:, sparse_columns])

    def zeroed(self, columns: Sequence[int]) -> Design:
        """With 0 in these columns."""
        is_kept = ~np.isin(np.arange(self.width), columns)
        if is_kept.all():
            return self
        dense = self.dense * is_kept[: self.dense_width]
        if self.sparse is None:
            return Design(dense)
        sparse = self.sparse.copy()
        sparse.data *= is_kept[self.dense_width :][sparse.indices]
        sparse.eliminate_zeros()
        return Design(dense, sparse)

    def column(self, index: int) -> Array:
        if self.sparse is None or index < self.dense_width:
            return self.dense[:, index]
        return self.sparse[:, [index - self.dense_width]].toarray()[:, 0]

    def to_array(self) -> Array:
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])


@dataclass(frozen=True)
class Scaling:
    """Column j of a design is term t = `term[j]`, as (value − center[t]) / scale[t]. All three are (p,).

    Terms are in the order in which the user named the covariates. A design has its sparse columns last instead.
    """

    term: Array
    center: Array
    scale: Array

    @property
    def column_of_term(self) -> Array:
        return np.argsort(self.term)

    @property
    def column_scales(self) -> Array:
        return self.scale[self.term]

    @property
    def column_offsets(self) -> Array:
        """A column plus its offset is a multiple of the user's own values."""
        return (self.center / self.scale)[self.term]

    def in_own_units(self, coef: Array) -> Array:
        """Coefficients (p,) on the design's columns, as coefficients on the terms."""
        on_terms = coef[self.column_of_term] / self.scale
        on_terms[0] -= on_terms @ self.center
        return on_terms
