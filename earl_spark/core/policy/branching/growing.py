"""Gradient boosting on EARL's risk, mean[u·φ(f) + v·φ(−f)], with small trees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.branching.population import Population, Sheet
from earl_spark.core.policy.branching.questions import Branch, BranchSum
from earl_spark.core.solvers.losses import SmoothLoss

_DEPTH = 3
_LEARNING_RATE = 0.15
# A leaf is shrunk as if by this many rows without a slope.
_IDLE_ROWS = 30


@dataclass(frozen=True)
class Risk:
    """The costs `u` and `v` are (n,)."""

    loss: SmoothLoss
    u: Array
    v: Array

    def value(self, scores: Array, counted: Array) -> float:
        return float(self.loss.terms(scores[None], self.u * counted, self.v * counted, False).value[0])


@dataclass(frozen=True)
class _Node:
    """`totals` (2,) are the pull of its rows toward a higher score, and their stiffness. `by_question` (Q, 2) is the
    same for those that answer yes, unless the node is a leaf."""

    branch: Branch
    is_in: Array
    totals: Array
    by_question: Array | None


class Booster:
    """Grows trees on the rows that `is_training` marks. `amounts` is their sum, and `scores` is it on all the rows.

    A step uses the loss's curvature at 0 for every row, so one that the trees already fit gains no weight by that.
    """

    def __init__(self, population: Population, sample: Sheet, risk: Risk, is_training: Array) -> None:
        self._population = population
        self._sample = sample
        self._loss = risk.loss
        self._u, self._v = risk.u * is_training, risk.v * is_training
        self._stiffness = (self._u + self._v) * risk.loss.curvature_at_zero
        per_row = self._stiffness.sum() / max(np.count_nonzero(is_training), 1) + 1e-300
        self._ridge = _IDLE_ROWS * per_row
        self._least_stiffness = population.fewest * per_row
        self._is_sharp = ~sample.questionnaire.is_soft
        self._root_stiffness = sample.sums(self._stiffness[None])
        self.amounts: BranchSum = {(): 0.0}
        self.scores = np.zeros(len(is_training))
        self.rounds = 0

    def grow_to(self, rounds: int) -> None:
        while self.rounds < rounds:
            pull = -self._loss.terms(self.scores[None], self._u, self._v, False).slope[0]
            forces = np.stack([pull, self._stiffness])
            by_question = np.hstack([self._sample.sums(pull[None]), self._root_stiffness])
            root = _Node((), np.ones(len(pull), bool), forces.sum(axis=1), by_question)
            self.amounts[()] += self._grow(root, forces)
            self.rounds += 1

    def _grow(self, node: _Node, forces: Array) -> float:
        """Returns the step of the leaf that is reached by answering no from here on. Others are kept as differences."""
        index = self._best_question(node)
        if index is None:
            step = float(_LEARNING_RATE * node.totals[0] / (node.totals[1] + self._ridge))
            self.scores += step * node.is_in
            return step
        assert node.by_question is not None
        question = self._sample.questionnaire.questions[index]
        says_yes = node.is_in & self._sample.answers.to(question)
        if_yes = if_no = None
        if len(node.branch) + 1 < _DEPTH:
            if_yes = self._sample.sums(forces * says_yes)
            if_no = node.by_question - if_yes
        yes = _Node((*node.branch, (question, True)), says_yes, node.by_question[index], if_yes)
        no = _Node((*node.branch, (question, False)), node.is_in & ~says_yes, node.totals - yes.totals, if_no)
        step_if_no = self._grow(no, forces)
        difference = self._grow(yes, forces) - step_if_no
        self.amounts[yes.branch] = self.amounts.get(yes.branch, 0.0) + difference
        return step_if_no

    def _best_question(self, node: _Node) -> int | None:
        if node.by_question is None or not len(node.by_question):
            return None
        pull, stiffness = node.by_question.T
        other_pull, other_stiffness = node.totals[0] - pull, node.totals[1] - stiffness
        gains = pull**2 / (stiffness + self._ridge) + other_pull**2 / (other_stiffness + self._ridge)
        gains *= self._is_sharp & (np.minimum(stiffness, other_stiffness) >= self._least_stiffness)
        # In single precision, so that the order of the rows cannot decide between two equally good questions.
        best = int(gains.astype(np.float32).argmax())
        branch = (*node.branch, (self._sample.questionnaire.questions[best], True))
        is_a_gain = gains[best] > node.totals[0] ** 2 / (node.totals[1] + self._ridge)
        return best if is_a_gain and self._population.splits_fairly(self._sample.answers, branch) else None
