"""Finds the few branches that clearly modify the effect: forward selection in the least-squares regression of Δ.

Boosting alone shrinks a real modifier as much as it shrinks noise, and misses two that matter only together. Here a
branch must earn a price that follows the number of its rivals, and then all amounts are fitted in full. A round has
two passes: histograms of the residuals nominate branches, and the exact regression on those decides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from earl_spark.core.blocks import Sums, Total, add, runs
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.population import Population, Sheet
from earl_spark.core.policy.branching.questions import Branch, BranchSum, Question
from earl_spark.core.policy.stepwise import STRICTNESS, RegressionSums, Stepwise, price_among

_DEPTH = 3
# Neighbouring limits give much the same answers, so a covariate's questions count as at most this many rivals.
_MOST_RIVALS = 12
# In nominating, each branch is shrunk as if by this many rows without an effect.
_IDLE_ROWS = 5
_NOMINEES_OF_A_STEM = 4
_PAIRED_QUESTIONS = 256


@dataclass(frozen=True)
class Pace:
    """How much a round may do."""

    rounds: int
    stems: int
    nominees: int
    additions: int
    most_branches: int


# Rounds are cheap in memory, where small steps find better branches. Over all the rows they are dear.
IN_MEMORY = Pace(rounds=20, stems=48, nominees=20, additions=3, most_branches=60)
ON_ALL_ROWS = Pace(rounds=3, stems=16, nominees=30, additions=20, most_branches=120)


@dataclass(frozen=True)
class Selection:
    """The branches chosen on the tuning folds that `trains` marks, the strongest first after the empty one.

    `prices` are what each had to earn, and `by_fold` the sums of the regression on them.
    """

    trains: Array
    amounts: BranchSum
    prices: dict[Branch, float]
    by_fold: dict[int, RegressionSums]
    tries_pairs: bool = False
    is_done: bool = False

    @staticmethod
    def empty(trains: Array) -> Selection:
        return Selection(trains, amounts={(): 0.0}, prices={(): 0.0}, by_fold={})

    def refitted(self, trains: Array) -> BranchSum:
        """The same branches, with amounts from fewer folds."""
        sums = [sums for fold, sums in self.by_fold.items() if trains[fold]]
        if not sums:
            return self.amounts
        amounts = sum(sums[1:], start=sums[0]).solve(list(range(len(self.amounts))))
        return dict(zip(self.amounts, amounts.tolist(), strict=True))


@dataclass(frozen=True)
class _Request:
    """What a pass is to sum for one selection: about these `branches`, and the pairs of the `paired` questions."""

    trains: Array
    amounts: BranchSum
    branches: list[Branch]
    paired: dict[Question, float] | None = None


@dataclass(frozen=True)
class _Leads(Sums):
    """Sums of weighted residuals: in the `histograms` (bins, stems), on the `stems`, and on the centered `pairs`."""

    histograms: Array
    stems: Array
    pairs: Array | None
    squares: float
    mass: float


@dataclass(frozen=True)
class _Spread:
    """Within a stem, as shares of the sample's mass: each question's mean answer and its variance, (Q,)."""

    means: Array
    variances: Array


class Selector:
    """Selects on any training sets of one population. What it takes from the `sample` involves no outcome."""

    def __init__(self, population: Population, sample: Sheet) -> None:
        self._population = population
        self._sample = sample
        self._questionnaire = sample.questionnaire
        self._weights = sample.rows.emphasized_weight / sample.rows.emphasized_weight.sum()
        self._spreads: dict[Branch, _Spread] = {}

    def on_sample(self, training_sets: Array, pace: Pace = IN_MEMORY) -> list[Selection]:
        selections = [Selection.empty(trains) for trains in training_sets]
        return self._select(lambda function: function(self._sample), selections, pace)

    def on_all_rows(self, starts: Sequence[Selection]) -> list[Selection]:
        selections = [replace(start, tries_pairs=True, is_done=False) for start in starts]
        return self._select(self._population.passes(self._questionnaire), selections, ON_ALL_ROWS)

    def _select(self, total: Total[Sheet], selections: list[Selection], pace: Pace) -> list[Selection]:
        for _ in range(pace.rounds):
            going = {index: each for index, each in enumerate(selections) if not each.is_done}
            if not going:
                break
            asked = {
                index: _Request(
                    each.trains, each.amounts, _stems(each, pace), self._paired if each.tries_pairs else None
                )
                for index, each in going.items()
            }
            leads = total(partial(_lead_sums, requests=asked))
            nominees = {index: self._nominees(going[index], asked[index], leads[index], pace) for index in leads}
            pairs = {index: self._best_pair(leads[index]) for index in leads}
            tried = {
                index: replace(asked[index], branches=[*going[index].amounts, *nominees[index], *pairs[index]])
                for index in leads
            }
            for index, by_fold in total(partial(_regression_sums, requests=tried)).items():
                selections[index] = self._decide(going[index], nominees[index], pairs[index], by_fold, pace)
        return selections

    def _nominees(self, selection: Selection, request: _Request, leads: _Leads, pace: Pace) -> dict[Branch, float]:
        """The most promising branches, each with its price."""
        if not self._questionnaire.questions:
            return {}
        spreads = [self._spread(stem) for stem in request.branches]
        means = np.array([spread.means for spread in spreads])
        variances = np.array([spread.variances for spread in spreads])
        covariances = self._questionnaire.sums(leads.histograms).T - means * leads.stems[:, None]
        stem_prices = [price_among(len(selection.amounts)) * bool(stem) for stem in request.branches]
        prices = self._prices + np.array(stem_prices)[:, None]
        # In single precision, so that the order of the rows cannot decide between two equally good questions.
        promise = (covariances**2 / (variances * leads.squares + 1e-300) - prices).astype(np.float32)

        count = min(_NOMINEES_OF_A_STEM, promise.shape[1])
        least = np.partition(promise, -count, axis=1)[:, -count]
        stems, questions = np.nonzero(promise >= least[:, None])
        nominees = {}
        for index in np.argsort(-promise[stems, questions], kind="stable")[: pace.nominees]:
            stem, question = request.branches[stems[index]], self._questionnaire.questions[questions[index]]
            if self._population.splits_fairly(self._sample.answers, (*stem, (question, True))):
                for is_yes in (True, False) if stem else (True,):
                    nominees[(*stem, (question, is_yes))] = float(prices[stems[index], questions[index]])
        return {branch: price for branch, price in nominees.items() if branch not in selection.amounts}

    def _best_pair(self, leads: _Leads) -> list[Branch]:
        """Two questions, and then both at once. Empty if no pairs were tried."""
        if leads.pairs is None or len(leads.pairs) < 2:
            return []
        promise = np.triu(leads.pairs**2 / self._pair_variances, k=1).astype(np.float32)
        first, second = ((list(self._paired)[at], True) for at in np.unravel_index(promise.argmax(), promise.shape))
        answers, is_fair = self._sample.answers, self._population.splits_fairly
        if is_fair(answers, (first, second)) and is_fair(answers, (second, first)):
            return [(first,), (second,), (first, second)]
        return []

    def _decide(
        self,
        selection: Selection,
        nominees: dict[Branch, float],
        pair: list[Branch],
        by_fold: dict[int, RegressionSums],
        pace: Pace,
    ) -> Selection:
        branches = [*selection.amounts, *nominees, *pair]
        # A pair's own parts come with it, at the price of any one question among rivals.
        prices = np.array([*selection.prices.values(), *nominees.values(), *(self._least_price for _ in pair)])
        first, *others = by_fold.values()
        steps = Stepwise(sum(others, start=first), prices, chosen=list(range(len(selection.amounts))))
        room = min(pace.additions, pace.most_branches - len(selection.amounts))
        steps.add_best(range(len(selection.amounts), len(branches) - len(pair)), room)
        if pair and room > 0:
            steps.add_together(range(len(branches) - len(pair), len(branches)), STRICTNESS * np.log(self._pair_count))
        steps.drop_weak()

        amounts = dict(zip([branches[at] for at in steps.chosen], steps.amounts().tolist(), strict=True))
        is_stuck = amounts.keys() == selection.amounts.keys() and bool(selection.by_fold)
        return Selection(
            trains=selection.trains,
            amounts=amounts,
            prices={branches[at]: float(prices[at]) for at in steps.chosen},
            by_fold={fold: sums.of(steps.chosen) for fold, sums in by_fold.items()},
            tries_pairs=amounts.keys() == selection.amounts.keys(),
            is_done=is_stuck and selection.tries_pairs,
        )

    def _spread(self, stem: Branch) -> _Spread:
        if stem not in self._spreads:
            weights = self._weights * self._sample.answers.reach(stem) ** 2
            histogram = (self._sample.tally @ weights)[:, None]
            totals = self._questionnaire.sums(histogram)[:, 0]
            means = totals / max(weights.sum(), 1e-300)
            variances = self._questionnaire.sums(histogram, squared=True)[:, 0] - means * totals
            self._spreads[stem] = _Spread(means, np.maximum(variances, 0) + _IDLE_ROWS / len(weights))
        return self._spreads[stem]

    @property
    def _least_price(self) -> float:
        return price_among(len(self._questionnaire.covariates))

    @cached_property
    def _prices(self) -> Array:
        """Each question's (Q,). A line has no rivals within its covariate."""
        covariate_of = self._questionnaire.covariate_of
        rivals = np.minimum(np.bincount(covariate_of), _MOST_RIVALS)[covariate_of]
        return self._least_price + STRICTNESS * np.log(np.where(self._questionnaire.is_soft, 1, rivals))

    @cached_property
    def _paired(self) -> dict[Question, float]:
        """The questions that are tried in pairs, with their mean answers: lines, and those nearest to the quartiles."""
        questionnaire = self._questionnaire
        if not questionnaire.questions:
            return {}
        means = self._spread(()).means.astype(np.float32)
        indices = set(np.flatnonzero(questionnaire.is_soft).tolist())
        for _, run in runs(questionnaire.covariate_of):
            indices |= {run.start + int(np.abs(means[run] - share).argmin()) for share in (0.25, 0.5, 0.75)}
        evenest = sorted(sorted(indices), key=lambda index: abs(means[index] - 0.5))[:_PAIRED_QUESTIONS]
        return {questionnaire.questions[index]: float(means[index]) for index in evenest}

    @property
    def _pair_count(self) -> float:
        return len(self._paired) ** 2 / 2

    @cached_property
    def _pair_variances(self) -> Array:
        squares = _centered_answers(self._sample, self._paired) ** 2
        return (squares * self._weights) @ squares.T + _IDLE_ROWS / len(self._weights) / 10


def _stems(selection: Selection, pace: Pace) -> list[Branch]:
    """What a new branch may grow from: a chosen one, or one less a question, or either with its last answer turned."""
    stems: dict[Branch, None] = {(): None}
    for branch in selection.amounts:
        shorter = [branch[:index] + branch[index + 1 :] for index in range(len(branch))]
        for stem in (*shorter, branch):
            if 0 < len(stem) < _DEPTH:
                question, is_yes = stem[-1]
                stems |= {stem: None, (*stem[:-1], (question, not is_yes)): None}
    return list(stems)[: pace.stems]


def _centered_answers(sheet: Sheet, means: dict[Question, float]) -> Array:
    return np.array([sheet.answers.to(question) - mean for question, mean in means.items()]).reshape(
        -1, len(sheet.rows)
    )


def _lead_sums(sheet: Sheet, requests: dict[int, _Request]) -> dict[int, _Leads]:
    rows = sheet.rows
    leads = {}
    centered = None
    for index, request in requests.items():
        is_training = request.trains[rows.tuning_fold]
        if not is_training.any():
            continue
        fitted = np.array(list(request.amounts.values())) @ sheet.answers.reaches(list(request.amounts))
        weights = rows.emphasized_weight * is_training
        residuals = rows.emphasized_benefit * is_training - weights * fitted
        on_stems = sheet.answers.reaches(request.branches) * residuals
        pairs = None
        if request.paired is not None:
            centered = _centered_answers(sheet, request.paired) if centered is None else centered
            pairs = (centered * residuals) @ centered.T
        leads[index] = _Leads(
            sheet.tally @ on_stems.T, on_stems.sum(axis=1), pairs, residuals @ residuals, weights.sum()
        )
    return leads


def _regression_sums(sheet: Sheet, requests: dict[int, _Request]) -> dict[int, dict[int, RegressionSums]]:
    """By selection and tuning fold."""
    rows = sheet.rows
    weights, benefit = rows.emphasized_weight, rows.emphasized_benefit
    sums: dict[int, dict[int, RegressionSums]] = {}
    for index, request in requests.items():
        training = [(fold, run) for fold, run in runs(rows.tuning_fold) if request.trains[fold]]
        if not training:
            continue
        reaches = sheet.answers.reaches(request.branches)
        fitted = np.array(list(request.amounts.values())) @ reaches[: len(request.amounts)]
        for fold, run in training:
            of_fold = RegressionSums.over(reaches[:, run], weights[run], benefit[run], fitted[run])
            sums[index] = add(sums.get(index), {fold: of_fold})
    return sums
