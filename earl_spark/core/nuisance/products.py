"""Interactions: products of two columns and, among the few strongest columns, of their squares too.

Where one interaction steers both the treatment and the outcome, what both models miss of it biases every effect. A
plain product misses one that levels off or turns back, and trees find that only in large cohorts.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.screening import Screening

# A product of two flags that few rows have would single out a handful of rows, and fit their noise.
_FEWEST_ROWS_TO_PAIR = 100
# A column with no more kurtosis than this is paired in a cohort of any size.
_NORMAL_ENOUGH = 4
# A factor of a product is held within this many deviations.
_LARGEST_FACTOR = 4
# Before it is squared, a column is held within this many, so that a product of squares stays flat in the corners.
_LARGEST_ROOT = 2
# With less variance than this left beside its line, as of a flag, a square says nothing new.
_LEAST_BEND = 0.05


@dataclass(frozen=True)
class Square:
    """Of the factor at index `root`: less its mean and its line, and scaled to a variance of 1."""

    root: int
    intercept: float
    slope: float
    deviation: float

    def of(self, factors: Array) -> Array:
        line = factors[self.root]
        return (_held_square(line) - self.intercept - self.slope * line) / self.deviation


@dataclass(frozen=True)
class Products:
    """The *factors* are the standardized `columns`, and then the `squares`. A term is a `left` times a `right` one."""

    columns: Array
    means: Array
    deviations: Array
    squares: list[Square]
    left: Array
    right: Array

    @property
    def is_bent(self) -> Array:
        """Marks the terms that have a square."""
        return np.maximum(self.left, self.right) >= len(self.columns)

    def factors(self, x: Design) -> Array:
        """(factors, n)."""
        lines = _standardized(x, self.columns, self.means, self.deviations)
        return np.vstack([lines, *(square.of(lines) for square in self.squares)])

    def terms(self, factors: Array) -> Array:
        return factors[self.left] * factors[self.right]

    def scores(self, x: Design, coef: Array) -> Array:
        """(n,). The terms are never formed."""
        factors = self.factors(x)
        on_pairs = np.zeros((len(factors), len(factors)))
        on_pairs[self.left, self.right] = coef
        return np.einsum("jn,jn->n", on_pairs @ factors, factors)


def choose_products(x: Design, screening: Screening, paired: int, bent: int) -> Products:
    """Among the `paired` strongest columns. The `bent` strongest of those also meet each other's squares."""
    common = screening.among(_is_common(x, screening))
    columns = common.best(paired)
    means, deviations = screening.means[columns], screening.deviations[columns]
    lines = _standardized(x, columns, means, deviations)
    strongest = np.flatnonzero(np.isin(columns, common.best(bent))).tolist()
    squares = [square for root in strongest if (square := _square_if_any(root, lines[root])) is not None]

    pairs = list(combinations(range(len(columns)), 2))
    for index, square in enumerate(squares, len(columns)):
        pairs += [(other, index) for other in strongest if other != square.root]
    pairs += combinations(range(len(columns), len(columns) + len(squares)), 2)
    left, right = np.array(pairs, int).reshape(-1, 2).T
    return Products(columns, means, deviations, squares, left, right)


def _standardized(x: Design, columns: Array, means: Array, deviations: Array) -> Array:
    standardized = (x.select(columns).to_array() - means) / deviations
    return np.clip(standardized.T, -_LARGEST_FACTOR, _LARGEST_FACTOR, order="C")


def _held_square(line: Array) -> Array:
    return np.minimum(line**2, _LARGEST_ROOT**2)


def _square_if_any(root: int, line: Array) -> Square | None:
    square = _held_square(line)
    slope = np.mean(square * (line - line.mean())) / line.var()
    rest = square - slope * line
    if rest.var() < _LEAST_BEND:
        return None
    return Square(root, intercept=float(rest.mean()), slope=float(slope), deviation=float(rest.std()))


def _is_common(x: Design, screening: Screening) -> Array:
    """Marks the columns that vary in enough rows. A flag's kurtosis is about one over its share of the rows."""
    dense = slice(x.dense_width)
    squares = ((x.dense - screening.means[dense]) / screening.deviations[dense]) ** 2
    kurtosis = np.einsum("np,np->p", squares, squares) / len(x)
    is_common = np.zeros(x.width, bool)
    is_common[dense] = kurtosis <= max(len(x) / _FEWEST_ROWS_TO_PAIR, _NORMAL_ENOUGH)
    return is_common
