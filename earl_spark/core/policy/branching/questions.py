"""A question about one covariate, and the branches that questions make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import strides
from earl_spark.core.design import Array, Design, Scaling

# A value that is recovered from a standardized column is lowered by this many deviations, and by this share of the
# mean. Rounding then cannot lift an age of 65 over a limit of 65.
_SLACK, _SLACK_OF_MEAN = 1e-9, 1e-15
# Branches are scored in tiles of this many rows and branches, which keeps the memory flat.
_TILE_ROWS, _TILE_BRANCHES = 8192, 128
INDICATOR_LIMIT = 0.5


@dataclass(frozen=True)
class Question:
    """Is the sum of these `terms` above `limit`? They are one number, or the indicators of some labels.

    With a `top`, the answer is soft: it rises in a line from 0 at the limit to 1 at the top. Where the indicator
    `missing_term` is set, the answer is `if_missing`. All is in the user's own units.
    """

    terms: tuple[int, ...]
    limit: float
    top: float | None = None
    missing_term: int | None = None
    if_missing: bool = False

    @property
    def all_terms(self) -> tuple[int, ...]:
        return self.terms if self.missing_term is None else (*self.terms, self.missing_term)

    def renumbered(self, new_term: Mapping[int, int]) -> Question:
        missing_term = None if self.missing_term is None else new_term[self.missing_term]
        return replace(self, terms=tuple(new_term[term] for term in self.terms), missing_term=missing_term)


Branch = tuple[tuple[Question, bool], ...]
"""Questions, each with the answer that leads on. Every row reaches the empty branch."""

BranchSum = dict[Branch, float]
"""A score: the sum of the amounts of the branches that a row reaches."""


def renumbered_branch(branch: Branch, new_term: Mapping[int, int]) -> Branch:
    return tuple((question.renumbered(new_term), is_yes) for question, is_yes in branch)


class Answers:
    """Asks questions of some rows. With a `scaling`, `x` is the standardized design, and else the terms themselves."""

    def __init__(self, x: Design, scaling: Scaling | None) -> None:
        self._x = x
        self._scaling = scaling
        self._answers: dict[Question, Array] = {}

    def __len__(self) -> int:
        return len(self._x)

    def values(self, term: int) -> Array:
        """(n,), in the user's own units."""
        if self._scaling is None:
            return self._column(term)
        center, scale = self._scaling.center[term], self._scaling.scale[term]
        lowered_center = center - _SLACK * scale - _SLACK_OF_MEAN * abs(center)
        return self._column(self._column_of_term[term]) * scale + lowered_center

    def to(self, question: Question) -> Array:
        """(n,): true or false, or for a soft question from 0 to 1."""
        if question not in self._answers:
            self._answers[question] = self._ask(question)
        return self._answers[question]

    def reach(self, branch: Branch) -> Array:
        """(n,): whether each row follows the branch, or how far it does."""
        reached = np.ones(len(self), bool)
        for question, is_yes in branch:
            answer = self.to(question)
            if not is_yes:
                answer = ~answer if question.top is None else 1 - answer
            reached = reached * answer
        return reached

    def reaches(self, branches: Sequence[Branch]) -> Array:
        """(branches, n)."""
        return np.array([self.reach(branch) for branch in branches], float)

    def _ask(self, question: Question) -> Array:
        first, *others = (self.values(term) for term in question.terms)
        value = sum(others, start=first)
        if question.top is not None:
            return np.clip((value - question.limit) / (question.top - question.limit), 0, 1)
        if question.missing_term is None:
            return value > question.limit
        is_missing = self.values(question.missing_term) > INDICATOR_LIMIT
        return np.where(is_missing, question.if_missing, value > question.limit)

    def _column(self, index: int) -> Array:
        if index < self._x.dense_width:
            return self._x.dense[:, index]
        sparse, position = self._sparse_columns, index - self._x.dense_width
        entries = slice(sparse.indptr[position], sparse.indptr[position + 1])
        column = np.zeros(len(self))
        column[sparse.indices[entries]] = sparse.data[entries]
        return column

    @cached_property
    def _sparse_columns(self) -> sp.csc_matrix:
        return sp.csc_matrix(self._x.sparse)

    @cached_property
    def _column_of_term(self) -> Array:
        assert self._scaling is not None
        return self._scaling.column_of_term


def branch_scores(sums: Sequence[BranchSum], x: Design, scaling: Scaling | None) -> Array:
    """(m, n). A branch that several of the sums have is followed once."""
    branches = list(dict.fromkeys(branch for amounts in sums for branch in amounts))
    index_of = {branch: index for index, branch in enumerate(branches)}
    table = np.zeros((len(sums), len(branches)))
    for row, amounts in zip(table, sums, strict=True):
        row[[index_of[branch] for branch in amounts]] = list(amounts.values())
    scores = np.zeros((len(sums), len(x)))
    for rows in strides(len(x), _TILE_ROWS):
        answers = Answers(x[rows], scaling)
        for part in strides(len(branches), _TILE_BRANCHES):
            scores[:, rows] += table[:, part] @ answers.reaches(branches[part])
    return scores


def weighted_sum(parts: Sequence[tuple[float, BranchSum]]) -> BranchSum:
    """Σ weight × sum. A part with no weight adds no branch."""
    total: BranchSum = {(): 0.0}
    for weight, amounts in parts:
        if weight:
            for branch, amount in amounts.items():
                total[branch] = total.get(branch, 0.0) + float(weight * amount)
    return total
