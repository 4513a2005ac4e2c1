"""What tree and boosted rules share: questions as JSON and as expressions, and a function that sums branches."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np
from pydantic import Field

from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.policy.branching.questions import INDICATOR_LIMIT, Answers, BranchSum, Question, branch_scores
from earl_spark.core.policy.contributions import Attribution
from earl_spark.core.policy.importance import Swaps
from earl_spark.rules.expression import Expression, Operator, Term, apply
from earl_spark.rules.forms.base import DecisionFunction, StoredPart


@dataclass(frozen=True)
class BranchingFunction(DecisionFunction):
    """Its questions are always in the user's own units. With a `scaling`, it asks them of the standardized design."""

    scaling: Scaling | None = field(default=None, kw_only=True, compare=False, repr=False)

    @property
    @abstractmethod
    def amounts(self) -> BranchSum: ...

    def scores(self, x: Design) -> Array:
        return self.scores_together([self], x)[0]

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        return branch_scores([function.amounts for function in functions], x, functions[0].scaling)

    def in_own_units(self, scaling: Scaling) -> Self:
        return replace(self, scaling=None)

    @property
    def used_terms(self) -> set[int]:
        return {term for branch in self.amounts for question, _ in branch for term in question.all_terms}

    def contributions(self, attribution: Attribution) -> Array:
        return attribution.of_branches(self.amounts)

    def swings(self, swaps: Swaps) -> Array:
        changes = self.changes(swaps)
        swings = np.zeros(swaps.count)
        swings[list(changes)] = [np.mean(change**2) for change in changes.values()]
        return swings

    def changes(self, swaps: Swaps) -> dict[int, Array]:
        """By covariate that it asks about, how each row's score (n,) changes with the swap."""
        rows, others = Answers(swaps.x, self.scaling), Answers(swaps.other, self.scaling)
        changes: dict[int, Array] = defaultdict(lambda: np.zeros(len(rows)))
        for branch, amount in self.amounts.items():
            covariates = [int(swaps.covariate_of_term[question.terms[0]]) for question, _ in branch]
            for covariate in set(covariates):
                swapped = tuple(step for step, about in zip(branch, covariates, strict=True) if about == covariate)
                kept = tuple(step for step in branch if step not in swapped)
                changes[covariate] += amount * rows.reach(kept) * (1.0 * others.reach(swapped) - rows.reach(swapped))
        return dict(changes)


def by_answer(question: Question, no: Expression | float, yes: Expression | float) -> Expression:
    """For a sharp question."""
    return apply(Operator.IF_AT_MOST, _value(question), question.limit, no, yes)


def soft_answer(question: Question, is_yes: bool) -> Expression:
    assert question.top is not None
    value = _value(question)
    above_limit = apply(Operator.DIFFERENCE, value, question.limit)
    below_top = apply(Operator.DIFFERENCE, question.top, value)
    between = apply(Operator.QUOTIENT, above_limit if is_yes else below_top, question.top - question.limit)
    return by_answer(question, float(not is_yes), apply(Operator.IF_AT_MOST, value, question.top, between, is_yes))


def _value(question: Question) -> Expression:
    """What is compared with the limit. A missing value stands on the side that the question gives it."""
    terms = [Term(term) for term in question.terms]
    value = terms[0] if len(terms) == 1 else apply(Operator.SUM, *terms)
    if question.missing_term is None:
        return value
    stand_in = question.limit + question.if_missing * max(1, abs(question.limit))
    return apply(Operator.IF_AT_MOST, Term(question.missing_term), INDICATOR_LIMIT, value, stand_in)


def question_json(question: Question) -> dict[str, object]:
    plainest = asdict(Question(terms=(), limit=np.nan))
    return {name: value for name, value in asdict(question).items() if value != plainest[name]}


class StoredQuestion(StoredPart):
    terms: tuple[int, ...] = Field(min_length=1)
    limit: float
    top: float | None = None
    missing_term: int | None = None
    if_missing: bool = False

    def question(self, width: int) -> Question:
        question = Question(self.terms, self.limit, self.top, self.missing_term, self.if_missing)
        if not all(0 < term < width for term in question.all_terms):
            raise ValueError("a question is about a term that the rule does not have")
        if self.top is not None and (self.top <= self.limit or self.missing_term is not None):
            raise ValueError("a soft question does not rise, or has a side for missing values")
        return question
