"""Means and standard deviations of a design's columns in groups of rows, as a table of characteristics has them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array, Design

# In standard deviations. A design may be stored in single precision, whose rounding stays far below this.
_SAME_VALUE = 1e-4


@dataclass(frozen=True)
class MomentSums(Sums):
    """By group and column (groups, p): the weighted `totals` and `squares`, and the `rows` that are off the base.

    Column 0 is the intercept, so it has each group's mass and size.
    """

    rows: Array
    totals: Array
    squares: Array

    @staticmethod
    def of(x: Design, base: Array, members: Array, weight: Array) -> MomentSums:
        """`members` (groups, n) marks each group's rows. `base` (p,) is the value that each column counts rows off."""
        weights = members * weight
        return MomentSums(
            rows=np.rint(_off_base(x, base).totals(members.astype(float))).astype(int),
            totals=x.totals(weights),
            squares=x.squared().totals(weights),
        )


def _off_base(x: Design, base: Array) -> Design:
    """1 where a value is not its column's base. That of a sparse column must be 0."""
    dense = np.abs(x.dense - base[: x.dense_width]) > _SAME_VALUE
    if x.sparse is None:
        return Design(dense)
    return Design(dense, sp.csr_matrix(x.sparse != 0, dtype=float))


def mean_and_deviation(total: Array, squares: Array, mass: Array, rows: Array) -> tuple[Array, Array]:
    """By group, and NaN for one with too few `rows`. The deviation is the sample's, with n − 1 below the line."""
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.where(rows > 0, total / mass, np.nan)
        variance = np.maximum(squares / mass - mean**2, 0) * rows / (rows - 1)
    return mean, np.where(rows > 1, np.sqrt(variance), np.nan)


def widest_difference(means: Array, deviations: Array) -> float:
    """The largest standardized difference between two groups, in the pooled deviation of those two.

    It is the later group's mean less the earlier's. It is NaN if a group has no mean, or none varies.
    """
    later, earlier = np.tril_indices(len(means), -1)
    pooled = np.sqrt((deviations[later] ** 2 + deviations[earlier] ** 2) / 2)
    if np.isnan(means).any() or not (pooled > 0).any():
        return np.nan
    differences = (means[later] - means[earlier])[pooled > 0] / pooled[pooled > 0]
    return float(differences[np.argmax(np.abs(differences))])
