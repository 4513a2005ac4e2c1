"""The parts into which a score is taken apart: each covariate, and each code of a list. And a row's own, in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.contributions import Attribution
from earl_spark.data.columns import Kind
from earl_spark.data.features import UNKNOWN_LEVEL, Category, Codes, Feature, Number, term_spans


@dataclass(frozen=True)
class Part:
    """Of a list, it is the `code` at this index. A number `is_share` if it seems to be 0 or 1."""

    feature: Feature
    code: int = 0
    is_share: bool = False

    def in_words(self, values: Array | sp.csr_matrix) -> Array:
        """(n,), from the feature's values as `scoring.py` has them."""
        feature = self.feature
        if isinstance(feature, Codes):
            return np.full(values.shape[0], f"{feature.name} has {feature.labels[self.code]}", object)
        distinct, indices = np.unique(values, return_inverse=True)
        describe = self._of_label if isinstance(feature, Category) else self._of_number
        return np.array([describe(value) for value in distinct.tolist()], object)[indices]

    def _of_label(self, index: float) -> str:
        feature = self.feature
        assert isinstance(feature, Category)
        if index == UNKNOWN_LEVEL:
            return f"{feature.name} has a rare or new label"
        level = feature.levels[int(index)]
        return f"{feature.name} is {'missing' if level is None else level}"

    def _of_number(self, value: float) -> str:
        feature = self.feature
        assert isinstance(feature, Number)
        if np.isnan(value):
            return f"{feature.name} is missing"
        words = f"{feature.name} is {_rounded(value, 6)}"
        if self.is_share and value in (0, 1):
            return words
        # The mean gets as many digits as it takes to stand on the right side of the value.
        is_above = value > feature.fill
        means = (_rounded(feature.fill, digits) for digits in range(3, 16))
        mean = next((each for each in means if (value > float(each) if is_above else value < float(each))), None)
        return words if mean is None else f"{words}, {'above' if is_above else 'below'} the mean of {mean}"


def _rounded(value: float, digits: int) -> str:
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


@dataclass(frozen=True)
class Parts:
    """The `reference` has each number's training mean and no code. All labels count alike in it."""

    parts: tuple[Part, ...]
    part_of_term: Array
    reference: Array
    is_share: Array

    @staticmethod
    def of(features: Sequence[Feature], kinds: Mapping[str, Kind]) -> Parts:
        width = 1 + sum(len(feature.terms) for feature in features)
        # The intercept is the same in every row, so it may count as the first part's.
        part_of_term, reference, is_share = np.zeros(width, int), np.eye(1, width)[0], np.zeros(width, bool)
        parts: list[Part] = []
        for feature, span in term_spans(features):
            part_of_term[span] = len(parts)
            if isinstance(feature, Codes):
                part_of_term[span] += np.arange(len(span))
                parts += [Part(feature, code=index) for index in range(len(span))]
            elif isinstance(feature, Category):
                reference[span], is_share[span] = 1 / (len(span) + 1), True
                parts.append(Part(feature))
            else:
                reference[span.start] = feature.fill
                is_share[span.start] = kinds[feature.name] != "real" and 0 < feature.fill < 1
                parts.append(Part(feature, is_share=bool(is_share[span.start])))
        return Parts(tuple(parts), part_of_term, reference, is_share)

    def attribution(self, terms: Design) -> Attribution:
        return Attribution(terms, self.reference, self.is_share, self.part_of_term, max(len(self.parts), 1))
