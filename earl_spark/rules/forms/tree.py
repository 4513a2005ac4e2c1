"""The decision function of a tree rule."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from earl_spark.config.rule import TREE
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.policy.branching.questions import BranchSum, Question
from earl_spark.core.policy.branching.search import Fork, Leaf, Tree, leaves
from earl_spark.rules.expression import Constant, Expression
from earl_spark.rules.forms.base import Description, StoredPart
from earl_spark.rules.forms.questions import (
    BranchingFunction,
    StoredQuestion,
    by_answer,
    question_json,
)
from earl_spark.rules.words import Vocabulary


@dataclass(frozen=True)
class TreeFunction(BranchingFunction):
    """A row's score is that of its leaf."""

    form: ClassVar[str] = TREE
    tree: Tree

    @property
    def amounts(self) -> BranchSum:
        return {branch: leaf.score for branch, leaf in leaves(self.tree)}

    def expression(self) -> Expression:
        return _expression(self.tree)

    def describe(self, vocabulary: Vocabulary) -> Description:
        sentences = []
        for branch, score in sorted(self.amounts.items(), key=lambda leaf: -leaf[1]):
            treatment = vocabulary.arms[TREATED if score >= 0 else CONTROL]
            sentences.append(f"Give {treatment} {vocabulary.branch(branch) or 'to everyone'}.")
        return Description(in_words=sentences, tree=self.tree)

    def rescaled(self, slope: float, offset: float) -> Self:
        return replace(self, tree=_changed(self.tree, lambda question: question, lambda score: slope * score + offset))

    def renumbered(self, new_term: Mapping[int, int]) -> Self:
        return replace(self, tree=_changed(self.tree, lambda question: question.renumbered(new_term), float))

    def to_json(self) -> dict[str, object]:
        return {"tree": _tree_json(self.tree)}

    @classmethod
    def from_json(cls, content: Mapping[str, object], width: int) -> Self:
        return cls(_StoredTree.model_validate_json(json.dumps(content)).tree.node(width))


def _expression(tree: Tree) -> Expression:
    if isinstance(tree, Leaf):
        return Constant(tree.score)
    return by_answer(tree.question, _expression(tree.no), _expression(tree.yes))


def _changed(tree: Tree, of_question: Callable[[Question], Question], of_score: Callable[[float], float]) -> Tree:
    if isinstance(tree, Leaf):
        return Leaf(of_score(tree.score))
    no, yes = (_changed(side, of_question, of_score) for side in (tree.no, tree.yes))
    return Fork(of_question(tree.question), no, yes)


def _tree_json(tree: Tree) -> dict[str, object]:
    if isinstance(tree, Leaf):
        return {"score": tree.score}
    return {"question": question_json(tree.question), "no": _tree_json(tree.no), "yes": _tree_json(tree.yes)}


class _StoredLeaf(StoredPart):
    score: float

    def node(self, width: int) -> Tree:
        return Leaf(self.score)


class _StoredFork(StoredPart):
    question: StoredQuestion
    no: _StoredLeaf | _StoredFork
    yes: _StoredLeaf | _StoredFork

    def node(self, width: int) -> Tree:
        if self.question.top is not None:
            raise ValueError("a tree has a soft question")
        return Fork(self.question.question(width), self.no.node(width), self.yes.node(width))


class _StoredTree(StoredPart):
    tree: _StoredLeaf | _StoredFork
