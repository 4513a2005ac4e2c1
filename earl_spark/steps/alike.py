"""What giving one treatment to everyone would change, for a run whose verdict is to do so."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums, usual_care
from earl_spark.data.encoding import Encoding
from earl_spark.results.groups import Evaluation, TreatingAlike


@dataclass(frozen=True)
class AlikeSums(Sums):
    """For each arm: its `gains` over care as observed, and the rows whose treatment it would have `changed`."""

    gains: PairSums
    changed: Array

    @staticmethod
    def of(rows: EvaluationRows, merits: Array | None, clustered: bool) -> AlikeSums:
        given = [rows.giving(arm, merits) for arm in range(rows.arm_count)]
        pairs = [(following(rows, Choice(arms, arms)), usual_care(rows)) for arms in given]
        return AlikeSums(pair_sums(rows, pairs, clustered), np.count_nonzero(np.array(given) != rows.arm, axis=1))


def with_treating_alike(evaluation: Evaluation, sums: AlikeSums, encoding: Encoding, settings: Settings) -> Evaluation:
    """Under a cap, not everyone can be treated."""
    if evaluation.verdict == "treat_none":
        arm = CONTROL
    elif evaluation.verdict == "treat_all" and "at_random" not in evaluation.aipw.gain:
        arm = TREATED if evaluation.best_arm is None else encoding.arm_labels.index(evaluation.best_arm)
    else:
        return evaluation
    gain = differences(sums.gains, settings.sign, settings.rule.cv_folds)[arm].gain
    return replace(evaluation, treating_alike=TreatingAlike(gain=gain, n_changed=int(sums.changed[arm])))
