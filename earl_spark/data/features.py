"""How a covariate becomes terms. A saved rule holds these, so scoring encodes as training did."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.data.columns import Kind, Level
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.labels import caseless, index_by_spelling, level_hashes, level_order
from earl_spark.data.profile import Spread, Tally

INTERCEPT = "(intercept)"
MAX_TERMS = 20_000
MAX_CODES = 100_000
"""Of one list. They do not count toward MAX_TERMS."""

FEW_CODES = 200
"""A list with no more codes than this is treated as that many columns of 0 and 1 would be."""
UNKNOWN_LEVEL = -1
"""The index of a label that is not among a category's levels."""


@dataclass(frozen=True)
class Number:
    """Its terms are the value, with `fill` where it is missing; then, if `indicator`, whether it was missing."""

    name: str
    fill: float
    indicator: bool

    @staticmethod
    def of(name: str, spread: Spread) -> Number:
        if spread.missing and spread.count < MIN_REPORTABLE_COUNT:
            # The mean of a handful of values would give them away.
            fill = 0.0
        else:
            fill = float(spread.low if spread.constant else spread.mean)
        return Number(name, fill, indicator=spread.missing > 0)

    @property
    def terms(self) -> list[str]:
        return [self.name, f"{self.name}=(missing)"] if self.indicator else [self.name]


@dataclass(frozen=True)
class Category:
    """Its terms are an indicator for each level but the first, the commonest; then, if `other`, one for all others.

    So the level at index j > 0 has term j − 1. Without that last term, other labels count as the first level.
    """

    name: str
    levels: tuple[Level, ...]
    other: bool

    @staticmethod
    def of(name: str, tally: Tally[Level], fewest_rows: float = MIN_REPORTABLE_COUNT) -> Category:
        levels = [level for level, rows in tally.counts.items() if rows >= fewest_rows]
        levels.sort(key=level_order)
        if levels:
            commonest = max(levels, key=lambda level: tally.counts[level])
            levels.remove(commonest)
            levels.insert(0, commonest)
        return Category(name, tuple(levels), other=0 < len(levels) < len(tally.counts))

    @property
    def labels(self) -> list[str]:
        """In words, by index."""
        labels = ["(missing)" if level is None else level for level in self.levels]
        return [*labels, "(other)"] if self.other else labels

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={label}" for label in self.labels[1:]]

    @property
    def default_index(self) -> int:
        """The index that an UNKNOWN_LEVEL label counts as."""
        return len(self.levels) if self.other else 0

    @property
    def missing_index(self) -> int:
        return self.levels.index(None) if None in self.levels else self.default_index

    def indices(self, levels: Sequence[Level], kind: Kind = "text") -> Array:
        """Each level's index in `self.levels`, or UNKNOWN_LEVEL. `kind` is that of the levels' column."""
        known = index_by_spelling(self.levels, kind, self.name)
        return np.array([known.get(caseless(level), UNKNOWN_LEVEL) for level in levels], int)


@dataclass(frozen=True)
class Codes:
    """Of a column of lists. Its terms are an indicator for each of the `codes`, and other codes count for nothing.

    `captions` has what people call each code, or "".
    """

    name: str
    codes: tuple[str, ...]
    captions: tuple[str, ...]

    @staticmethod
    def of(name: str, tally: Tally[str], code_names: Mapping[str, str]) -> Codes:
        reportable = [code for code, rows in tally.counts.items() if rows >= MIN_REPORTABLE_COUNT]
        reportable.sort(key=lambda code: (-tally.counts[code], level_order(code)))
        codes = sorted(reportable[:MAX_CODES], key=level_order)
        captions = {caseless(code): caption for code, caption in code_names.items()}
        return Codes(name, tuple(codes), tuple(captions.get(caseless(code), "") for code in codes))

    @cached_property
    def labels(self) -> list[str]:
        """In words, by index."""
        pairs = zip(self.codes, self.captions, strict=True)
        return [f"{code} ({caption})" if caption else code for code, caption in pairs]

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={label}" for label in self.labels]

    @property
    def is_long(self) -> bool:
        return len(self.codes) > FEW_CODES

    @cached_property
    def hashes(self) -> Array:
        return level_hashes(pa.array(self.codes, pa.string()))

    def among(self, indices: Sequence[int]) -> Codes:
        return Codes(self.name, tuple(self.codes[at] for at in indices), tuple(self.captions[at] for at in indices))


Feature = Number | Category | Codes


def term_spans(features: Sequence[Feature]) -> Iterator[tuple[Feature, range]]:
    """Each feature, and the indices of its terms. Term 0 is the intercept."""
    start = 1
    for feature in features:
        stop = start + len(feature.terms)
        yield feature, range(start, stop)
        start = stop


def term_names(features: Sequence[Feature]) -> list[str]:
    """The intercept and every term. A name that two terms would share gets a prime."""
    names = {INTERCEPT: None}
    for feature in features:
        for name in feature.terms:
            while name in names:
                name += "′"
            names[name] = None
    return list(names)
