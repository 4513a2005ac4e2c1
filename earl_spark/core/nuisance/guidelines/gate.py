"""A guideline's gate, expit(score): near 1 for the patients who meet it, and near 0 for the others.

Here and in the search for gates, `x` is (p, n): a row for each covariate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from earl_spark.core.design import Array


class Factor(NamedTuple):
    """A covariate's value or, with a `limit`, whether it lies on that side of the limit."""

    covariate: int
    limit: float | None = None
    is_above: bool = True

    def values(self, x: Array) -> Array:
        return x[self.covariate] if self.limit is None else (x[self.covariate] > self.limit) == self.is_above


Term = tuple[Factor, ...]
"""A product of factors. The empty one is the intercept."""


def term_values(terms: Sequence[Term], x: Array) -> Array:
    """(terms, n)."""
    values = np.ones((len(terms), x.shape[1]))
    for of_term, term in zip(values, terms, strict=True):
        for factor in term:
            of_term *= factor.values(x)
    return values


@dataclass(frozen=True)
class Gate:
    """The score is the sum of the `terms` times their `amounts`. The first term is the intercept."""

    terms: tuple[Term, ...]
    amounts: Array

    def scores(self, x: Array) -> Array:
        return self.amounts @ term_values(self.terms, x)

    def openings(self, x: Array) -> Array:
        """(n,), from 0 to 1."""
        return expit(self.scores(x))

    def keeping(self, is_kept: Array) -> Gate:
        return Gate(tuple(term for term, kept in zip(self.terms, is_kept, strict=True) if kept), self.amounts[is_kept])

    def adding(self, terms: Sequence[Term]) -> Gate:
        """With these terms too, as yet without an amount."""
        return Gate((*self.terms, *terms), np.append(self.amounts, np.zeros(len(terms))))

    def cut_at(self, cut: float, steepness: float) -> Gate:
        """The gate of steepness × (score − cut)."""
        amounts = steepness * self.amounts
        amounts[0] -= steepness * cut
        return Gate(self.terms, amounts)
