"""The decision function of a boosted rule."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from earl_spark.config.rule import BOOSTED
from earl_spark.core.policy.branching.questions import Branch, BranchSum, renumbered_branch, weighted_sum
from earl_spark.rules.expression import Constant, Expression, Operator, apply
from earl_spark.rules.forms.base import Description, StoredPart
from earl_spark.rules.forms.questions import (
    BranchingFunction,
    StoredQuestion,
    by_answer,
    question_json,
    soft_answer,
)
from earl_spark.rules.words import Vocabulary

_BRANCHES_IN_WORDS = 8
ROUNDED = "These amounts are rounded. Where they add up to about 0, only the rule's own score tells the treatment."


@dataclass(frozen=True)
class BoostedFunction(BranchingFunction):
    """The sum of the amounts of the `branches` that a row reaches."""

    form: ClassVar[str] = BOOSTED
    branches: BranchSum

    @property
    def amounts(self) -> BranchSum:
        return self.branches

    def expression(self) -> Expression:
        return apply(Operator.SUM, *(_expression(branch, amount) for branch, amount in self.branches.items()))

    def describe(self, vocabulary: Vocabulary) -> Description:
        start = self.branches.get((), 0.0)
        by_size = sorted(filter(None, self.branches), key=lambda branch: -abs(self.branches[branch]))
        if not by_size:
            return Description(in_words=[f"The score is {start:.3g} for everyone."])
        opening = f"The score is {start:.3g}, plus these:"
        if len(by_size) > _BRANCHES_IN_WORDS:
            opening = f"The score is {start:.3g}, plus {len(by_size):,} parts. These are the largest:"
        parts = [f"{self.branches[branch]:+.3g} {vocabulary.branch(branch)}" for branch in by_size[:_BRANCHES_IN_WORDS]]
        return Description(in_words=[opening, *parts, ROUNDED])

    def rescaled(self, slope: float, offset: float) -> Self:
        return replace(self, branches=weighted_sum([(slope, self.branches), (offset, {(): 1.0})]))

    def renumbered(self, new_term: Mapping[int, int]) -> Self:
        branches = {renumbered_branch(branch, new_term): amount for branch, amount in self.branches.items()}
        return replace(self, branches=branches)

    @property
    def size(self) -> int:
        return 1 + sum(len(question.all_terms) for branch in self.branches for question, _ in branch)

    def to_json(self) -> dict[str, object]:
        questions = dict.fromkeys(question for branch in self.branches for question, _ in branch)
        index_of = {question: index for index, question in enumerate(questions)}
        branches = [
            {"answers": [(index_of[question], is_yes) for question, is_yes in branch], "amount": amount}
            for branch, amount in self.branches.items()
        ]
        return {"questions": [question_json(question) for question in questions], "branches": branches}

    @classmethod
    def from_json(cls, content: Mapping[str, object], width: int) -> Self:
        stored = _StoredSum.model_validate_json(json.dumps(content))
        questions = {index: question.question(width) for index, question in enumerate(stored.questions)}
        branches = {
            tuple((questions[index], is_yes) for index, is_yes in branch.answers): branch.amount
            for branch in stored.branches
        }
        if not branches or len(branches) < len(stored.branches):
            raise ValueError("there is no branch, or one is there twice")
        return cls(branches)


def _expression(branch: Branch, amount: float) -> Expression:
    if not branch:
        return Constant(amount)
    (question, is_yes), further = branch[0], _expression(branch[1:], amount)
    if question.top is not None:
        return apply(Operator.PRODUCT, soft_answer(question, is_yes), further)
    return by_answer(question, 0, further) if is_yes else by_answer(question, further, 0)


class _StoredBranch(StoredPart):
    answers: list[tuple[int, bool]]
    amount: float


class _StoredSum(StoredPart):
    questions: list[StoredQuestion]
    branches: list[_StoredBranch]
