"""How much a score depends on each covariate: its *swing*, the mean squared change when a row takes that covariate's
value from another row. No outcome is used."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import renumbered
from earl_spark.core.design import Array, Design, Scaling


class Swaps:
    """The rows `x`, in a random order, and for each the `other` row. A covariate is a range of terms."""

    def __init__(self, x: Design, scaling: Scaling, covariates: Sequence[range]) -> None:
        self.x = x
        self.other = x[np.roll(np.arange(len(x)), len(x) // 2)]
        self.scaling = scaling
        self.count = len(covariates)
        # The intercept never changes, so it may count as the first covariate's.
        self.covariate_of_term = np.zeros(x.width, int)
        for index, terms in enumerate(covariates):
            self.covariate_of_term[terms] = index
        self._covariate_of_column = self.covariate_of_term[scaling.term]

    def swings(self, scores: Callable[[Design], Array]) -> Array:
        """(covariates,), for any score. It scores all the rows once for each."""
        before, x, other = scores(self.x), self.x.to_array(), self.other.to_array()
        after = (scores(Design(np.where(self._covariate_of_column == index, other, x))) for index in range(self.count))
        return np.array([np.mean((each - before) ** 2) for each in after])

    def linear_swings(self, coef: Array) -> Array:
        return np.bincount(self._covariate_of_column, coef * (self._products @ coef), self.count) / len(self.x)

    def shares(self, swings: Array, fewest_reportable: int) -> Array:
        """They add up to 1, or are all 0. A rare covariate's is 0, since it would give away the count."""
        # A row with a rare value changes, and so does the row that takes it.
        shown = np.where(self._changed_rows >= 2 * fewest_reportable, np.maximum(swings, 0), 0)
        return shown / (shown.sum() or 1)

    @cached_property
    def _changes(self) -> sp.coo_matrix:
        """(n, p)."""
        parts = [sp.csr_matrix(self.other.dense - self.x.dense)]
        if self.x.sparse is not None:
            parts.append(self.other.sparse - self.x.sparse)
        return sp.hstack(parts, format="coo")

    @cached_property
    def _cells(self) -> Array:
        """For each of the changes, one number for its row and its covariate."""
        return self._changes.row.astype(np.int64) * self.count + self._covariate_of_column[self._changes.col]

    @cached_property
    def _changed_rows(self) -> Array:
        return np.bincount(np.unique(self._cells) % max(self.count, 1), minlength=self.count)

    @cached_property
    def _products(self) -> sp.csr_matrix:
        """(p, p): of the changes of two columns of one covariate."""
        changes = self._changes
        by_cell = sp.csr_matrix((changes.data, (renumbered(self._cells), changes.col)), (changes.nnz, self.x.width))
        return by_cell.T @ by_cell
