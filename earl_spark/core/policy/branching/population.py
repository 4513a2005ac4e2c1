"""One fit key's rows, as the learners of trees see them: a sample in memory, and passes over all of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import Total, add_all, renumbered, strides
from earl_spark.core.design import Array, Scaling
from earl_spark.core.policy.branching.bins import Binner, Covariate
from earl_spark.core.policy.branching.questionnaire import Questionnaire
from earl_spark.core.policy.branching.questions import Answers, Branch
from earl_spark.core.solvers.rows import CostBlock, CostRows, Passes, by_tuning_fold, rows_of

T = TypeVar("T")

_SHEET_ROWS = 20_000
# Sums of shares of patients are not exact.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Asking:
    """What may be asked. A leaf has at least `fewest_patients`, and no sample may go below `fewest_reportable`."""

    covariates: tuple[Covariate, ...]
    scaling: Scaling
    fewest_patients: int
    fewest_reportable: int


class Sheet:
    """Some rows with their answers. What is worked out about them is kept."""

    def __init__(self, rows: CostRows, scaling: Scaling, questionnaire: Questionnaire) -> None:
        self.rows = rows
        self.answers = Answers(rows.x, scaling)
        self.questionnaire = questionnaire

    @cached_property
    def bins(self) -> Array:
        return self.questionnaire.bins_of(self.answers)

    @cached_property
    def tally(self) -> sp.csc_matrix:
        return self.questionnaire.tally(self.bins)

    def sums(self, amounts: Array, squared: bool = False) -> Array:
        """(Q, k), from `amounts` (k, n)."""
        return self.questionnaire.sums(self.tally @ amounts.T, squared)


@dataclass(frozen=True)
class Population:
    """The `sample` is all the rows, unless there is a pass over `all_rows`."""

    asking: Asking
    sample: CostRows
    sampled_share: float
    all_rows: Total[CostBlock] | None
    fit_key: int

    @cached_property
    def patients(self) -> Array:
        """(n,): how much of a patient each sampled row is. Over any rows, they add up to at most their patients."""
        has_weight = self.sample.sample_weight > 0
        if self.sample.patient is None:
            return has_weight * 1.0
        indices = renumbered(self.sample.patient)
        return has_weight / np.maximum(np.bincount(indices, has_weight), 1)[indices]

    @property
    def fewest(self) -> float:
        """The patients that a leaf needs in the sample."""
        return max(self.asking.fewest_patients * self.sampled_share, self.asking.fewest_reportable) - _ROUNDING

    def splits_fairly(self, answers: Answers, branch: Branch) -> bool:
        """Whether both answers to the branch's last question have enough of the sample's patients."""
        *stem, (question, _) = branch
        sides = (answers.reach((*stem, (question, is_yes))) for is_yes in (False, True))
        return all(self.patients @ side >= self.fewest for side in sides)

    def binner(self, most_limits: int, soft: bool) -> Binner:
        return Binner(Answers(self._columnwise.x, self.asking.scaling), self.patients, self.fewest, most_limits, soft)

    def sheet(self, questionnaire: Questionnaire) -> Sheet:
        """Of the sample."""
        return Sheet(self._columnwise, self.asking.scaling, questionnaire)

    def soft_sheet(self, most_limits: int) -> Sheet:
        """Of the sample, with sharp and soft questions about every covariate."""
        binner = self.binner(most_limits, soft=True)
        return self.sheet(Questionnaire.of([binner.bins(each) for each in self.asking.covariates]))

    def passes(self, questionnaire: Questionnaire) -> Total[Sheet]:
        """Over all the rows. Each sheet has rows of one tuning fold."""
        total = self.all_rows or Passes(by_tuning_fold(self._columnwise, self.fit_key)).total
        over_sheets = partial(
            _over_sheets, fit_key=self.fit_key, scaling=self.asking.scaling, questionnaire=questionnaire
        )
        return lambda function: total(partial(over_sheets, function=function))

    @cached_property
    def _columnwise(self) -> CostRows:
        """The sample, laid out for reading one covariate at a time."""
        return replace(self.sample, x=self.sample.x.transposed_in_memory())


def _over_sheets(
    block: CostBlock, function: Callable[[Sheet], T], fit_key: int, scaling: Scaling, questionnaire: Questionnaire
) -> T:
    return add_all(
        function(Sheet(rows[part], scaling, questionnaire))
        for (key, _), rows in block.items()
        if key == fit_key
        for part in strides(len(rows), _SHEET_ROWS)
    )


def row_counts(block: CostBlock) -> dict[int, int]:
    """By fit key."""
    return add_all({key: len(rows)} for (key, _), rows in block.items()) or {}


def populations(rows: Passes, sizes: dict[int, int] | None, asking: Asking, most_sampled: int) -> Iterator[Population]:
    """`sizes` are the `row_counts` of all the rows, if those are not in memory."""
    for fit_key, size in (sizes or row_counts(rows.in_memory)).items():
        sample = rows_of(rows.in_memory, fit_key)
        if len(sample) > most_sampled and sample.draw is not None:
            sample = sample[sample.draw < most_sampled / size]
        yield Population(asking, sample, len(sample) / size, None if len(sample) == size else rows.total, fit_key)
