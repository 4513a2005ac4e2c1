"""Picks the codes of long lists that a rule may use: the commonest, and those that clearly change the effect.

Each held-out fold has its own pick, made without its rows. So the held-out value pays for picking.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Columns, Sums
from earl_spark.core.design import Array, Design

COMMONEST, MOST_PICKED = 20, 100
# The code of rank r in frequency needs z² > 2·log(_ODDS_AGAINST·r). Of 10,000 idle codes, about 0.1 pass by chance.
_ODDS_AGAINST = 10


@dataclass(frozen=True)
class BenefitRows(Columns):
    """`benefit` (n,) is Δ, or one arm's. `trains` (n, held-out folds) marks the picks that may see each row."""

    x: Design
    benefit: Array
    weight: Array
    trains: Array


@dataclass(frozen=True)
class DenseSums(Sums):
    """By held-out fold, the normal equations of Δ on the dense columns."""

    gram: Array
    products: Array

    @staticmethod
    def of(rows: BenefitRows) -> DenseSums:
        dense, weights = Design(rows.x.dense), rows.trains.T * rows.weight
        return DenseSums(dense.grams(weights), dense.totals(weights * rows.benefit))

    def solved(self) -> Array:
        """(held-out folds, dense columns)."""
        pairs = zip(self.gram, self.products, strict=True)
        return np.array([np.linalg.lstsq(gram, products, rcond=1e-10)[0] for gram, products in pairs])


@dataclass(frozen=True)
class ResidualSums(Sums):
    """Of what the dense columns leave of Δ, so that no code is picked for going with age. All (held-out folds, p)."""

    products: Array
    squared_residuals: Array
    squared_weights: Array

    @staticmethod
    def of(rows: BenefitRows, coef: Array) -> ResidualSums:
        weights = rows.trains.T * rows.weight
        residuals = weights * (rows.benefit - Design(rows.x.dense).scores(coef))
        squares = rows.x.squared()
        return ResidualSums(rows.x.totals(residuals), squares.totals(residuals**2), squares.totals(weights**2))

    def squared_z(self) -> Array:
        """A code's few rows can be quiet by chance, so they are taken to be no quieter than all rows, in column 0."""
        typical = self.squared_residuals[:, :1] / np.maximum(self.squared_weights[:, :1], 1e-300)
        return self.products**2 / np.maximum(np.maximum(self.squared_residuals, typical * self.squared_weights), 1e-300)


def pick_codes(squared_z: Array, is_dense: Array) -> Array:
    """Marks (held-out folds, codes) the picks. The codes of `squared_z`, which has that shape, run from the commonest.

    The dense ones are what the others were adjusted for, and are always picked.
    """
    rank = np.arange(1, squared_z.shape[1] + 1)
    is_common = is_dense | (rank <= COMMONEST)
    # In single precision, so that the order of the rows cannot decide between two equally strong codes.
    lead = np.where(is_common, 0, squared_z - 2 * np.log(_ODDS_AGAINST * rank)).astype(np.float32)
    order_of_lead = np.argsort(np.argsort(-lead, axis=1, kind="stable"), axis=1)
    return is_common | ((lead > 0) & (order_of_lead < MOST_PICKED))
