"""Finds the few patients whose Δ is so large that it would drown everyone else's, and gives them less emphasis.

The weight depends only on the covariates, so the best rule stays the best, also for them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.policy.branching.bins import Binner, Covariate
from earl_spark.core.policy.branching.questionnaire import Questionnaire
from earl_spark.core.policy.branching.questions import Answers, Branch

# A group has at most this share of the rows, and at least this share of the squares of Δ.
_MOST_ROWS, _LEAST_SQUARES = 0.02, 1 / 3
# With its weight, it adds this share to the noise of the others.
_NOISE_LEFT = 0.1
_MOST_GROUPS, _LIMITS, _FEWEST_ROWS = 5, 128, 2


@dataclass(frozen=True)
class NoisyGroups:
    """The `weights` of some branches, which ask about a design with this `scaling`."""

    weights: dict[Branch, float]
    scaling: Scaling

    def emphasis(self, x: Design) -> Array:
        """(n,)."""
        answers = Answers(x, self.scaling)
        return np.min([np.where(answers.reach(branch), weight, 1.0) for branch, weight in self.weights.items()], axis=0)


def find_noisy_groups(
    x: Design, squares: Array, covariates: tuple[Covariate, ...], scaling: Scaling
) -> NoisyGroups | None:
    """`squares` (n,) are those of Δ in a sample."""
    room = int(_MOST_ROWS * len(squares))
    if room < _FEWEST_ROWS:
        return None
    # One outlier alone says nothing about its group.
    squares = np.minimum(squares, np.sort(squares)[-2])
    squares = squares / (squares.sum() or 1)
    if np.sort(squares)[-room:].sum() < _LEAST_SQUARES * squares.sum():
        return None
    answers = Answers(x.transposed_in_memory(), scaling)
    binner = Binner(answers, np.ones(len(squares)), _FEWEST_ROWS, _LIMITS, soft=False)
    questionnaire = Questionnaire.of([binner.bins(each) for each in covariates])
    tally = questionnaire.tally(questionnaire.bins_of(answers))
    noises: dict[Branch, float] = {}
    while questionnaire.questions and len(noises) < _MOST_GROUPS:
        amounts = np.stack([np.ones(len(squares)), squares])
        if_yes = questionnaire.sums(tally @ amounts.T)
        rows, in_group = np.stack([amounts.sum(axis=1) - if_yes, if_yes]).transpose(2, 0, 1)
        is_noisy = (rows <= room) & (in_group > _LEAST_SQUARES * squares.sum())
        if not is_noisy.any():
            break
        # In single precision, so that the order of the rows cannot decide between two equally noisy groups.
        density = np.where(is_noisy, in_group**2 / np.maximum(rows, 1), 0).astype(np.float32)
        is_yes, question = divmod(int(density.argmax()), len(if_yes))
        branch = ((questionnaire.questions[question], bool(is_yes)),)
        noises[branch] = float(in_group[is_yes, question])
        squares = squares * ~answers.reach(branch)
    if not noises or not squares.any():
        return None
    weights = {branch: min(np.sqrt(_NOISE_LEFT * squares.sum() / noise), 1.0) for branch, noise in noises.items()}
    return NoisyGroups(weights, scaling)
