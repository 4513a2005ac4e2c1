"""The groups that were found never to get an arm. Nothing in the data speaks for that arm there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.branching.positivity import NeverGiven
from earl_spark.core.policy.branching.questions import BranchSum, branch_scores, renumbered_branch
from earl_spark.data.features import Codes, Feature, term_spans

BARRED_ABOVE = 0.5
"""An arm is barred where its sum in `OneSidedGroups.by_arm` is above this."""


@dataclass(frozen=True)
class OneSidedGroups:
    """The `groups` ask about the terms of the `features`, in the user's own units, and bar one of so many `arms`."""

    features: tuple[Feature, ...]
    groups: tuple[NeverGiven, ...]
    arms: int

    @staticmethod
    def of(features: Sequence[Feature], groups: Sequence[NeverGiven], arms: int) -> OneSidedGroups:
        """It keeps only the features, and of a list only the codes, that the groups ask about."""
        asked = {term for group in groups for question, _ in group.branch for term in question.all_terms}
        kept: list[Feature] = []
        terms = [0]
        for feature, span in term_spans(features):
            if used := sorted(asked.intersection(span)):
                kept.append(
                    feature.among([span.index(term) for term in used]) if isinstance(feature, Codes) else feature
                )
                terms += used if isinstance(feature, Codes) else span
        new_term = {term: position for position, term in enumerate(terms)}
        renumbered = tuple(NeverGiven(group.arm, renumbered_branch(group.branch, new_term)) for group in groups)
        return OneSidedGroups(tuple(kept), renumbered, arms)

    @property
    def by_arm(self) -> dict[int, BranchSum]:
        """For each arm that some group lacks. Of two arms a row must keep one, so its first group decides."""
        sums: dict[int, BranchSum] = {group.arm: {} for group in self.groups}
        for rank, group in enumerate(self.groups):
            for arm, amounts in sums.items():
                if self.arms == 2:
                    # Each group outweighs all the later ones together.
                    amounts[group.branch] = 2.0 ** (len(self.groups) - 1 - rank) * (1 if arm == group.arm else -1)
                elif arm == group.arm:
                    amounts[group.branch] = 1.0
        return sums

    def barred(self, terms: Design) -> Array:
        """(n, K), from the `terms` of the features."""
        by_arm = self.by_arm
        barred = np.zeros((len(terms), self.arms), bool, order="F")
        barred[:, list(by_arm)] = branch_scores(list(by_arm.values()), terms, None).T > BARRED_ABOVE
        return barred
