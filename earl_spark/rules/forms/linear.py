"""The decision function of a linear rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import ClassVar, Self

import numpy as np

from earl_spark.config.rule import LINEAR
from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.policy.contributions import Attribution
from earl_spark.core.policy.importance import Swaps
from earl_spark.core.policy.pooling import Blend
from earl_spark.rules.expression import Expression, Linear
from earl_spark.rules.forms.base import DecisionFunction, Description
from earl_spark.rules.words import Vocabulary

# A rule is flat if its other coefficients are all under this share of its intercept.
_FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class LinearFunction(DecisionFunction):
    """x·`coef`."""

    form: ClassVar[str] = LINEAR
    coef: Array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearFunction) and self.to_json() == other.to_json()

    def scores(self, x: Design) -> Array:
        return self.scores_together([self], x)[0]

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        return x.scores(np.stack([function.coef for function in functions]))

    def expression(self) -> Expression:
        return Linear(tuple(self.coef.tolist()))

    def describe(self, vocabulary: Vocabulary) -> Description:
        on_terms = self.coef[: len(vocabulary.term_names)].tolist()
        return Description(coefficients=dict(zip(vocabulary.term_names, on_terms, strict=True)))

    def in_own_units(self, scaling: Scaling) -> Self:
        return replace(self, coef=scaling.in_own_units(self.coef))

    def rescaled(self, slope: float, offset: float) -> Self:
        coef = slope * self.coef
        coef[0] += offset
        return replace(self, coef=coef)

    def swings(self, swaps: Swaps) -> Array:
        return swaps.linear_swings(self.coef)

    def contributions(self, attribution: Attribution) -> Array:
        return attribution.of_linear(self.coef)

    @property
    def used_terms(self) -> set[int]:
        return set(np.flatnonzero(self.coef).tolist())

    def renumbered(self, new_term: Mapping[int, int]) -> Self:
        return replace(self, coef=self.coef[list(new_term)])

    @property
    def flat_score(self) -> float | None:
        is_flat = np.abs(self.coef[1:]).max(initial=0) < _FLAT * abs(self.coef[0])
        return float(self.coef[0]) if is_flat else None

    @property
    def size(self) -> int:
        return len(self.coef)

    def to_json(self) -> dict[str, object]:
        return {"coefficients": self.coef.tolist()}

    @classmethod
    def from_json(cls, content: Mapping[str, object], width: int) -> Self:
        return cls(stored_coefficients(content, width))


def stored_coefficients(content: Mapping[str, object], count: int) -> Array:
    values = content["coefficients"]
    if set(content) != {"coefficients"} or not isinstance(values, list) or len(values) != count:
        raise ValueError(f"expected {count} coefficients, and nothing else")
    if not all(type(value) in (int, float) and isfinite(value) for value in values):
        raise ValueError("a coefficient is not a finite number")
    return np.array(values, float)


def linear_blend(whole: DecisionFunction, apart: DecisionFunction, blend: Blend) -> LinearFunction:
    """Of one learner's linear or kernel functions."""
    assert isinstance(whole, LinearFunction) and isinstance(apart, LinearFunction)
    coef = blend.of_whole * whole.coef + blend.of_apart * apart.coef
    return replace(whole, coef=coef).rescaled(slope=1.0, offset=blend.offset)


def average(functions: Sequence[DecisionFunction]) -> LinearFunction:
    """The mean of one learner's linear or kernel functions."""
    linear = [function for function in functions if isinstance(function, LinearFunction)]
    assert len(linear) == len(functions)
    return replace(linear[0], coef=np.mean([function.coef for function in linear], axis=0))
