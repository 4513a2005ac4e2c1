"""How a rule treats the groups of report_by, and what it gains in each, in the pass that values it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, FREE, TREATED
from earl_spark.core.blocks import Sums, rows_by_column_and_value
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums, usual_care
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.subgroups import ByNumber
from earl_spark.results.review import Moments, Subgroup
from earl_spark.steps.weights import Weights

SubgroupKey = tuple[int, int]
"""The index of a column of report_by, and of a group in it."""


@dataclass(frozen=True)
class _ByArm(Sums):
    """(K,) each."""

    rows: Array
    mass: Array

    @staticmethod
    def of(arm: Array, rows: EvaluationRows) -> _ByArm:
        return _ByArm(np.bincount(arm, minlength=rows.arm_count), np.bincount(arm, rows.sample_weight, rows.arm_count))

    def shares(self, arms: Sequence[int]) -> list[Moments]:
        total = self.mass.sum()
        return [Moments(n=int(self.rows[arm]), mean=float(self.mass[arm] / total) if total else None) for arm in arms]


@dataclass(frozen=True)
class SubgroupSums(Sums):
    """`informative` (K,) counts the rows that bear on an effect. Only two arms have an `effect`."""

    received: _ByArm
    recommended: _ByArm
    informative: Array
    gain: PairSums
    effect: PairSums | None


def subgroup_sums(rows: EvaluationRows, choice: Choice, clustered: bool) -> dict[SubgroupKey, SubgroupSums]:
    """`rows` must hold whole clusters."""
    groups = rows_by_column_and_value(rows.subgroups)
    return {key: _sums(rows[members], choice[members], clustered) for key, members in groups}


def _sums(rows: EvaluationRows, choice: Choice, clustered: bool) -> SubgroupSums:
    effect = None
    free = rows.where(rows.forced == FREE)
    if rows.arm_count == 2 and len(free):
        treated, control = (np.full(len(free), arm, np.int8) for arm in (TREATED, CONTROL))
        pair = following(free, Choice(treated, treated)), following(free, Choice(control, control))
        effect = pair_sums(free, [pair], clustered)
    return SubgroupSums(
        received=_ByArm.of(rows.arm, rows),
        recommended=_ByArm.of(choice.delivered, rows),
        informative=np.bincount(rows.arm[rows.is_informative], minlength=rows.arm_count),
        gain=pair_sums(rows, [(following(rows, choice), usual_care(rows))], clustered),
        effect=effect,
    )


def describe_subgroups(
    sums: dict[SubgroupKey, SubgroupSums], weights: Weights, settings: Settings, is_learned: bool
) -> dict[SubgroupKey, Subgroup]:
    """Those that have rows, in their order."""
    encoding = weights.encoding
    subgroups = {}
    for (column, group), of_group in sorted(sums.items()):
        grouping = weights.weighing.groupings[column]
        # With barely any rows in an arm, the estimates would rest on the outcome model alone.
        is_estimable = of_group.informative.min() >= MIN_REPORTABLE_COUNT
        gain = _estimate(of_group.gain, settings.sign, settings) if is_estimable else None
        subgroups[column, group] = Subgroup(
            column=grouping.column,
            label=grouping.labels[group],
            is_band=isinstance(grouping, ByNumber) and grouping.is_banded,
            n=int(of_group.received.rows.sum()),
            received=of_group.received.shares(encoding.listed_arms),
            recommended=of_group.recommended.shares(encoding.listed_arms),
            gain=gain.as_best_of(encoding.arm_count) if gain is not None and is_learned else gain,
            effect=_estimate(of_group.effect, 1.0, settings) if is_estimable else None,
        )
    return subgroups


def _estimate(sums: PairSums | None, sign: float, settings: Settings) -> Estimate | None:
    if sums is None or sums.clusters < 2:
        return None
    (difference,) = differences(sums, sign, settings.rule.cv_folds)
    return difference.gain
