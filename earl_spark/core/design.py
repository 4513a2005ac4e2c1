"""A design matrix whose mostly-zero columns are stored sparsely."""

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


@dataclass(frozen=True)
class Design:
    """An n × p matrix: the `dense` columns first, then the `sparse` ones (CSR), if any."""

    dense: Array
    sparse: Any = None

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Array | slice) -> Design:
        return Design(self.dense[rows], None if self.sparse is None else self.sparse[rows])

    @property
    def width(self) -> int:
        return self.dense.shape[1] + (0 if self.sparse is None else self.sparse.shape[1])

    @staticmethod
    def stack(parts: Sequence[Design]) -> Design:
        """One below the other."""
        dense = np.concatenate([part.dense for part in parts])
        if parts[0].sparse is None:
            return Design(dense)
        return Design(dense, sp.vstack([part.sparse for part in parts], format="csr"))

    def scores(self, coef: Array) -> Array:
        """X·β for one β (p,), or for each row of `coef` (m, p), giving (m, n)."""
        split = self.dense.shape[1]
        scores = coef[..., :split] @ self.dense.T
        if self.sparse is not None:
            scores += (self.sparse @ coef[..., split:].T).T
        return scores

    def totals(self, weights: Array) -> Array:
        """Σᵢ wᵢ·xᵢ for one w (n,), or for each row of `weights` (m, n), giving (m, p)."""
        if self.sparse is None:
            return weights @ self.dense
        return np.concatenate([weights @ self.dense, (self.sparse.T @ weights.T).T], axis=-1)

    def squared(self) -> Design:
        return Design(self.dense**2, None if self.sparse is None else self.sparse.power(2))

    def gram(self, weights: Array) -> Array:
        """Xᵀ·diag(w)·X for w ≥ 0."""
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

    def select(self, columns: Array) -> Design:
        """The given columns, which must be in increasing order."""
        if len(columns) == self.width:
            return self
        split = self.dense.shape[1]
        later = columns[columns >= split] - split
        return Design(self.dense[:, columns[columns < split]], self.sparse[:, later] if len(later) else None)

    def column(self, index: int) -> Array:
        split = self.dense.shape[1]
        return self.dense[:, index] if index < split else self.sparse[:, [index - split]].toarray()[:, 0]

    def to_array(self) -> Array:
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])
