"""The values of whole sequences of decisions, from what the rows have carried back through the first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from earl_spark.core.arms import FREE
from earl_spark.core.blocks import Columns, rows_by_column_and_value, rows_by_value, strides
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Estimate, EvaluationRows
from earl_spark.core.inference.paired import Difference, PairSums, Policy, differences, pair_sums
from earl_spark.data.encoding import POOLED
from earl_spark.data.records import units
from earl_spark.data.subgroups import subgroups_of
from earl_spark.engines.base import Blocks
from earl_spark.steps.stages.carried import Carried
from earl_spark.steps.weighing import Weighing

T = TypeVar("T")

OBSERVED, NOTHING = -1, -2
"""In place of a policy's number: care as observed, and the baseline against which a gain is a value."""
Pair = tuple[int, int]
"""Two policies, of which the first is set against the second."""

# So many pairs are summed at a time, which keeps the memory flat.
_PAIRS_AT_ONCE = 12


@dataclass(frozen=True)
class Ending(Columns):
    """All are (n,), but for what is `carried`, and the `subgroups` of report_by. The `arm` is the first stage's."""

    cluster: Array
    subpopulation: Array
    sample_weight: Array
    arm: Array
    carried: Carried
    subgroups: Array | None

    @staticmethod
    def of(records: pa.Table, carried: Carried, weighing: Weighing) -> Ending:
        encoding = weighing.encoding
        return Ending(
            cluster=units(records),
            subpopulation=encoding.subpopulation_numbers(records),
            sample_weight=encoding.sample_weights(records),
            arm=encoding.arms(records),
            carried=carried,
            subgroups=subgroups_of(records, weighing.groupings),
        )


@dataclass(frozen=True)
class SequenceValuer:
    """Each of the `endings` holds whole clusters. `origin` is about the mean outcome."""

    endings: Blocks[Ending]
    arms: int
    origin: float
    clustered: bool
    sign: float
    folds: int

    def gains(self, pairs: dict[int, list[Pair]]) -> dict[int, dict[Pair, Difference | None]]:
        """One pass, for these pairs of each population. A gain over NOTHING is a value, with the outcome's sign."""
        summing = _Summing(self.arms, self.origin, self.clustered)
        sums = self.endings.sum(partial(_by_population, summarize=summing.gains, wanted=pairs))
        gains: dict[int, dict[Pair, Difference | None]] = {}
        for population, of_population in pairs.items():
            parts = list(sums[population].values())
            if parts[0].clusters < 2:
                gains[population] = dict.fromkeys(of_population)
                continue
            in_order = [each for part in parts for each in differences(part, sign=1.0, folds=self.folds)]
            gains[population] = {
                pair: self._turned(pair, each) for pair, each in zip(of_population, in_order, strict=True)
            }
        return gains

    def gains_by_subgroup(self) -> dict[tuple[int, int], Estimate | None]:
        """One pass, for the first rule's gain over care as observed. They are by column of report_by, and by group."""
        sums = self.endings.sum(_Summing(self.arms, self.origin, self.clustered).by_subgroup)
        return {
            key: differences(each, self.sign, self.folds)[0].gain if each.clusters > 1 else None
            for key, each in sorted(sums.items())
        }

    def by_weighting(self, rules: int) -> list[Estimate | None]:
        """Each rule's value by normalized IPW. None if hardly anyone followed it."""
        sums = self.endings.sum(partial(_Summing(self.arms, self.origin, self.clustered).by_weighting, rules=rules))
        return [
            _moved(differences(each, 1.0, self.folds)[0].gain, self.origin) if each.clusters > 1 else None
            for each in sums.values()
        ]

    def _turned(self, pair: Pair, difference: Difference) -> Difference:
        gain = difference.gain
        if pair[1] == NOTHING:
            return replace(difference, gain=_moved(gain, self.origin))
        return difference if self.sign > 0 else replace(difference, gain=-gain)


def _moved(estimate: Estimate, offset: float) -> Estimate:
    return Estimate(estimate.estimate + offset, estimate.se, estimate.low + offset, estimate.high + offset)


def _by_population(
    ending: Ending, summarize: Callable[[Ending, list[Pair]], T], wanted: dict[int, list[Pair]]
) -> dict[int, T]:
    parts = {
        population: ending[rows] for population, rows in rows_by_value(ending.subpopulation) if population != POOLED
    }
    parts[POOLED] = ending
    return {
        population: summarize(part, wanted[population]) for population, part in parts.items() if population in wanted
    }


@dataclass(frozen=True)
class _Summing:
    arms: int
    origin: float
    clustered: bool

    def gains(self, ending: Ending, pairs: Sequence[Pair]) -> dict[int, PairSums]:
        rows = self._rows(ending)
        policies = [
            (self._policy(ending.carried, first), self._policy(ending.carried, second)) for first, second in pairs
        ]
        return {
            part.start: pair_sums(rows, policies[part], self.clustered) for part in strides(len(pairs), _PAIRS_AT_ONCE)
        }

    def by_subgroup(self, ending: Ending) -> dict[tuple[int, int], PairSums]:
        groups = rows_by_column_and_value(ending.subgroups)
        return {key: self.gains(ending[members], [(0, OBSERVED)])[0] for key, members in groups}

    def by_weighting(self, ending: Ending, rules: int) -> dict[int, PairSums]:
        carried = ending.carried
        # The followers count as one arm, since a rule may rightly give another to hardly anyone.
        rows = replace(replace(self, arms=1)._rows(ending), arm=np.zeros(len(ending), np.int8), noise=None)
        pair = Policy(carried.unweighted, carried.unweighted, carried.received, None), self._policy(carried, NOTHING)
        return {
            rule: pair_sums(replace(rows, sample_weight=rows.sample_weight * weight), [pair], self.clustered)
            for rule, weight in enumerate(carried.weights.T[:rules])
        }

    def _policy(self, carried: Carried, number: int) -> Policy:
        size = len(carried)
        if number == NOTHING:
            return Policy(np.full(size, self.origin), np.full(size, self.origin), carried.received, np.zeros(size))
        if number == OBSERVED:
            return Policy(carried.observed, carried.observed, carried.received, np.ones(size))
        scores, weights = carried.scores[:, number], carried.weights[:, number]
        if number < carried.rule_count:
            return Policy(scores, carried.delivered[:, number], carried.arms[:, number], weights)
        return Policy(scores, scores, carried.received, weights)

    def _rows(self, ending: Ending) -> EvaluationRows:
        """With only what `pair_sums` reads. The policies bring their own scores."""
        size = len(ending)
        no_scores = np.zeros((size, self.arms), np.int8)
        return EvaluationRows(
            cluster=ending.cluster,
            subpopulation=ending.subpopulation,
            sample_weight=ending.sample_weight,
            arm=ending.arm,
            forced=np.full(size, FREE, np.int8),
            outcome=ending.carried.observed,
            propensities=no_scores,
            aipw_scores=no_scores,
            residual=np.zeros(size),
            reach=None,
            noise=np.nan_to_num(ending.carried.noise),
            controls=None,
        )
