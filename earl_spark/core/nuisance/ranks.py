"""Puts a design's columns on a scale that has no outliers, and that is flat beyond the training rows.

A skewed column becomes the normal scores of its ranks, so a cost and its logarithm give the same model. A column that
is already close to its normal scores keeps its values, which unlike ranks have no sampling noise. So does one that
is nearly a flag, such as a guideline's gate, whose jump the ranks would smooth away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp
from scipy.special import ndtr, ndtri

from earl_spark.core.design import Array, Design

_MAX_KNOTS = 128
# A column keeps its values if they correlate this well with their normal scores, as uniform ones do, and none lies
# many deviations farther out than its score.
_CLOSE, _FARTHEST_BEYOND = 0.97, 1.5
# A column is nearly a flag if it has this share of the variance that a flag with its mean and range would have, and so
# many of the rows lie on each side of the middle of its range.
_NEARLY_A_FLAG, _LEAST_SIDE = 0.6, 0.005
# In standard deviations a rare flag is huge, and a model would then expect a huge effect of it.
_LARGEST_FLAG = 2.5


@dataclass(frozen=True)
class _Map:
    """Takes a `column`'s `values` to their `scores`, and is straight between them."""

    column: int
    values: Array
    scores: Array

    def __call__(self, values: Array) -> Array:
        return np.interp(values, self.values, self.scores)


@dataclass(frozen=True)
class Ranks:
    """Each column is held from `low` to `high` and multiplied by its `factor`, all (p,). Or else it has a map."""

    low: Array
    high: Array
    factor: Array
    maps: list[_Map]

    def apply(self, x: Design) -> Design:
        width = x.dense_width
        dense = np.clip(x.dense, self.low[:width], self.high[:width])
        dense *= self.factor[:width]
        for ranked in self.maps:
            if ranked.column < width:
                dense[:, ranked.column] = ranked(x.dense[:, ranked.column])
        return Design(dense, None if x.sparse is None else self._apply_to_sparse(x.sparse, width))

    def _apply_to_sparse(self, sparse: sp.csr_matrix, first_column: int) -> sp.csr_matrix:
        """Scores are measured from that of 0, which so stays 0."""
        maps = [ranked for ranked in self.maps if ranked.column >= first_column]
        by_column = sparse.tocsc()
        column = first_column + np.repeat(np.arange(sparse.shape[1]), np.diff(by_column.indptr))
        values = np.clip(by_column.data, self.low[column], self.high[column]) * self.factor[column]
        for ranked in maps:
            index = ranked.column - first_column
            entries = slice(by_column.indptr[index], by_column.indptr[index + 1])
            values[entries] = ranked(by_column.data[entries]) - ranked(np.zeros(1))
        return sp.csc_matrix((values, by_column.indices, by_column.indptr), sparse.shape).tocsr()


def choose_ranks(x: Design) -> Ranks:
    low, high, has_two_values = ranges(x)
    gap = np.maximum(high - low, _LARGEST_FLAG)
    maps = [_map_if_skewed(column, x.column(column)) for column in np.flatnonzero(~has_two_values).tolist()]
    return Ranks(
        low=low,
        high=high,
        factor=np.where(has_two_values, _LARGEST_FLAG / gap, 1.0),
        maps=[ranked for ranked in maps if ranked is not None],
    )


def ranges(x: Design) -> tuple[Array, Array, Array]:
    """Each column's least and greatest value, and whether it has no other."""
    low, high = x.dense.min(axis=0), x.dense.max(axis=0)
    between = ((x.dense > low) & (x.dense < high)).any(axis=0)
    if x.sparse is None:
        return low, high, ~between
    sparse = x.sparse
    sparse_low = sparse.min(axis=0).toarray().ravel()
    sparse_high = sparse.max(axis=0).toarray().ravel()
    is_inner = (sparse.data > sparse_low[sparse.indices]) & (sparse.data < sparse_high[sparse.indices])
    zero_is_inner = (sparse_low < 0) & (sparse_high > 0)
    sparse_between = zero_is_inner | (np.bincount(sparse.indices, is_inner, sparse.shape[1]) > 0)
    return np.append(low, sparse_low), np.append(high, sparse_high), ~np.append(between, sparse_between)


def _map_if_skewed(column: int, values: Array) -> _Map | None:
    ordered = np.sort(values)
    if _is_nearly_a_flag(ordered):
        return None
    knots = _knots(ordered)
    middle_ranks = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / 2
    ranked = _Map(column, knots, ndtri(middle_ranks / len(ordered)))
    scores = ranked(ordered)
    standardized = (ordered - ordered.mean()) / ordered.std()
    is_close = np.mean(standardized * scores) >= _CLOSE * scores.std()
    has_outlier = np.any(np.abs(standardized) > np.abs(scores) + _FARTHEST_BEYOND)
    return None if is_close and not has_outlier else ranked


def _is_nearly_a_flag(ordered: Array) -> bool:
    low, mean, high = ordered[0], ordered.mean(), ordered[-1]
    has_two_sides = _LEAST_SIDE < np.mean(ordered > (low + high) / 2) < 1 - _LEAST_SIDE
    return bool(has_two_sides and ordered.var() > _NEARLY_A_FLAG * (high - mean) * (mean - low))


def _knots(ordered: Array) -> Array:
    """Values of the column, evenly spaced in their normal scores, so that the tails have many."""
    distinct = np.unique(ordered)
    if len(distinct) <= _MAX_KNOTS:
        return distinct
    rows = len(ordered)
    lower_half = (rows * ndtr(np.linspace(ndtri(0.5 / rows), 0, _MAX_KNOTS // 2, endpoint=False))).astype(int)
    return np.unique([ordered[lower_half], ordered[rows - 1 - lower_half]])
