"""The pass that values rules, and the summary's names for what it finds. Every command that values one uses this."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeVar

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows
from earl_spark.core.inference.paired import Policy, following
from earl_spark.core.inference.sensitivity import e_value
from earl_spark.core.inference.value import ValueEstimator, Values, ValueSums
from earl_spark.data.encoding import POOLED
from earl_spark.results.checks import Robustness, Sensitivity, Verdict
from earl_spark.results.diagnostics import ARM_NAMES
from earl_spark.results.groups import Estimates, Evaluation
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

T = TypeVar("T")
Decide = Callable[[WeightedRows], dict[str, Choice]]
"""What each of several rules, by name, gives a block's rows."""

# Clusters are brought together in tasks of about this many rows.
_BUCKET_ROWS = 500_000


@dataclass(frozen=True)
class Decided:
    """Rows without their covariates, and what each rule gives them."""

    rows: EvaluationRows
    choices: dict[str, Choice]

    def __getitem__(self, rows: Array) -> Decided:
        return Decided(self.rows[rows], {name: choice[rows] for name, choice in self.choices.items()})

    def policy(self, name: str) -> Policy:
        return following(self.rows, self.choices[name])


def sum_over_clusters(weights: Weights, decide: Decide, summarize: Callable[[Decided], T]) -> T:
    """One pass, in which `summarize` gets whole clusters."""
    decided = weights.rows.map(partial(_decided, decide=decide))
    if weights.clustered:
        buckets = int(weights.sizes[POOLED]) // _BUCKET_ROWS + 1
        decided = decided.regroup(partial(_by_bucket, buckets=buckets), _joined, buckets)
    return decided.sum(summarize)


def _decided(block: WeightedRows, decide: Decide) -> Decided:
    columns = {field.name: getattr(block, field.name) for field in fields(EvaluationRows)}
    return Decided(EvaluationRows(**columns), decide(block))


def _by_bucket(block: Decided, buckets: int) -> Iterator[tuple[int, Decided]]:
    for bucket, rows in rows_by_value(block.rows.cluster % np.uint64(buckets)):
        yield bucket, block[rows]


def _joined(_: int, pieces: list[Decided]) -> Decided:
    choices = {name: Choice.stack([piece.choices[name] for piece in pieces]) for name in pieces[0].choices}
    return Decided(EvaluationRows.stack([piece.rows for piece in pieces]), choices)


def describe_value(sums: ValueSums, weights: Weights, settings: Settings) -> Evaluation:
    estimator = ValueEstimator(sums, weights.origin, settings.sign, settings.rule.cv_folds)
    aipw = _named(estimator.aipw())
    (crude_difference,) = estimator.crude_differences()
    helps = beats_all(aipw.gain, "treat_all", "treat_none")
    return Evaluation(
        share_treated=sums.share_recommended(TREATED),
        recommended_by_observed=_switches(sums),
        aipw=aipw,
        ipw=_named(estimator.ipw()),
        crude_difference=crude_difference,
        tailoring_helps=helps,
        verdict=verdict_of(helps, aipw.ate, settings),
        sensitivity=_sensitivity(estimator, aipw, weights, settings),
    )


def verdict_of(tailoring_helps: bool, effect: Estimate | None, settings: Settings) -> Verdict:
    """What the estimates say, unless a check withholds it."""
    if tailoring_helps:
        return "tailor"
    if effect is None or effect.low <= 0 <= effect.high:
        return "unclear"
    return "treat_all" if settings.sign * effect.estimate > 0 else "treat_none"


def _sensitivity(estimator: ValueEstimator, aipw: Estimates, weights: Weights, settings: Settings) -> Sensitivity:
    (of_effect,), of_gains = estimator.robustness_values()

    def values_of(*policies: str) -> list[float]:
        return [value.estimate for policy in policies if (value := aipw.value[policy]) is not None]

    def robustness(robustness_value: float, values: list[float]) -> Robustness:
        # Net of a cost, values are no longer risks.
        if len(values) < 2 or not weights.is_binary or settings.treatment_cost:
            return Robustness(robustness_value=robustness_value, e_value=None)
        risks = [1 - value for value in values] if settings.measure == "event_free" else values
        return Robustness(robustness_value=robustness_value, e_value=e_value(*risks))

    return Sensitivity(
        ate=robustness(of_effect, estimator.means_with_a_choice()),
        gain={
            "treat_all": robustness(of_gains[TREATED], values_of("rule", "treat_all")),
            "treat_none": robustness(of_gains[CONTROL], values_of("rule", "treat_none")),
        },
    )


def describe_without_estimates(sums: ValueSums) -> Evaluation:
    nothing = Values(
        rule=None, by_arm=[None, None], observed=None, gain_by_arm=[None, None], gain_over_observed=None, effects=[None]
    )
    return Evaluation(
        share_treated=sums.share_recommended(TREATED),
        recommended_by_observed=_switches(sums),
        aipw=_named(nothing),
        ipw=_named(nothing),
        crude_difference=None,
        tailoring_helps=False,
    )


def beats_all(gains: Mapping[str, Estimate | None], *alternatives: str) -> bool:
    """Whether the rule clearly gains over each of these. Needing all, it needs no correction for several tests."""
    return all((gain := gains[name]) is not None and gain.low > 0 for name in alternatives)


def _named(values: Values) -> Estimates:
    """The summary's names for two arms."""
    (effect,) = values.effects
    return Estimates(
        value={
            "rule": values.rule,
            "treat_all": values.by_arm[TREATED],
            "treat_none": values.by_arm[CONTROL],
            "observed": values.observed,
        },
        gain={
            "treat_all": values.gain_by_arm[TREATED],
            "treat_none": values.gain_by_arm[CONTROL],
            "observed": values.gain_over_observed,
        },
        ate=effect,
    )


def _switches(sums: ValueSums) -> dict[str, dict[str, int]]:
    return {
        received: dict(zip(ARM_NAMES, counts, strict=True))
        for received, counts in zip(ARM_NAMES, sums.switches.tolist(), strict=True)
    }
