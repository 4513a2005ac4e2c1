"""How a covariate becomes terms. A saved rule holds these, so scoring encodes as training did."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.data.columns import MIN_CELL, Kind, Level, folded, respell
from earl_spark.data.profile import Spread, Tally

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Number:
    """The value, with `fill` where it is missing; then, if `indicator`, whether it was missing."""

    name: str
    fill: float
    indicator: bool

    @staticmethod
    def of(name: str, spread: Spread) -> Number:
        # The mean of a handful of values would give them away.
        known = spread.count >= MIN_CELL or not spread.missing
        return Number(name, float(spread.low if spread.constant else spread.mean) if known else 0.0, spread.missing > 0)

    @property
    def terms(self) -> list[str]:
        return [self.name, f"{self.name}=(missing)"][: 1 + self.indicator]


@dataclass(frozen=True)
class Category:
    """An indicator for each level but the first, the commonest; then, if `other`, one for all other labels.

    Without that last term, other labels count as the first level.
    """

    name: str
    levels: tuple[Level, ...]
    other: bool

    @staticmethod
    def of(name: str, tally: Tally) -> Category:
        common = sorted((level for level, rows in tally.counts.items() if rows >= MIN_CELL), key=level_order)
        reference = sorted(common, key=lambda level: -tally.counts[level])[:1]
        levels = (*reference, *(level for level in common if level not in reference))
        return Category(name, levels, 0 < len(levels) < len(tally.counts))

    @property
    def terms(self) -> list[str]:
        named = ["(missing)" if level is None else level for level in self.levels[1:]]
        return [f"{self.name}={level}" for level in named + ["(other)"] * self.other]

    @property
    def unknown_place(self) -> int:
        return len(self.levels) if self.other else 0

    def places(self, levels: Sequence[Level], kind: Kind = "text") -> Array:
        """Each label's place in `self.levels`, or −1. Place j > 0 is term j − 1."""
        known = respell(self.levels, kind, self.name)
        return np.array([known.get(folded(level), -1) for level in levels], int)


Feature = Number | Category


def level_order(level: Level) -> tuple[bool, float, str]:
    """Numerals by value, then text, then missing."""
    text = folded(level) or ""
    return level is None, float(text) if text.isascii() and text.isdigit() else np.inf, text


def term_names(features: Sequence[Feature]) -> list[str]:
    """The intercept and every term. A name that two terms would share gets a prime."""
    names = {INTERCEPT: None}
    for name in (term for feature in features for term in feature.terms):
        while name in names:
            name += "′"
        names[name] = None
    return list(names)
