"""Finds the groups in which an arm is never given, as under a contraindication (after Danelian et al. 2023).

A group is a branch of up to three questions. It must lie beyond a cliff: along each of its questions, the patients just
outside get the arm far more often. Where the chance only fades, a group without the arm is luck, and has no border that
a clinician would know.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import renumbered
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.questionnaire import Questionnaire
from earl_spark.core.policy.branching.questions import Answers, Branch

_DEPTH, _BEAM, _MOST_GROUPS = 3, 5, 20
# Records have slips. A group may get the arm this often, if that is also this share of its neighbours' chance.
_MOST_SLIPS, _CLIFF = 0.02, 1 / 20
SLIPS = 0.01
"""About how often a group gets the arm that it lacks. The search takes that as a share of the chance outside."""
# The log likelihood ratio that a group of one question needs, and what each further question adds to that.
_EVIDENCE, _EVIDENCE_OF_FURTHER_QUESTION = 12.0, 4.0
# A question that parts off fewer patients who got the arm only carves out a few slips.
_FEWEST_NEIGHBOURS, _FEWEST_GIVEN = 50, 10


@dataclass(frozen=True)
class NeverGiven:
    """Those who follow the `branch` never get the `arm`, but for slips."""

    arm: int
    branch: Branch


def design_effect(arm: Array, patient: Array) -> float:
    """How many rows tell as much of who gets which arm as one independent row would. It is at least 1."""
    indices = renumbered(patient)
    residuals = [(arm == each) - np.mean(arm == each) for each in np.unique(arm)]
    within = sum(np.sum(np.bincount(indices, residual) ** 2) for residual in residuals)
    return max(float(within / (np.sum(np.square(residuals)) + 1e-300)), 1.0)


class PositivitySearch:
    """Among rows with these `answers`, which got an `arm` (n,). Each counts as this `weight`, and a group needs the
    `fewest` distinct ids in `patient` (n,)."""

    def __init__(
        self, answers: Answers, questionnaire: Questionnaire, arm: Array, patient: Array, weight: float, fewest: int
    ) -> None:
        self._answers, self._questionnaire = answers, questionnaire
        self._tally = questionnaire.tally(questionnaire.bins_of(answers))
        self._arm, self._patient, self._weight, self._fewest = arm, patient, weight, fewest

    def groups(self, allowed: Array) -> tuple[list[NeverGiven], Array]:
        """The clearest first, and the arms (n, K) that they leave of those that are `allowed`."""
        groups: list[NeverGiven] = []
        allowed = allowed.copy()
        while len(groups) < _MOST_GROUPS and self._questionnaire.questions:
            is_open = allowed & (allowed.sum(axis=1) > 1)[:, None]
            rated = [each for arm, among in enumerate(is_open.T) for each in self._groups_without(arm, among)]
            if not rated:
                break
            _, group = max(rated, key=lambda each: each[0])
            groups.append(group)
            allowed[:, group.arm] &= ~(is_open[:, group.arm] & self._answers.reach(group.branch))
        return groups, allowed

    def _groups_without(self, arm: int, among: Array) -> Iterator[tuple[float, NeverGiven]]:
        """Each with its evidence beyond what it needs. By a beam search, in the rows that `among` marks."""
        got = among & (self._arm == arm)
        if not 0 < got.sum() < among.sum():
            return
        stems: list[Branch] = [()]
        for _ in range(_DEPTH):
            grown = []
            for stem in stems:
                purest, *promising = self._extensions(stem, among, got)
                grown += promising
                evidence, branch = purest
                if evidence > _needed(branch):
                    branch = self._polished(branch, among, got)
                    if self._is_beyond_a_cliff(branch, among, got):
                        inside = among & self._answers.reach(branch)
                        evidence = float(self._evidence(inside.sum(), got[inside].sum(), got.sum() / among.sum()))
                        yield evidence - _needed(branch), NeverGiven(arm, branch)
            stems = list({frozenset(branch): branch for _, branch in sorted(grown, key=lambda each: -each[0])}.values())
            stems = stems[:_BEAM]

    def _extensions(self, stem: Branch, among: Array, got: Array) -> list[tuple[float, Branch]]:
        """The stem with one more answer. First the likeliest group, with its evidence. Then, of the few covariates by
        which the arm is most clearly rarer, each one's best answer, with its shortfall in standard errors."""
        on_stem = self._answers.reach(stem)
        amounts = np.stack([among & on_stem, got & on_stem]).astype(float)
        if_yes = self._questionnaire.sums(self._tally @ amounts.T)
        rows, given = np.stack([amounts.sum(axis=1) - if_yes, if_yes]).round().transpose(2, 0, 1)
        chance = got.sum() / among.sum()
        evidence = np.where(given <= _MOST_SLIPS * rows, self._evidence(rows, given, chance), 0)
        shortfall = (chance * rows - given) / np.sqrt(rows + 1)
        # An answer that leaves out nobody adds nothing.
        shortfall[rows == amounts[0].sum()] = -np.inf

        def extended(index: int) -> Branch:
            is_yes, question = divmod(index, len(if_yes))
            return (*stem, (self._questionnaire.questions[question], bool(is_yes)))

        by_covariate: dict[int, tuple[float, Branch]] = {}
        for index in np.argsort(-shortfall.ravel(), kind="stable").tolist():
            covariate = int(self._questionnaire.covariate_of[index % len(if_yes)])
            if covariate not in by_covariate:
                by_covariate[covariate] = float(shortfall.flat[index]), extended(index)
            if len(by_covariate) == _BEAM:
                break
        return [(float(evidence.max()), extended(int(evidence.argmax()))), *by_covariate.values()]

    def _polished(self, branch: Branch, among: Array, got: Array) -> Branch:
        """Each question in turn is chosen again, given the others."""
        for _ in range(len(branch) if len(branch) > 1 else 0):
            (_, branch), *_ = self._extensions(branch[1:], among, got)
        return branch

    def _is_beyond_a_cliff(self, branch: Branch, among: Array, got: Array) -> bool:
        inside = among & self._answers.reach(branch)
        rows, given = inside.sum(), got[inside].sum()
        if len(np.unique(self._patient[inside])) < self._fewest:
            return False
        for position, (question, _) in enumerate(branch):
            others = branch[:position] + branch[position + 1 :]
            outside = np.flatnonzero(among & ~inside & self._answers.reach(others))
            if got[outside].sum() < _FEWEST_GIVEN:
                return False
            # All those with another label or flag are equally near.
            distances = np.abs(sum(map(self._answers.values, question.terms)) - question.limit)[outside].round(6)
            nearest = min(max(rows, _FEWEST_NEIGHBOURS), len(outside)) - 1
            chance = got[outside[distances <= np.partition(distances, nearest)[nearest]]].mean()
            if given > _CLIFF * chance * rows or self._evidence(rows, given, chance) < _needed(branch):
                return False
        return True

    def _evidence(self, rows: Array, given: Array, chance: float) -> Array:
        """The log likelihood ratio that so many `rows`, of which `given` got the arm, lack the `chance` of others."""
        chance = min(chance, 0.99)
        return self._weight * (given * np.log(SLIPS) + (rows - given) * np.log((1 - SLIPS * chance) / (1 - chance)))


def _needed(branch: Branch) -> float:
    return _EVIDENCE + _EVIDENCE_OF_FURTHER_QUESTION * (len(branch) - 1)
