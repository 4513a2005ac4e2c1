"""Values and gains with 95% intervals, from sums over clusters.

Every estimate is a smooth function of the totals of a few terms. Its variance comes by the delta method
from the cross-products of those terms' sums within clusters, so one pass serves all the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.arms import FREE, eligible, of_arm
from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import inverse_propensity
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows, by_cluster, instability

_RULE = "rule"
_Policy = int | str
"""An arm, which stands for giving it to everyone with a choice, or _RULE."""


def _term_names(arms: int) -> list[str]:
    names = ["mass", "free", "outcome", "instability"]
    for arm in range(arms):
        names += [f"mass in {arm}", f"outcome in {arm}", f"recommended {arm}"]
    for policy in (_RULE, *range(arms)):
        names += [f"aipw of {policy}", f"ipw of {policy}", f"ipw mass of {policy}"]
    return names


@dataclass(frozen=True)
class ValueSums(Sums):
    """The terms' `totals` (terms,), and the `products` (terms, terms) of their sums within clusters.

    `switches` (K, K) counts rows by the arm that they got, and then by the one that the delivered rule gives them.
    """

    clusters: int
    totals: Array
    products: Array
    switches: Array

    @property
    def arm_count(self) -> int:
        return len(self.switches)

    def index(self, term: str) -> int:
        return _term_names(self.arm_count).index(term)

    def share_recommended(self, arm: int) -> float | None:
        """The weighted share of rows to which the delivered rule gives this arm."""
        mass = self.totals[self.index("mass")]
        return float(self.totals[self.index(f"recommended {arm}")] / mass) if mass else None


def value_sums(rows: EvaluationRows, choice: Choice, origin: float, clustered: bool) -> ValueSums:
    """`rows` must hold whole clusters. Outcomes are measured from `origin`, so that squares keep their digits."""
    arms = rows.arm_count
    choice = choice.within(rows.forced)
    outcome = rows.outcome - origin
    terms = {
        "mass": np.ones(len(rows)),
        "free": rows.forced == FREE,
        "outcome": outcome,
        "instability": of_arm(rows.aipw_scores, choice.held_out) - of_arm(rows.aipw_scores, choice.delivered),
    }
    policies: dict[_Policy, Array] = {_RULE: choice.held_out}
    for arm in range(arms):
        terms[f"mass in {arm}"] = rows.arm == arm
        terms[f"outcome in {arm}"] = (rows.arm == arm) * outcome
        terms[f"recommended {arm}"] = choice.delivered == arm
        policies[arm] = eligible(arm, rows.forced)
    inverse = inverse_propensity(rows.arm, rows.propensities) * (1 if rows.reach is None else rows.reach)
    for policy, given in policies.items():
        followed = (rows.arm == given) * inverse
        terms[f"aipw of {policy}"] = of_arm(rows.aipw_scores, given) - origin
        terms[f"ipw of {policy}"] = followed * outcome
        terms[f"ipw mass of {policy}"] = followed

    table = np.stack([terms[name] for name in _term_names(arms)])
    table *= rows.sample_weight
    if clustered:
        table = by_cluster(table, rows.cluster)
    return ValueSums(
        clusters=int(np.count_nonzero(table[0])),
        totals=table.sum(axis=1),
        products=table @ table.T,
        switches=count_by((rows.arm, choice.delivered), (arms, arms)),
    )


@dataclass(frozen=True)
class Values:
    """Mean outcomes under the rule, under each arm for everyone with a choice, and as observed.

    The gains are the rule's over each, and positive where it is better. `effects` are those of arms 1 to K − 1 against
    arm 0, among the rows with a choice. An estimate that no row bears on is None.
    """

    rule: Estimate | None
    by_arm: list[Estimate | None]
    observed: Estimate | None
    gain_by_arm: list[Estimate | None]
    gain_over_observed: Estimate | None
    effects: list[Estimate | None]


@dataclass(frozen=True)
class _Smooth:
    """A smooth function of the totals: its `value`, NaN if there is none, and its `gradient` (terms,) in them."""

    value: float
    gradient: Array

    def __sub__(self, other: _Smooth) -> _Smooth:
        return _Smooth(self.value - other.value, self.gradient - other.gradient)

    def __mul__(self, other: _Smooth) -> _Smooth:
        return _Smooth(self.value * other.value, self.gradient * other.value + self.value * other.gradient)


@dataclass(frozen=True)
class ValueEstimator:
    """`sign` is 1 where a higher outcome is better, and −1 otherwise. `folds` is the number of held-out folds."""

    sums: ValueSums
    origin: float
    sign: float
    folds: int

    def aipw(self) -> Values:
        return self._values({policy: self._ratio(f"aipw of {policy}", "mass") for policy in self._policies})

    def ipw(self) -> Values:
        """By normalized inverse-propensity weighting, which uses no outcome model."""
        return self._values(
            {policy: self._ratio(f"ipw of {policy}", f"ipw mass of {policy}") for policy in self._policies}
        )

    def crude_differences(self) -> list[Estimate | None]:
        """The mean outcome in each of arms 1 to K − 1 less that in arm 0, with no adjustment."""
        first, *others = (self._ratio(f"outcome in {arm}", f"mass in {arm}") for arm in range(self.sums.arm_count))
        return [self._estimate(mean - first) for mean in others]

    @property
    def _policies(self) -> list[_Policy]:
        return [_RULE, *range(self.sums.arm_count)]

    def _values(self, means: dict[_Policy, _Smooth]) -> Values:
        rule = means[_RULE]
        by_arm = [means[arm] for arm in range(self.sums.arm_count)]
        observed = self._ratio("outcome", "mass")
        unstable = instability(self.folds) * self._variance(self._ratio("instability", "mass"))
        # The ways of treating alike differ only where there is a choice, so an effect is averaged there.
        per_free_row = self._ratio("mass", "free")
        return Values(
            rule=self._estimate(rule, offset=self.origin, extra_variance=unstable),
            by_arm=[self._estimate(mean, offset=self.origin) for mean in by_arm],
            observed=self._estimate(observed, offset=self.origin),
            gain_by_arm=[self._estimate(rule - mean, sign=self.sign, extra_variance=unstable) for mean in by_arm],
            gain_over_observed=self._estimate(rule - observed, sign=self.sign, extra_variance=unstable),
            effects=[self._estimate((mean - by_arm[0]) * per_free_row) for mean in by_arm[1:]],
        )

    def _ratio(self, numerator: str, denominator: str) -> _Smooth:
        top, bottom = self.sums.index(numerator), self.sums.index(denominator)
        totals = self.sums.totals
        gradient = np.zeros(len(totals))
        if totals[bottom] <= 0:
            return _Smooth(np.nan, gradient)
        ratio = totals[top] / totals[bottom]
        gradient[top] = 1 / totals[bottom]
        gradient[bottom] = -ratio / totals[bottom]
        return _Smooth(ratio, gradient)

    def _variance(self, smooth: _Smooth) -> float:
        return max(smooth.gradient @ self.sums.products @ smooth.gradient, 0.0)

    def _estimate(
        self, smooth: _Smooth, *, sign: float = 1.0, offset: float = 0.0, extra_variance: float = 0.0
    ) -> Estimate | None:
        if np.isnan(smooth.value):
            return None
        return Estimate.of(sign * smooth.value + offset, self._variance(smooth) + extra_variance, self.sums.clusters)
