"""The terms of a risk score: flags, and for each number a line and its bends, all as sums of a rule's questions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.nuisance.basis import Family
from earl_spark.core.nuisance.screening import screen
from earl_spark.core.policy.branching.population import Population
from earl_spark.core.policy.branching.questions import Answers, BranchSum, Question

# Of a wide design, only the columns that follow the outcome most closely, and those that follow the cost.
_MOST_COLUMNS, _MOST_COLUMNS_OF_COST, _MOST_BENT = 150, 10, 12
# A number's score may bend at the round values nearest to these quantiles.
_KNOT_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.97])
_LIMITS = 64
# A number is skewed if its knots correlate less than this with their normal scores. Its line then follows those.
_CLOSE = 0.95
# In standard deviations a rare flag is huge, and its prior would then expect a huge effect of it.
_LEAST_DEVIATION = 0.4


@dataclass(frozen=True)
class RiskTerms:
    """Term j is `mixing[j]` times 1 and the answers to the `questions`. The first is the intercept.

    The others are centered, have a deviation of at most 1, and each have a `family`.
    """

    questions: list[Question]
    mixing: Array
    families: Array
    scaling: Scaling

    def values(self, x: Design) -> Design:
        answers = Answers(x, self.scaling)
        return Design((self.mixing @ answers.reaches([(), *(((each, True),) for each in self.questions)])).T)

    def as_branches(self, coef: Array) -> BranchSum:
        """Σ coef × term. Neighbouring stretches of a number with the same slope become one."""
        start, *amounts = (coef @ self.mixing).tolist()
        parts: list[tuple[Question, float]] = []
        for question, amount in zip(self.questions, amounts, strict=True):
            if parts and _goes_straight_on(*parts[-1], question, amount):
                before, amount_before = parts.pop()
                question, amount = Question(before.terms, before.limit, question.top), amount_before + amount
            parts.append((question, amount))
        return {(): start} | {((question, True),): amount for question, amount in parts if amount}


def _goes_straight_on(first: Question, first_amount: float, second: Question, second_amount: float) -> bool:
    if first.terms != second.terms or first.top is None or second.top is None:
        return False
    slopes = first_amount / (first.top - first.limit), second_amount / (second.top - second.limit)
    return bool(np.isclose(*slopes, rtol=1e-6, atol=0))


@dataclass(frozen=True)
class _Block:
    """Some terms (terms, questions), on `questions` that no other block has."""

    questions: list[Question]
    mixing: Array
    families: list[Family]


def choose_terms(population: Population, outcome: Array, costs: list[Array]) -> RiskTerms:
    """The `outcome` and the `costs` of each arm are the sample's."""
    x, scaling = population.sample.x, population.asking.scaling
    ranked = scaling.term[screen(x, outcome).ranked[:_MOST_COLUMNS]].tolist()
    for cost in costs:
        if np.ptp(cost):
            ranked = [*scaling.term[screen(x, cost).ranked[:_MOST_COLUMNS_OF_COST]].tolist(), *ranked]
    blocks = list(_blocks(population, list(dict.fromkeys(ranked))))
    questions = [question for block in blocks for question in block.questions]
    mixing = block_diag(np.ones((1, 1)), *(block.mixing for block in blocks))
    families = np.array([Family.INTERCEPT, *(family for block in blocks for family in block.families)])
    values = RiskTerms(questions, mixing, families, scaling).values(x).dense[:, 1:]
    mixing[1:, 0] = -values.mean(axis=0)
    mixing[1:] /= np.maximum(values.std(axis=0), _LEAST_DEVIATION)[:, None]
    return RiskTerms(questions, mixing, families, scaling)


def _blocks(population: Population, ranked_terms: list[int]) -> Iterator[_Block]:
    """In the order of the covariates. The binner sees to it that no limit rests on a few patients."""
    binner = population.binner(_LIMITS, soft=True)
    wanted = set(ranked_terms)
    all_bins = [binner.bins(each) for each in population.asking.covariates if not wanted.isdisjoint(each.terms)]
    numbers = {bins.number for bins in all_bins if len(bins.limits) > 1}
    bent = [term for term in ranked_terms if term in numbers][:_MOST_BENT]
    for bins in all_bins:
        lines = [question for question in bins.questions if question.top is not None]
        if lines and bins.number is not None:
            yield _number_block(lines[0], np.array(bins.limits), binner.rows.values(bins.number), bins.number in bent)
        elif bins.limits and bins.number is not None:
            yield _flag_block(Question((bins.number,), bins.limits[0]))
        singles = [each for each in bins.questions if len(each.terms) == 1 and each.terms[0] in bins.indicators]
        yield from (_flag_block(each) for each in dict.fromkeys(singles) if each.terms[0] in wanted)


def _flag_block(question: Question) -> _Block:
    return _Block([question], np.ones((1, 1)), [Family.LINE])


def _number_block(span: Question, limits: Array, values: Array, may_bend: bool) -> _Block:
    """A term is given by its heights at the knots, and is straight between them."""
    assert span.top is not None
    ordered = np.sort(values)
    inner = limits[(limits > span.limit) & (limits < span.top)]
    nearest = np.abs(np.searchsorted(ordered, inner) / len(ordered) - _KNOT_SHARES[:, None])
    knots = np.unique([span.limit, *(inner[nearest.argmin(axis=1)] if len(inner) else ()), span.top])
    # The values were lowered a little against rounding, so ties lie just under their knot.
    just_under = knots - 1e-6 * (span.top - span.limit)
    shares = (np.searchsorted(ordered, just_under) + np.searchsorted(ordered, knots)) / (2 * len(ordered))
    normal_scores = ndtri(np.clip(shares, 1e-3, 1 - 1e-3))
    is_skewed = np.ptp(normal_scores) > 0 and np.corrcoef(knots, normal_scores)[0, 1] < _CLOSE
    line = normal_scores if is_skewed else knots
    at_rows = np.interp(ordered, knots, line)
    line, at_rows = ((each - at_rows.mean()) / (at_rows.std() or 1) for each in (line, at_rows))
    heights = [line]
    for kink in line[1:-1] if may_bend else ():
        # Less its own line, so that the line's coefficient does not depend on which bends are kept.
        bend = np.maximum(at_rows - kink, 0)
        slope = np.mean(bend * at_rows)
        heights.append((np.maximum(line - kink, 0) - slope * line) / (np.std(bend - slope * at_rows) + 1e-9))
    stretches = [Question(span.terms, low, top) for low, top in pairwise(knots.tolist())]
    return _Block(stretches, np.diff(heights, axis=1), [Family.LINE, *(Family.SPLINE for _ in heights[1:])])
