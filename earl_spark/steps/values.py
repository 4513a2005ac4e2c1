"""The summary's names for what the pass that values a rule finds, and the verdict that follows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import ARM_NAMES, CONTROL, TREATED
from earl_spark.core.inference.intervals import Estimate
from earl_spark.core.inference.sensitivity import e_value
from earl_spark.core.inference.value import ValueEstimator, Values, ValueSums
from earl_spark.data.encoding import Encoding
from earl_spark.results.checks import Robustness, Sensitivity, Verdict
from earl_spark.results.groups import ArmValue, Estimates, Evaluation
from earl_spark.steps.weights import Weights


def describe_value(sums: ValueSums, weights: Weights, settings: Settings, tests: int = 1) -> Evaluation:
    """The verdict is one of so many `tests`, as a subpopulation's is. The intervals are not widened for that."""
    estimator = ValueEstimator(sums, weights.origin, settings.sign, settings.rule.cv_folds)
    values = estimator.aipw()
    of_effects, of_gains = estimator.robustness_values()
    robustness = [
        _robustness(value, [each.estimate for each in (values.rule, of_arm) if each is not None], weights, settings)
        for value, of_arm in zip(of_gains, values.by_arm, strict=True)
    ]
    evaluation = replace(
        _described(sums, values, estimator.ipw(), weights.encoding),
        arms=_arms(sums, values, robustness, weights.encoding) if settings.arms else None,
    )
    if sums.arm_count == 2:
        (crude_difference,) = estimator.crude_differences()
        sensitivity = Sensitivity(
            ate=_robustness(of_effects[0], estimator.means_with_a_choice(), weights, settings),
            gain={"treat_all": robustness[TREATED], "treat_none": robustness[CONTROL]},
        )
        evaluation = replace(evaluation, crude_difference=crude_difference, sensitivity=sensitivity)
    if beats_all(values.gain_by_arm, tests):
        return replace(evaluation, tailoring_helps=True, verdict="tailor")
    best = _clearly_best(values.effects, sums.arm_count, settings.sign, tests)
    if best is None:
        return replace(evaluation, verdict="unclear")
    return replace(
        evaluation,
        verdict="treat_none" if sums.arm_count == 2 and best == CONTROL else "treat_all",
        best_arm=weights.encoding.arm_labels[best] if settings.arms else None,
    )


def describe_without_estimates(sums: ValueSums, weights: Weights, settings: Settings) -> Evaluation:
    by_arm: list[Estimate | None] = [None for _ in range(sums.arm_count)]
    nothing = Values(rule=None, by_arm=by_arm, observed=None, gain_by_arm=by_arm, gain_over_observed=None, effects={})
    arms = _arms(sums, nothing, [], weights.encoding) if settings.arms else None
    return replace(_described(sums, nothing, nothing, weights.encoding), arms=arms)


def as_learned(evaluation: Evaluation, arms: int, sign: float) -> Evaluation:
    """Widens the rule's value and its gain over observed care, which luck in any of the `arms` would lift.

    A gain over one arm is left alone: that arm's own noise is in its interval, which already covers.
    """

    def widened(estimates: Estimates) -> Estimates:
        values, gains = dict(estimates.value), dict(estimates.gain)
        if value := values.get("rule"):
            values["rule"] = value.as_best_of(arms, sign)
        if gain := gains.get("observed"):
            gains["observed"] = gain.as_best_of(arms)
        return replace(estimates, value=values, gain=gains)

    return replace(evaluation, aipw=widened(evaluation.aipw), ipw=widened(evaluation.ipw))


def beats_all(gains: Iterable[Estimate | None], tests: int = 1) -> bool:
    """Whether each of these gains is clear, in one of so many `tests`. Needing all, it is itself just one test."""
    return all(gain is not None and gain.is_above_zero(tests) for gain in gains)


def verdict_of(tailoring_helps: bool, effect: Estimate | None, settings: Settings, tests: int) -> Verdict:
    """What the estimates of two arms say, unless a check withholds it."""
    if tailoring_helps:
        return "tailor"
    if effect is None or not (effect.is_above_zero(tests) or (-effect).is_above_zero(tests)):
        return "unclear"
    return "treat_all" if settings.sign * effect.estimate > 0 else "treat_none"


def _clearly_best(effects: Mapping[tuple[int, int], Estimate | None], arms: int, sign: float, tests: int) -> int | None:
    """The arm that beats every other, if there is one."""
    for arm in range(arms):
        against = [effects[(arm, other) if sign > 0 else (other, arm)] for other in range(arms) if other != arm]
        if beats_all(against, tests):
            return arm
    return None


def _described(sums: ValueSums, aipw: Values, ipw: Values, encoding: Encoding) -> Evaluation:
    names = ARM_NAMES if sums.arm_count == 2 else [str(label) for label in encoding.arm_labels]
    switches = {
        names[received]: {names[arm]: int(sums.switches[received, arm]) for arm in encoding.listed_arms}
        for received in encoding.listed_arms
    }
    return Evaluation(
        share_treated=sums.share_recommended(TREATED) if sums.arm_count == 2 else None,
        recommended_by_observed=switches,
        gives_only=encoding.arm_labels[sums.chosen.argmax()] if np.count_nonzero(sums.chosen) == 1 else None,
        aipw=_named(aipw),
        ipw=_named(ipw),
        crude_difference=None,
        tailoring_helps=False,
    )


def _named(values: Values) -> Estimates:
    """Only two arms have names of their own."""
    alike = {"treat_all": TREATED, "treat_none": CONTROL} if len(values.by_arm) == 2 else {}
    return Estimates(
        value={
            "rule": values.rule,
            **{name: values.by_arm[arm] for name, arm in alike.items()},
            "observed": values.observed,
        },
        gain={**{name: values.gain_by_arm[arm] for name, arm in alike.items()}, "observed": values.gain_over_observed},
        ate=values.effects.get((TREATED, CONTROL)) if alike else None,
    )


def _arms(sums: ValueSums, values: Values, robustness: list[Robustness], encoding: Encoding) -> list[ArmValue]:
    reference = encoding.listed_arms[0]
    return [
        ArmValue(
            arm=encoding.arm_labels[arm],
            n=int(sums.switches[arm].sum()),
            n_ruled_out=int(sums.ruled_out[arm]) if sums.ruled_out.any() else None,
            share_recommended=sums.share_recommended(arm),
            value=values.by_arm[arm],
            gain=values.gain_by_arm[arm],
            effect=values.effects.get((arm, reference)),
            sensitivity=robustness[arm] if robustness else None,
        )
        for arm in encoding.listed_arms
    ]


def _robustness(robustness_value: float, values: list[float], weights: Weights, settings: Settings) -> Robustness:
    """Of the difference of these `values`."""
    # Net of a cost, values are no longer risks.
    if len(values) < 2 or not weights.is_binary or weights.is_net_of_cost:
        return Robustness(robustness_value=robustness_value, e_value=None)
    risks = [1 - value for value in values] if settings.measure == "event_free" else values
    return Robustness(robustness_value=robustness_value, e_value=e_value(*risks))
