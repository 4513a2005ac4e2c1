"""A tree rule: one pass of two-way histograms, the search on those, and one pass for the leaves' scores.

Depth 3 takes a pass for each of a few promising first questions, and is exact below each of them. A rule for several
arms is one tree for each, all with the same questions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.bins import LEFT_OUT, Bins
from earl_spark.core.policy.branching.population import Population, Sheet
from earl_spark.core.policy.branching.questionnaire import Questionnaire
from earl_spark.core.policy.branching.questions import Branch
from earl_spark.core.policy.branching.search import (
    Fork,
    Found,
    Leaf,
    PairSums,
    Search,
    Tree,
    first_best,
    joined,
    leaves,
    shares_of,
)
from earl_spark.core.policy.fits import Fit
from earl_spark.core.policy.folds import TuningFolds, training_sets
from earl_spark.core.solvers.rows import ArmRows, CostRows

MOST_SAMPLED = 100_000
# The search holds several numbers for each pair of questions, for each fold. Bins are halved until they fit.
_MOST_QUESTIONS = 1500
_LIMIT_COUNTS = (128, 64, 32, 16, 8, 4)
_ROOTS_AT_DEPTH_3 = 4
# A split costs this many standard errors of ΣΔ in a quiet tree. In any tree it must gain more than rounding does.
_QUIET_PRICE, _LEAST_PRICE = 0.5, 1e-4
_LEAST_SCORE = 1e-12
# A histogram travels in strips of about this many rows, which different tasks can add up.
_STRIP_ROWS = 64
# In place of a tuning fold, it marks the histogram of the mass.
_MASS = -1


@dataclass(frozen=True)
class TreeSpec:
    """A `quiet` tree emphasizes overlap, and has no split that noise could explain. Another maximizes the AIPW value.

    Its fits have rehearsals only if it `rehearses`.
    """

    folds: TuningFolds
    depth: int
    quiet: bool
    rehearses: bool


@dataclass(frozen=True)
class _Histogram(Sums):
    """Of several arms, both have a first axis for them."""

    total: Array
    two_way: Array


@dataclass(frozen=True)
class _Tables:
    """All that a search needs of the rows on one branch."""

    search: Search
    benefit_by_fold: dict[int, PairSums]

    def benefit(self, trains: Array) -> PairSums:
        used = [sums for fold, sums in self.benefit_by_fold.items() if trains[fold]]
        like = next(iter(self.benefit_by_fold.values()))
        total = sum((sums.total for sums in used), start=np.zeros_like(like.total))
        return PairSums(total, sum((sums.pairs for sums in used), start=np.zeros_like(like.pairs)))

    def without(self, part: _Tables) -> _Tables:
        whole = self.search
        mass = None if whole.mass is None or part.search.mass is None else whole.mass - part.search.mass
        search = Search(whole.questions, whole.patients - part.search.patients, whole.fewest, mass)
        return _Tables(search, {fold: sums - part.benefit_by_fold[fold] for fold, sums in self.benefit_by_fold.items()})


def learn_tree(
    population: Population, spec: TreeSpec, held_out_folds: Sequence[int], max_share: float | None
) -> dict[int, Fit[list[Tree]]]:
    """By held-out fold, a tree for each score. Each tree treats at most `max_share` of all the population's rows."""
    sets, splits = training_sets(spec.folds, held_out_folds)
    wanted = range(len(sets)) if spec.rehearses else [split.outer for split in splits]
    questionnaire = _questionnaire(population, _affordable_bins(population))
    grower = _Grower(population, questionnaire, spec, max_share)
    trees = dict(zip(wanted, grower.trees(sets[wanted]), strict=True))
    return {
        split.held_out_fold: Fit(
            trees[split.outer],
            rehearsals=tuple(trees[index] for index in split.set_without_fold) if spec.rehearses else (),
            unasked=questionnaire.unasked,
        )
        for split in splits
    }


def _most_questions(population: Population) -> float:
    rows = population.sample
    return _MOST_QUESTIONS / np.sqrt(rows.arm_count) if isinstance(rows, ArmRows) else _MOST_QUESTIONS


def _affordable_bins(population: Population) -> list[Bins]:
    for most_limits in _LIMIT_COUNTS:
        binner = population.binner(most_limits, soft=False)
        all_bins = [binner.bins(covariate) for covariate in population.asking.covariates]
        if sum(len(bins.questions) for bins in all_bins) <= _most_questions(population):
            break
    return all_bins


def _questionnaire(population: Population, all_bins: list[Bins]) -> Questionnaire:
    """If there are still too many questions, the covariates that the fewest patients differ on are left out."""
    most_questions = _most_questions(population)
    if sum(len(bins.questions) for bins in all_bins) <= most_questions:
        return Questionnaire.of(all_bins)
    whole = Questionnaire.of(all_bins)
    says_yes = population.sheet(whole).sums(population.patients[None])[:, 0]
    evenness = np.zeros(len(whole.covariates))
    np.maximum.at(evenness, whole.covariate_of, np.minimum(says_yes, population.patients.sum() - says_yes).round())
    order = np.argsort(-evenness, kind="stable")
    is_too_many = np.cumsum([len(whole.covariates[index].questions) for index in order]) > most_questions
    left_out = np.flatnonzero([bool(bins.questions) for bins in all_bins])[order[is_too_many]]
    return Questionnaire.of([LEFT_OUT if index in left_out else bins for index, bins in enumerate(all_bins)])


class _Grower:
    def __init__(
        self, population: Population, questionnaire: Questionnaire, spec: TreeSpec, max_share: float | None
    ) -> None:
        self._population = population
        self._questionnaire = questionnaire
        self._sample = population.sheet(questionnaire)
        self._total = population.passes(questionnaire)
        self._spec = spec
        self._max_share = max_share

    def trees(self, sets: Array) -> list[list[Tree]]:
        """For each training set."""
        tables = self._tables(branch=())
        mass = tables.search.mass
        room = np.inf if mass is None or self._max_share is None else self._max_share * float(mass.total)
        prices = [self._price(trains) for trains in sets]
        best = [
            tables.search.best(tables.benefit(trains), self._spec.depth, price, room)
            for trains, price in zip(sets, prices, strict=True)
        ]
        if self._spec.depth > 2 and self._questionnaire.questions:
            deeper = self._deeper(tables, sets, prices, room)
            best = [first_best([shallow, *deeper[index]]) for index, shallow in enumerate(best)]
        trees = [each.tree for each in best]
        leaf_sums = self._total(partial(_leaf_sums, trees=trees, sets=sets, quiet=self._spec.quiet))
        return [_by_score(tree, leaf_sums[index]) for index, tree in enumerate(trees)]

    def _price(self, trains: Array) -> float:
        rows = self._sample.rows
        squares = _benefit(rows, self._spec.quiet) ** 2 @ trains[rows.tuning_fold]
        if isinstance(rows, ArmRows):
            # Those of the difference of two arms, on average.
            squares = 2 * squares.sum() / (rows.arm_count - 1)
        standard_error = np.sqrt(squares / self._population.sampled_share)
        return float(standard_error * (_QUIET_PRICE if self._spec.quiet else _LEAST_PRICE))

    def _tables(self, branch: Branch) -> _Tables:
        is_capped = self._max_share is not None
        strips = self._total(partial(_strips, branch=branch, quiet=self._spec.quiet, with_mass=is_capped))
        by_fold = {fold: self._pair_sums(histogram) for fold, histogram in _histograms(strips)}
        mass = by_fold.pop(_MASS, None)
        patients = _histogram(self._sample, self._population.patients, branch)
        search = Search(self._questionnaire.questions, self._pair_sums(patients), self._population.fewest, mass)
        return _Tables(search, by_fold)

    def _pair_sums(self, histogram: _Histogram) -> PairSums:
        if histogram.two_way.ndim == 2:
            return PairSums(histogram.total, self._questionnaire.pair_sums(histogram.two_way))
        return PairSums(histogram.total, np.stack([self._questionnaire.pair_sums(each) for each in histogram.two_way]))

    def _deeper(self, tables: _Tables, sets: Array, prices: list[float], room: float) -> dict[int, list[Found]]:
        """By training set: the best trees of depth 3 under its promising first questions."""
        sets_by_root = defaultdict(list)
        for index, trains in enumerate(sets):
            roots = tables.search.promising_roots(tables.benefit(trains), prices[index])
            _, first_of_covariate = np.unique(self._questionnaire.covariate_of[roots], return_index=True)
            for root in roots[np.sort(first_of_covariate)[:_ROOTS_AT_DEPTH_3]].tolist():
                sets_by_root[root].append(index)
        deeper = defaultdict(list)
        for root, indices in sorted(sets_by_root.items()):
            question = self._questionnaire.questions[root]
            if_yes = self._tables(branch=((question, True),))
            if_no = tables.without(if_yes)
            for index in indices:
                for share in shares_of(room):
                    yes = if_yes.search.best(if_yes.benefit(sets[index]), 2, prices[index], share * room)
                    no = if_no.search.best(if_no.benefit(sets[index]), 2, prices[index], room - yes.places)
                    deeper[index].append(joined(question, no, yes, prices[index]))
        return deeper


def _benefit(rows: CostRows, quiet: bool) -> Array:
    """(n,) or (K, n). A row that may not get its leaf's arm gets another, so there it counts with their mean."""
    benefit = (rows.emphasized_benefit if quiet else rows.benefit).T
    if not isinstance(rows, ArmRows) or rows.allowed is None:
        return benefit
    return np.where(rows.allowed.T, benefit, benefit.mean(axis=0, where=rows.allowed.T))


def _histogram(sheet: Sheet, amounts: Array, branch: Branch) -> _Histogram:
    """Of the rows that reach the branch."""
    if amounts.ndim > 1:
        by_arm = [_histogram(sheet, of_arm, branch) for of_arm in amounts]
        return _Histogram(np.array([each.total for each in by_arm]), np.stack([each.two_way for each in by_arm]))
    rows = sheet.answers.reach(branch) if branch else slice(None)
    return _Histogram(amounts[rows].sum(), sheet.questionnaire.two_way_histogram(sheet.bins[:, rows], amounts[rows]))


def _strips(sheet: Sheet, branch: Branch, quiet: bool, with_mass: bool) -> dict[tuple[int, int], _Histogram]:
    """The histograms of the benefit, by tuning fold and strip, and that of the mass."""
    histograms = {int(sheet.rows.tuning_fold[0]): _histogram(sheet, _benefit(sheet.rows, quiet), branch)}
    if with_mass:
        histograms[_MASS] = _histogram(sheet, sheet.rows.sample_weight, branch)
    return {
        (fold, index): _Histogram(whole.total, strip)
        for fold, whole in histograms.items()
        for index, strip in enumerate(
            np.array_split(whole.two_way, 1 + whole.two_way.shape[-1] // _STRIP_ROWS, axis=-2)
        )
    }


def _histograms(strips: dict[tuple[int, int], _Histogram]) -> Iterator[tuple[int, _Histogram]]:
    for fold, keys in groupby(sorted(strips), key=itemgetter(0)):
        yield fold, _Histogram(strips[fold, 0].total, np.concatenate([strips[key].two_way for key in keys], axis=-2))


def _leaf_sums(sheet: Sheet, trees: list[Tree], sets: Array, quiet: bool) -> dict[int, dict[Branch, Array]]:
    """For each tree's leaves, by score (scores, 2), the benefit and the weight of its training rows."""
    rows = sheet.rows
    amounts = np.array(
        [[_benefit(each, quiet), each.emphasized_weight if quiet else each.sample_weight] for each in rows.by_score()]
    )
    branches = {branch for tree in trees for branch, _ in leaves(tree)}
    sums = {branch: amounts @ sheet.answers.reach(branch) for branch in branches}
    return {
        index: {branch: sums[branch] * sets[index, rows.tuning_fold[0]] for branch, _ in leaves(tree)}
        for index, tree in enumerate(trees)
    }


def _by_score(tree: Tree, sums: dict[Branch, Array]) -> list[Tree]:
    """A leaf's score is its mean benefit."""
    means = {}
    for branch, of_leaf in sums.items():
        benefit, weight = of_leaf.T
        means[branch] = np.divide(benefit, weight, out=np.zeros(len(weight)), where=weight != 0).tolist()
    count = len(means[branch])
    if count > 1:
        return [_with_scores(tree, {branch: means[branch][arm] for branch in means}) for arm in range(count)]
    # A leaf that a cap leaves out in spite of a benefit scores just under 0.
    scores = {
        branch: max(*means[branch], _LEAST_SCORE) if leaf.score > 0 else min(*means[branch], -_LEAST_SCORE)
        for branch, leaf in leaves(tree)
    }
    return [_with_scores(tree, scores)]


def _with_scores(tree: Tree, scores: dict[Branch, float], branch: Branch = ()) -> Tree:
    if isinstance(tree, Leaf):
        return Leaf(scores[branch])
    no, yes = (
        _with_scores(side, scores, (*branch, (tree.question, is_yes)))
        for side, is_yes in ((tree.no, False), (tree.yes, True))
    )
    return Fork(tree.question, no, yes)
