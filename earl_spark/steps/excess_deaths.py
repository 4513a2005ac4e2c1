"""Whether what a verdict advises would raise deaths, against today's care or any treatment that it passes over."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums, usual_care
from earl_spark.data.encoding import POOLED
from earl_spark.results.groups import Evaluation
from earl_spark.steps.weights import Weights

# The policies besides each arm for everyone, which goes by the arm's number.
_RULE, _OBSERVED = -1, -2


def _pairs(arms: int) -> list[tuple[int, int]]:
    return list(combinations([_RULE, *range(arms), _OBSERVED], 2))


def death_sums(rows: EvaluationRows, choice: Choice, merits: Array | None, clustered: bool) -> PairSums | None:
    """The differences in deaths between any two policies. None if the table tells of no deaths."""
    if (deaths := rows.deaths) is None:
        return None
    rows = replace(rows, outcome=deaths.outcome, aipw_scores=deaths.aipw_scores, noise=deaths.noise)
    policies = {_RULE: following(rows, choice), _OBSERVED: usual_care(rows)}
    for arm in range(rows.arm_count):
        given = rows.giving(arm, merits)
        policies[arm] = following(rows, Choice(given, given))
    return pair_sums(rows, [(policies[first], policies[second]) for first, second in _pairs(rows.arm_count)], clustered)


def excess_deaths(
    sums: PairSums | None,
    evaluation: Evaluation,
    weights: Weights,
    settings: Settings,
    cap: float | None,
    tests: int = 1,
) -> Estimate | None:
    """The largest rise in the risk of death that is clear, in one of so many `tests`. None if there is none."""
    if sums is None or evaluation.verdict is None:
        return None
    arms = weights.encoding.arm_count
    rises = {}
    for pair, difference in zip(_pairs(arms), differences(sums, 1.0, settings.rule.cv_folds), strict=True):
        rises[pair], rises[pair[::-1]] = difference.gain, -difference.gain
    alternatives = [*range(arms), _OBSERVED]
    if cap is not None:
        # The deaths that follow from the cap itself are not the rule's doing.
        is_today_within = weights.counts.rows[POOLED, TREATED] <= cap * weights.sizes[POOLED]
        alternatives = [CONTROL, _OBSERVED] if is_today_within else [CONTROL]
    compared = [
        rises[policy, other]
        for policy in _advised(evaluation, weights, is_capped=cap is not None)
        for other in (alternatives if policy == _RULE else [*range(arms), _OBSERVED])
        if other != policy
    ]
    clear = [rise for rise in compared if rise.is_above_zero(tests * len(compared))]
    return max(clear, key=lambda rise: rise.estimate, default=None)


def _advised(evaluation: Evaluation, weights: Weights, is_capped: bool) -> list[int]:
    """Where the verdict is unclear, the rule is still handed out, and the report may lean toward an arm."""
    labels = weights.encoding.arm_labels
    if evaluation.verdict == "treat_none":
        return [CONTROL]
    if evaluation.verdict == "treat_all" and not is_capped:
        return [TREATED if evaluation.best_arm is None else labels.index(evaluation.best_arm)]
    alike = evaluation.treating_alike
    if alike is not None and alike.arm is not None and alike.gain.low > 0:
        return [_RULE, labels.index(alike.arm)]
    return [_RULE]
