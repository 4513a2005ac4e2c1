"""A linear rule as a table of points that a reader can add up: for a round step of each number, or for a label."""

from __future__ import annotations

import math
from dataclasses import dataclass

from earl_spark.data.features import INTERCEPT
from earl_spark.data.subgroups import MISSING_LABEL
from earl_spark.report.numbers import p_value
from earl_spark.report.policies import arm_words
from earl_spark.report.tables import Table
from earl_spark.results.groups import TermScale
from earl_spark.results.summary import Summary

START = "Start with"


@dataclass(frozen=True)
class Row:
    """The `points`, for each of the rule's scores, of every `step` above the `origin`, or else of having the term."""

    term: str
    points: list[float]
    step: float | None = None
    origin: float | None = None
    p_value: float | None = None

    @property
    def words(self) -> str:
        if self.step is None:
            return START if self.term == INTERCEPT else self.term
        return f"{self.term}: each {self.step:,.10g} above {self.origin:,.10g}"


@dataclass(frozen=True)
class Points:
    """The first of the `rows` is where every patient starts, and then the strongest come first. `scores` names each."""

    scores: list[str]
    rows: list[Row]

    @property
    def how_they_add_up(self) -> str:
        sentences = ["Add a line's points if it is true of the patient."]
        row = next((row for row in self.rows if row.step is not None), None)
        if row is not None and row.step is not None and row.origin is not None:
            above, below = (f"{row.origin + side * row.step:,.10g}" for side in (1, -1))
            sentences.append(
                f"Numbers count in proportion: where {row.term} is {above}, add its points once, and where it is "
                f"{below}, subtract them. A missing number counts 0, unless it has a line."
            )
        return " ".join([*sentences, "The points are rounded."])

    def table(self) -> Table:
        has_tests = any(row.p_value is not None for row in self.rows)
        rows = [
            [row.words, *map(_signed, row.points), *([p_value(row.p_value)] if has_tests else [])] for row in self.rows
        ]
        return Table(["", *self.scores, *(["p-value"] if has_tests else [])], rows)


def points_of(summary: Summary, terms: dict[str, TermScale]) -> Points | None:
    """None unless the whole population's rule is a straight sum that tells some patients apart."""
    rule = None if summary.whole.training is None else summary.whole.training.rule
    if rule is None or summary.question.kernel != "linear" or summary.whole.evaluation.gives_only is not None:
        return None
    by_score = list((rule.arm_coefficients or {}).values()) or ([rule.coefficients] if rule.coefficients else [])
    if not by_score:
        return None
    # The strongest term is the one that moves a score most in one of its standard deviations.
    pulls = {term: scale.sd * max(abs(each[term]) for each in by_score) for term, scale in terms.items()}
    strongest_first = [term for term in sorted(pulls, key=lambda term: -pulls[term]) if pulls[term]]
    if not strongest_first:
        return None
    factor = 10.0 ** (1 - math.floor(math.log10(pulls[strongest_first[0]])))
    amounts = {term: [factor * each[term] for each in by_score] for term in (INTERCEPT, *terms)}
    rows = _measured_from_round_numbers(amounts, strongest_first, terms, rule.p_values or {})
    names = list(arm_words(summary).values()) if rule.arm_coefficients else ["points"]
    return Points(names, rows)


def _measured_from_round_numbers(
    amounts: dict[str, list[float]], order: list[str], terms: dict[str, TermScale], p_values: dict[str, float | None]
) -> list[Row]:
    """The total stays the rule's own score, times one factor."""
    start = amounts[INTERCEPT]
    rows = []
    for term in order:
        scale, points = terms[term], amounts[term]
        if scale.indicator:
            rows.append(Row(term, _plus(points, _of_the_fill(term, amounts, terms)), p_value=p_values.get(term)))
            continue
        step, origin = _step_and_origin(scale)
        start = _plus(start, [origin * each for each in points])
        rows.append(Row(term, [step * each for each in points], step, origin, p_values.get(term)))
    return [Row(INTERCEPT, start), *rows]


def _step_and_origin(scale: TermScale) -> tuple[float, float]:
    """1, 2 or 5 with some zeros, near the standard deviation; and the mean, to the step's first digit or the next."""
    power = 10.0 ** math.floor(math.log10(scale.sd))
    step = power * min((1, 2, 5, 10), key=lambda digit: abs(math.log(digit * power / scale.sd)))
    return step, round(scale.mean or 0.0, 1 - math.floor(math.log10(step) + 1e-9)) + 0.0


def _of_the_fill(term: str, amounts: dict[str, list[float]], terms: dict[str, TermScale]) -> list[float]:
    """Where a number is missing the rule takes its mean, which is not quite the round origin."""
    number = term.removesuffix(f"={MISSING_LABEL}")
    if number == term or number not in terms or terms[number].indicator:
        return [0.0 for _ in amounts[term]]
    _, origin = _step_and_origin(terms[number])
    return [((terms[number].mean or 0.0) - origin) * each for each in amounts[number]]


def _plus(first: list[float], second: list[float]) -> list[float]:
    return [one + other for one, other in zip(first, second, strict=True)]


def _signed(points: float) -> str:
    return f"{points:+,.1f}" if abs(points) >= 0.05 else f"{points:+.1g}" if points else "0"
