"""The decision function of a rule for several arms: a function of one form for each, of which the highest decides."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, Self

import numpy as np

from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.policy.branching.search import leaves
from earl_spark.core.policy.importance import Swaps
from earl_spark.rules.expression import Expression
from earl_spark.rules.forms.base import DecisionFunction, Description, scores_of_all
from earl_spark.rules.words import Vocabulary


@dataclass(frozen=True)
class ByArm(DecisionFunction):
    """Its scores are (K, n). The trees of a tree rule all have the same questions."""

    functions: tuple[DecisionFunction, ...]

    @property
    def form(self) -> str:  # type: ignore[override]
        return self.functions[0].form

    @property
    def parts(self) -> tuple[DecisionFunction, ...]:
        return self.functions

    def scores(self, x: Design) -> Array:
        return scores_of_all(self.functions, x)

    @classmethod
    def scores_together(cls, functions: Sequence[Self], x: Design) -> Array:
        scores = scores_of_all([part for function in functions for part in function.parts], x)
        return scores.reshape(len(functions), len(functions[0].parts), len(x))

    def expression(self) -> Expression:
        raise TypeError("Each of its parts has an expression of its own.")

    def describe(self, vocabulary: Vocabulary) -> Description:
        by_arm = [function.describe(vocabulary) for function in self.functions]
        if by_arm[0].coefficients is not None:
            return Description(by_arm=by_arm)
        if by_arm[0].tree is not None:
            return Description(in_words=_leaves_in_words(by_arm, vocabulary), by_arm=by_arm)
        words = [description.in_words or [""] for description in by_arm]
        # What all the arms end with, such as their one risk score, is said once.
        from_the_end = zip(*(of_arm[:0:-1] for of_arm in words), strict=False)
        shared = len(list(takewhile(lambda sentences: len(set(sentences)) == 1, from_the_end)))
        sentences = []
        for name, (opening, *rest) in zip(vocabulary.arms, words, strict=True):
            sentences += [f"For {name}: {opening}", *rest[: len(rest) - shared]]
        return Description(in_words=[*sentences, *words[0][len(words[0]) - shared :]], by_arm=by_arm)

    def in_own_units(self, scaling: Scaling) -> Self:
        return self.mapped(lambda function: function.in_own_units(scaling))

    def rescaled(self, slope: float, offset: float) -> Self:
        return self.mapped(lambda function: function.rescaled(slope, offset))

    def mapped(self, change: Callable[[DecisionFunction], DecisionFunction]) -> Self:
        return replace(self, functions=tuple(map(change, self.functions)))

    def swings(self, swaps: Swaps) -> Array:
        return np.sum([function.swings(swaps) for function in self.functions], axis=0)

    @property
    def flat_score(self) -> float | None:
        scores = [score for function in self.functions if (score := function.flat_score) is not None]
        return max(scores) if len(scores) == len(self.functions) else None

    @property
    def size(self) -> int:
        # SQL has each score twice: to find the highest, and to find whose that is.
        return 2 * sum(function.size for function in self.functions)

    def to_json(self) -> dict[str, object]:
        return {"by_arm": [function.to_json() for function in self.functions]}

    @classmethod
    def from_json(cls, content: Mapping[str, Any], width: int) -> Self:
        raise TypeError("Its parts are read by their own form.")


def _leaves_in_words(by_arm: list[Description], vocabulary: Vocabulary) -> list[str]:
    scores = [dict(leaves(description.tree)) for description in by_arm if description.tree is not None]
    sentences = []
    for branch in scores[0]:
        ranking = np.argsort([-of_arm[branch].score for of_arm in scores], kind="stable")
        best, *others = (vocabulary.arms[arm] for arm in ranking)
        sentences.append(f"Give {best} {vocabulary.branch(branch) or 'to everyone'}. Next best: {', '.join(others)}.")
    return sentences
