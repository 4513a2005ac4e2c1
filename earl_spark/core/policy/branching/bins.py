"""Cuts one covariate into bins, and lists the questions that its bins can answer. No outcome is used.

Every answer is 0 in bin 0, so sums over that bin are never needed. Either answer to a question has enough patients.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from earl_spark.core.blocks import runs
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.questions import INDICATOR_LIMIT, Answers, Question

# Only this many of a column's labels, the commonest, are asked about. The commonest few are also asked about in sets.
MOST_LABELS, _LABELS_IN_SETS = 64, 6
# A soft question's line spans the values, less this share at each end.
_TAIL = 0.005
# A number whose upper quartile lies in this lowest part of its span gets a second line, for the bulk of its values.
_SKEWED = 0.25
_DECADES = 15
# A number moves by less than this share when it is stored in single precision.
_SINGLE_ROUNDING = 1.2e-7


@dataclass(frozen=True)
class Covariate:
    """Its terms are a number and perhaps the indicator of a missing one, or the indicators of labels."""

    terms: range
    has_labels: bool


@dataclass(frozen=True)
class Bins:
    """`answers` is (questions, bins). The `limits` of the `number` term make the first bins, and then each of the
    `indicators` has one. `is_abridged` if there was no room for all its questions."""

    questions: list[Question]
    answers: Array
    indicators: tuple[int, ...]
    number: int | None = None
    limits: tuple[float, ...] = ()
    is_abridged: bool = False

    def of_rows(self, rows: Answers) -> Array:
        """Each row's bin (n,). There are under 256."""
        if self.number is None:
            bins = np.zeros(len(rows), np.uint8)
        elif len(self.limits) == 1:
            bins = (rows.values(self.number) > self.limits[0]).astype(np.uint8)
        else:
            bins = np.searchsorted(self.limits, rows.values(self.number)).astype(np.uint8)
        for position, term in enumerate(self.indicators):
            bins[rows.values(term) > INDICATOR_LIMIT] = len(self.limits) + 1 + position
        return bins


LEFT_OUT = Bins(questions=[], answers=np.zeros((0, 1)), indicators=(), is_abridged=True)


@dataclass(frozen=True)
class Binner:
    """A row counts as `patients` (n,) patients, and an answer needs the `fewest`. A `soft` binner adds lines."""

    rows: Answers
    patients: Array
    fewest: float
    most_limits: int
    soft: bool

    def bins(self, covariate: Covariate) -> Bins:
        return self._label_bins(covariate.terms) if covariate.has_labels else self._number_bins(*covariate.terms)

    def _label_bins(self, terms: range) -> Bins:
        everyone = self.patients.sum()
        sizes = {term: float(self.patients @ (self.rows.values(term) > INDICATOR_LIMIT)) for term in terms}
        common = [term for term in sorted(terms, key=lambda term: -round(sizes[term])) if sizes[term] >= self.fewest]
        binned = common[:MOST_LABELS]
        # The first label has no term. It lies in bin 0, with any that are not binned.
        label_sets: list[tuple[int, ...]] = [(term,) for term in binned]
        in_sets = binned[: _LABELS_IN_SETS - 1]
        for size in range(2, len(in_sets) + 1):
            label_sets += combinations(in_sets, size)
        # So a set that is to hold the first label is asked about by its opposite.
        rest = binned[len(in_sets) :]
        if rest:
            label_sets += [(*some, *rest) for size in range(len(in_sets) + 1) for some in combinations(in_sets, size)]
        label_sets = [each for each in label_sets if everyone - sum(sizes[term] for term in each) >= self.fewest]
        answers = np.array([[False, *(term in each for term in binned)] for each in label_sets], float)
        questions = [Question(tuple(sorted(each)), INDICATOR_LIMIT) for each in label_sets]
        return Bins(questions, answers, indicators=tuple(binned), is_abridged=len(common) > len(binned))

    def _number_bins(self, term: int, missing_term: int | None = None) -> Bins:
        is_missing = np.zeros(len(self.rows), bool)
        if missing_term is not None:
            is_missing = self.rows.values(missing_term) > INDICATOR_LIMIT
            if min(self.patients @ is_missing, self.patients @ ~is_missing) < self.fewest:
                # Too few to ask about. They keep the value that was filled in.
                is_missing[:], missing_term = False, None
        all_values = self.rows.values(term)
        known = slice(None) if missing_term is None else ~is_missing
        values, patients = _by_value(all_values[known], self.patients[known])
        limits, roundness = self._limits(values, patients)
        limits = _clear_of(values, limits)
        bin_count = len(limits) + 1 + (missing_term is not None)

        questions, answers = [], []
        # Among questions that are equally good, a search takes the first. So the roundest limits come first.
        for index in np.argsort(-roundness, kind="stable"):
            for if_missing in (False,) if missing_term is None else (False, True):
                questions.append(Question((term,), float(limits[index]), None, missing_term, if_missing))
                answers.append(np.arange(bin_count) > index)
                if missing_term is not None:
                    answers[-1][-1] = if_missing
        if missing_term is not None:
            questions.append(Question((missing_term,), INDICATOR_LIMIT))
            answers.append(np.arange(bin_count) == bin_count - 1)
        if self.soft and len(limits) > 1:
            row_bins = np.where(is_missing, bin_count - 1, np.searchsorted(limits, all_values))
            sizes = np.maximum(np.bincount(row_bins, minlength=bin_count), 1)
            for line in self._lines(term, values, patients):
                means = np.bincount(row_bins, self.rows.to(line), bin_count) / sizes
                questions.append(line)
                answers.append(np.append(0, means[1:]))
        indicators = () if missing_term is None else (missing_term,)
        return Bins(questions, np.array(answers, float), indicators, term, tuple(limits.tolist()))

    def _limits(self, values: Array, patients: Array) -> tuple[Array, Array]:
        """In increasing order, each with its roundness. The `values` are distinct and sorted."""
        at_most = np.cumsum(patients)[:-1].round(6)
        gaps = np.flatnonzero((at_most >= self.fewest) & (patients.sum().round(6) - at_most >= self.fewest))
        if len(gaps) <= self.most_limits:
            return roundest(values[gaps], values[gaps + 1])
        quantile = (at_most[gaps] / patients.sum().round(6) * self.most_limits).astype(int)
        windows = [gaps[run] for _, run in runs(quantile)]
        return roundest(values[[window[0] for window in windows]], values[[window[-1] + 1 for window in windows]])

    def _lines(self, term: int, values: Array, patients: Array) -> list[Question]:
        at_most = np.cumsum(patients).round(6)
        tail = max(_TAIL * at_most[-1], self.fewest)
        low, bulk, high = values[np.searchsorted(at_most, [tail, 0.75 * at_most[-1], at_most[-1] - tail])]
        if high <= low:
            return []
        tops = [high, bulk] if 0 < bulk - low < _SKEWED * (high - low) else [high]
        lines = []
        for top in tops:
            # Two or three digits of the span, so that neither end is a patient's exact value.
            decimals = int(np.ceil(1.25 - np.log10(top - low)))
            lines.append(Question((term,), round(float(low), decimals) + 0.0, top=round(float(top), decimals) + 0.0))
        return lines


def _by_value(values: Array, patients: Array) -> tuple[Array, Array]:
    """The distinct values in order, and the patients with each. A flag's are found without sorting."""
    low, high = values.min(), values.max()
    is_high = values == high
    if low < high and np.all(is_high | (values == low)):
        with_high = patients @ is_high
        return np.array([low, high]), np.array([patients.sum() - with_high, with_high])
    distinct, indices = np.unique(values, return_inverse=True)
    return distinct, np.bincount(indices, patients)


def _clear_of(values: Array, limits: Array) -> Array:
    """Moves a limit such as 6.8 off a recorded 6.8, which is above it in single precision. No row changes sides."""
    following = np.searchsorted(values, limits).clip(1, len(values) - 1)
    margins = _SINGLE_ROUNDING * np.abs(limits)
    lowest, highest = values[following - 1] + margins, values[following] - margins
    with np.errstate(over="ignore"):
        is_inexact = limits.astype(np.float32) != limits
    moves = is_inexact & ((limits <= lowest) | (limits > highest)) & (lowest < highest)
    cleared = limits.copy()
    cleared[moves], _ = roundest(lowest[moves], highest[moves])
    return cleared


def roundest(above: Array, at_most: Array) -> tuple[Array, Array]:
    """For each pair of bounds, the roundest number between them, and the power of ten, or half of one, that it is a
    multiple of."""
    if not len(above):
        return above, above
    size = max(np.abs(above).max(), np.abs(at_most).max())
    powers = 10.0 ** (np.ceil(np.log10(size)) + 1 - np.arange(_DECADES))
    steps = np.column_stack([powers, powers / 2]).ravel()
    multiples = np.floor(at_most[:, None] / steps) * steps
    fits = multiples > above[:, None]
    first = fits.argmax(axis=1)
    limits = np.where(fits.any(axis=1), multiples[np.arange(len(first)), first], (above + at_most) / 2)
    # A multiple of 0.1 is not quite the double that its digits stand for.
    return np.array([float(f"{limit:.15g}") + 0.0 for limit in limits]), steps[first]
