"""What giving one treatment to everyone would change, for a run in which tailoring is not shown to help."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums, usual_care
from earl_spark.results.groups import Evaluation, TreatingAlike
from earl_spark.steps.weights import Weights


@dataclass(frozen=True)
class AlikeSums(Sums):
    """For each arm: its `gains` over care as observed, and the `moves` (K, K, K) by arm received and given."""

    gains: PairSums
    moves: Array

    @staticmethod
    def of(rows: EvaluationRows, merits: Array | None, clustered: bool) -> AlikeSums:
        count = rows.arm_count
        given = [rows.giving(arm, merits) for arm in range(count)]
        pairs = [(following(rows, Choice(arms, arms)), usual_care(rows)) for arms in given]
        moves = np.stack([count_by((rows.arm, arms), (count, count)) for arms in given])
        return AlikeSums(pair_sums(rows, pairs, clustered), moves)


def with_treating_alike(evaluation: Evaluation, sums: AlikeSums, weights: Weights, settings: Settings) -> Evaluation:
    """Of the arm that the verdict names, or if it is unclear, of the one that seems best."""
    encoding = weights.encoding
    gains = [difference.gain for difference in differences(sums.gains, settings.sign, settings.rule.cv_folds)]
    # Under a cap, not everyone can be treated.
    is_capped = "at_random" in evaluation.aipw.gain
    if evaluation.verdict == "treat_none":
        arm, gain = CONTROL, gains[CONTROL]
    elif evaluation.verdict == "treat_all" and not is_capped:
        arm = TREATED if evaluation.best_arm is None else encoding.arm_labels.index(evaluation.best_arm)
        gain = gains[arm]
    elif evaluation.verdict == "unclear" and not is_capped:
        arm = int(np.argmax([gain.estimate for gain in gains]))
        gain = gains[arm].as_best_of(len(gains))
    else:
        return evaluation
    moves = sums.moves[arm]
    by_merit = [] if weights.merits is None else np.argsort(-weights.merits, kind="stable").tolist()
    is_ever_ruled_out = moves[:, arm].sum() < moves.sum()
    alike = TreatingAlike(
        arm=encoding.arm_labels[arm],
        next_best=[encoding.arm_labels[other] for other in by_merit if other != arm and is_ever_ruled_out] or None,
        gain=gain,
        n_changed=int(moves.sum() - moves.trace()),
        moves=moves[np.ix_(encoding.listed_arms, encoding.listed_arms)].tolist(),
    )
    return replace(evaluation, treating_alike=alike)
