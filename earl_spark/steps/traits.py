"""The rows of a table of characteristics: which there are, and their means in groups of patients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.inference.moments import MomentSums, mean_and_deviation
from earl_spark.data.counts import is_small
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import Category, Codes, Feature, Number
from earl_spark.data.subgroups import (
    MISSING_LABEL,
    OTHER_LABEL,
    has_two_values,
    level_label,
    listed_levels,
    number_label,
)
from earl_spark.results.review import CharacteristicKind, Moments
from earl_spark.steps.cohort import Cohort

MOST_COVARIATES, MOST_CODES = 100, 10


@dataclass(frozen=True)
class Trait:
    """One row, by group: the `rows` that have it, and its `means` and `deviations`. A label's mean is its share."""

    covariate: str
    kind: CharacteristicKind
    label: str | None
    rows: Array
    means: Array
    deviations: Array

    def moments(self, groups: Sequence[int]) -> list[Moments]:
        return [
            Moments(
                n=int(self.rows[group]),
                mean=finite(self.means[group]),
                sd=finite(self.deviations[group]) if self.kind == "mean" else None,
            )
            for group in groups
        ]


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


@dataclass(frozen=True)
class _Listed:
    """A covariate, with the `terms` that its rows need. A category lists these `levels`, and a number may have just
    two `values`."""

    feature: Feature
    terms: Array
    levels: tuple[int, ...] = ()
    values: tuple[float, float] | None = None

    @property
    def zero(self) -> float:
        """The value off which rows are counted."""
        return 0.0 if self.values is None or 0 in self.values else self.values[0]


@dataclass(frozen=True)
class Traits:
    """It sums the `positions` of a design. By those, `terms` are the encoding's, and `base` is what stands for 0."""

    listed: tuple[_Listed, ...]
    positions: Array
    terms: Array
    base: Array

    @staticmethod
    def of(cohort: Cohort, names: Sequence[str], design_columns: Array) -> Traits:
        """Of the covariates with these `names`, in a design that has only these of the encoding's columns."""
        encoding = cohort.encoding
        candidates = (_listed(feature, cohort) for feature in encoding.features_of(names))
        listed = [each for each in candidates if each is not None][:MOST_COVARIATES]
        zeros = np.zeros(encoding.width)
        for each in listed:
            zeros[each.terms[:1]] = each.zero
        terms = np.concatenate([[0], *(each.terms for each in listed)]).astype(int)
        terms = terms[np.argsort(encoding.design_column[terms])]
        base = (zeros - encoding.center) / encoding.scale
        return Traits(tuple(listed), np.searchsorted(design_columns, encoding.design_column[terms]), terms, base[terms])

    @property
    def covariates(self) -> list[str]:
        return [each.feature.name for each in self.listed]

    def sums(self, x: Design, members: Array, weight: Array) -> MomentSums:
        """`members` (groups, n) marks each group's rows."""
        return MomentSums.of(x.select(self.positions), self.base, members, weight)

    def describe(self, sums: MomentSums, encoding: Encoding) -> list[Trait]:
        reader = _Reader(sums, {term: index for index, term in enumerate(self.terms.tolist())}, encoding)
        return [trait for each in self.listed for trait in reader.traits(each)]


def _listed(feature: Feature, cohort: Cohort) -> _Listed | None:
    """None for a covariate that would have no row."""
    terms = np.array(cohort.encoding.spans[feature.name], int)
    if isinstance(feature, Codes):
        return _Listed(feature, terms[cohort.commonest_codes(feature)[:MOST_CODES]]) if feature.codes else None
    if isinstance(feature, Category):
        levels = [level for level in listed_levels(cohort.profile.labels[feature.name]) if level in feature.levels]
        return _Listed(feature, terms, levels=tuple(map(feature.levels.index, levels))) if levels else None
    spread = cohort.profile.numbers[feature.name]
    if not has_two_values(spread):
        return _Listed(feature, terms)
    at_high = spread.count * (spread.mean - spread.low) / (spread.high - spread.low)
    # A value that so few have could be a patient's own.
    is_telling = not spread.is_binary and (is_small(at_high) or is_small(spread.count - at_high))
    return None if is_telling else _Listed(feature, terms, values=(spread.low, spread.high))


@dataclass(frozen=True)
class _Tally:
    """By group: the `rows` that have something, and their `mass`."""

    rows: Array
    mass: Array

    def __sub__(self, other: _Tally) -> _Tally:
        return _Tally(self.rows - other.rows, self.mass - other.mass)


@dataclass(frozen=True)
class _Reader:
    """Turns the sums of standardized columns into traits in the user's own units."""

    sums: MomentSums
    column_of_term: dict[int, int]
    encoding: Encoding

    @property
    def everyone(self) -> _Tally:
        return _Tally(self.sums.rows[:, 0], self.sums.totals[:, 0])

    def traits(self, listed: _Listed) -> Iterator[Trait]:
        feature = listed.feature
        if isinstance(feature, Category):
            yield from self._of_labels(feature, listed)
        elif isinstance(feature, Number):
            yield from self._of_number(feature, listed)
        else:
            start = self.encoding.spans[feature.name].start
            for term in listed.terms:
                yield self._share(feature, "flag", feature.labels[term - start], self._tally([term]))

    def _of_labels(self, feature: Category, listed: _Listed) -> Iterator[Trait]:
        others = self.everyone
        for index in listed.levels:
            # The first label has no term.
            tally = self._tally([listed.terms[index - 1]]) if index else self.everyone - self._tally(listed.terms)
            others -= tally
            yield self._share(feature, "label", level_label(feature.levels[index]), tally)
        if len(listed.levels) < len(feature.labels):
            yield self._share(feature, "label", OTHER_LABEL, others)

    def _of_number(self, feature: Number, listed: _Listed) -> Iterator[Trait]:
        term = int(listed.terms[0])
        column, center, scale = self.column_of_term[term], self.encoding.center[term], self.encoding.scale[term]
        missing = self._tally(listed.terms[1:])
        seen = self.everyone - missing
        # The design has the fill where a number is missing.
        fill = (feature.fill - center) / scale
        total = self.sums.totals[:, column] - fill * missing.mass
        squares = self.sums.squares[:, column] - fill**2 * missing.mass
        off_base = np.maximum(self.sums.rows[:, column] - (missing.rows if feature.fill != listed.zero else 0), 0)
        if listed.values is None:
            mean, deviation = mean_and_deviation(total, squares, seen.mass, seen.rows)
            yield Trait(feature.name, "mean", None, off_base, center + scale * mean, scale * deviation)
        else:
            low, high = listed.values
            high_mass = (scale * total + (center - low) * seen.mass) / (high - low)
            at_high = _Tally(seen.rows - off_base if high == 0 else off_base, high_mass)
            for value, tally in ((low, seen - at_high), (high, at_high)):
                yield self._share(feature, "label", number_label(value, self.encoding.roles.kinds[feature.name]), tally)
        if feature.indicator:
            yield self._share(feature, "flag" if listed.values is None else "label", MISSING_LABEL, missing)

    def _tally(self, terms: Sequence[int] | Array) -> _Tally:
        """Of those who have any of these indicators, which must exclude each other."""
        indices = np.array(terms, int)
        columns = [self.column_of_term[term] for term in indices.tolist()]
        mass = self.sums.totals[:, columns] @ self.encoding.scale[indices]
        mass += self.encoding.center[indices].sum() * self.everyone.mass
        return _Tally(self.sums.rows[:, columns].sum(axis=1), mass)

    def _share(self, feature: Feature, kind: CharacteristicKind, label: str, tally: _Tally) -> Trait:
        everyone = self.everyone
        shares = np.divide(tally.mass, everyone.mass, out=np.full(len(tally.mass), np.nan), where=everyone.mass > 0)
        # Rounding would leave a trace where nobody has it, or everybody.
        is_exact = (everyone.mass > 0) & ((tally.rows == 0) | (tally.rows == everyone.rows))
        shares = np.where(is_exact, tally.rows > 0, np.clip(shares, 0, 1))
        return Trait(feature.name, kind, label, tally.rows, shares, np.sqrt(shares * (1 - shares)))
