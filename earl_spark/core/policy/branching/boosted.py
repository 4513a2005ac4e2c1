"""A boosted rule: the branches that clearly modify the effect, and boosted trees for the many that do so a little.

The branches aim at Δ where it is least noisy, and the trees at EARL's risk with all patients alike. Held-out rows
decide the number of rounds, and how much each of the two targets counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.branching.growing import Booster, Risk
from earl_spark.core.policy.branching.population import Population, Sheet
from earl_spark.core.policy.branching.questions import BranchSum, branch_scores, weighted_sum
from earl_spark.core.policy.branching.selection import Selector
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.folds import Split, TuningFolds, training_sets
from earl_spark.core.policy.trials import Trial, TrialSums
from earl_spark.core.solvers.losses import SmoothLoss

MOST_SAMPLED = 25_000
_MOST_LIMITS = 128
_CHECKPOINTS = (6, 12, 24, 48, 80, 120)
# The trees are let in if, beside the branches, they are this many standard errors from adding nothing.
_CLEAR = 2.0
# Otherwise, trees of this many rounds break ties. Their weight is this share of mean |Δ|.
_TIE_ROUNDS, _TIE_WEIGHT = 24, 1e-4


@dataclass(frozen=True)
class BoostedSpec:
    """`shift` is added to both costs, in units of mean |Δ|. A cap needs a score that `breaks_ties`."""

    folds: TuningFolds
    loss: SmoothLoss
    shift: float
    breaks_ties: bool = False


@dataclass(frozen=True)
class _Branches:
    """A split's rule, and by each of its inner training sets, the one that stands in for it."""

    rule: BranchSum
    inner: dict[int, BranchSum]


@dataclass(frozen=True)
class _Trees:
    amounts: BranchSum
    scores: Array


def learn_boosted(
    population: Population, spec: BoostedSpec, held_out_folds: Sequence[int]
) -> dict[int, Fit[BranchSum]]:
    """By held-out fold."""
    sample = population.soft_sheet(_MOST_LIMITS)
    sets, splits = training_sets(spec.folds, held_out_folds)
    select = _averaged_branches if population.all_rows is None else _branches_of_all_rows
    branches = select(Selector(population, sample), sets, splits)
    forest = _Forest(population, sample, spec, sets)
    return {
        split.held_out_fold: replace(
            _combined(population, forest, split, of_split, spec.breaks_ties), unasked=sample.questionnaire.unasked
        )
        for split, of_split in zip(splits, branches, strict=True)
    }


def _averaged_branches(selector: Selector, sets: Array, splits: list[Split]) -> list[_Branches]:
    """Selection is a little unsteady, so a rule is the mean of its own and of those of its inner training sets."""
    amounts = [selection.amounts for selection in selector.on_sample(sets)]
    averaged = []
    for split in splits:
        members = [split.outer, *split.inner]
        mean = weighted_sum([(1 / len(members), amounts[index]) for index in members])
        averaged.append(_Branches(mean, inner={index: amounts[index] for index in split.inner}))
    return averaged


def _branches_of_all_rows(selector: Selector, sets: Array, splits: list[Split]) -> list[_Branches]:
    """Passes are dear, so the inner training sets only refit the amounts."""
    selections = selector.on_all_rows(selector.on_sample(sets[[split.outer for split in splits]]))
    return [
        _Branches(selection.amounts, inner={index: selection.refitted(sets[index]) for index in split.inner})
        for split, selection in zip(splits, selections, strict=True)
    ]


class _Forest:
    """The boosted trees of each training set, grown only as far as they are asked for."""

    def __init__(self, population: Population, sample: Sheet, spec: BoostedSpec, sets: Array) -> None:
        rows = sample.rows
        self.unit = np.abs(rows.benefit).sum() / rows.sample_weight.sum() or 1.0
        shift = spec.shift * rows.sample_weight
        self.risk = Risk(spec.loss, rows.u / self.unit + shift, rows.v / self.unit + shift)
        self.is_training = sets[:, rows.tuning_fold]
        self._boosters = [Booster(population, sample, self.risk, marks) for marks in self.is_training]
        self._grown: dict[tuple[int, int], _Trees] = {}

    def trees(self, training_set: int, rounds: int) -> _Trees:
        booster = self._boosters[training_set]
        for checkpoint in _CHECKPOINTS:
            if booster.rounds < checkpoint <= rounds:
                booster.grow_to(checkpoint)
                self._grown[training_set, checkpoint] = _Trees(dict(booster.amounts), booster.scores.copy())
        return self._grown[training_set, rounds]

    def held_out(self, split: Split, scores_by_set: dict[int, Array]) -> Array:
        """(n,): each of the split's rows, scored by the inner training set that left it out."""
        scores = np.zeros(self.is_training.shape[1])
        for index, of_set in scores_by_set.items():
            scores += of_set * (self.is_training[split.outer] & ~self.is_training[index])
        return scores

    def held_out_scores(self, split: Split, rounds: int) -> Array:
        return self.held_out(split, {index: self.trees(index, rounds).scores for index in split.inner})

    def best_rounds(self, split: Split) -> int:
        """The last checkpoint before the held-out risk rises."""
        best, least_risk = _CHECKPOINTS[0], np.inf
        for rounds in _CHECKPOINTS:
            risk = self.risk.value(self.held_out_scores(split, rounds), self.is_training[split.outer])
            if risk >= least_risk:
                break
            best, least_risk = rounds, risk
        return best


def _combined(
    population: Population, forest: _Forest, split: Split, branches: _Branches, breaks_ties: bool
) -> Fit[BranchSum]:
    rows, scaling = population.sample, population.asking.scaling
    rounds = forest.best_rounds(split)
    inner_scores = branch_scores(list(branches.inner.values()), rows.x, scaling)
    by_branches = forest.held_out(split, dict(zip(branches.inner, inner_scores, strict=True)))
    held_out = np.stack([by_branches, forest.held_out_scores(split, rounds)])
    weights = _weights(Trial(TrialSums.over(held_out, rows, forest.is_training[split.outer])))
    if weights is None and breaks_ties:
        weights, rounds = (0.0, 1.0, _TIE_WEIGHT * forest.unit), _TIE_ROUNDS

    def blend(selected: BranchSum, training_set: int) -> BranchSum:
        if weights is None:
            return selected
        intercept, of_branches, of_trees = weights
        trees = forest.trees(training_set, rounds).amounts
        return weighted_sum([(intercept, {(): 1.0}), (of_branches, selected), (of_trees, trees)])

    blended = {index: blend(selected, index) for index, selected in branches.inner.items()}
    blended[split.outer] = blend(branches.rule, split.outer)
    rehearsals = tuple(blended[index] for index in split.set_without_fold)
    return Fit(blended[split.outer], rehearsals=rehearsals, rounds=0 if weights is None else rounds)


def _weights(trial: Trial) -> tuple[float, float, float] | None:
    """An intercept, and the weights of the branches and the trees. None if the trees add nothing clear."""
    both = trial.regression([0, 1])
    _, of_branches, _ = both.coef
    if of_branches > 0:
        return tuple(both.coef.tolist()) if both.z[2] > _CLEAR else None
    alone = trial.regression([1])
    intercept, of_trees = alone.coef.tolist()
    return (intercept, 0.0, of_trees) if alone.z[1] > _CLEAR else None
