"""Values and gains with 95% intervals, from sums over clusters.

Every estimate is a smooth function of the totals of a few terms. Its variance comes by the delta method
from the cross-products of those terms' sums within clusters, so one pass serves all the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from earl_spark.core.arms import FREE, of_arm
from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import residual_weights
from earl_spark.core.inference.intervals import (
    Choice,
    Estimate,
    EvaluationRows,
    arm_sizes,
    by_cluster,
    instability,
    widened,
)
from earl_spark.core.inference.paired import PairSums, implied_noise
from earl_spark.core.inference.ruled_out import Pair, effect_of, effect_sums
from earl_spark.core.inference.sensitivity import SensitivitySums, sensitivity_sums
from earl_spark.core.inference.tails import ArmSizes, PowerSums, Tails

_RULE, _OBSERVED = "rule", "observed"
_Policy = int | str
"""An arm, which stands for giving it to everyone with a choice, or _RULE, or _OBSERVED."""
_Contrast = tuple[_Policy, _Policy | None]
"""The first policy's value, less the second's if there is one."""


def _pairs(arms: int) -> list[Pair]:
    """Each arm, with each earlier one."""
    return [(later, earlier) for earlier, later in combinations(range(arms), 2)]


def _comparisons(arms: int) -> list[tuple[_Policy, _Policy]]:
    """Those that confounding could bias: the effect in each pair of arms, and then the rule's gain over each arm."""
    return [*_pairs(arms), *((_RULE, arm) for arm in range(arms))]


def _contrasts(arms: int) -> list[_Contrast]:
    policies: list[_Policy] = [_RULE, _OBSERVED, *range(arms)]
    return [*_comparisons(arms), (_RULE, _OBSERVED), *((policy, None) for policy in policies)]


def _score_name(policy: _Policy) -> str:
    return "outcome" if policy == _OBSERVED else f"aipw of {policy}"


def _term_names(arms: int) -> list[str]:
    names = ["mass", "free", "outcome", "instability", "aipw of the forced"]
    for arm in range(arms):
        names += [f"mass in {arm}", f"outcome in {arm}", f"recommended {arm}"]
    for policy in (_RULE, *range(arms)):
        names += [f"aipw of {policy}", f"ipw of {policy}", f"ipw mass of {policy}"]
    return names


@dataclass(frozen=True)
class ValueSums(Sums):
    """The terms' `totals` (terms,), and the `products` (terms, terms) of their sums within clusters.

    `switches` (K, K) counts rows by the arm that they got, and then by the one that the delivered rule gives them.
    `chosen` (K,) counts the rows with a choice by the latter.
    `ruled_out` (K,) counts those that may not get each of several arms, and `where_allowed` then has their effects.
    `powers` and `noise`, the least variance of a total, are by contrast.
    """

    clusters: int
    totals: Array
    products: Array
    switches: Array
    chosen: Array
    ruled_out: Array
    where_allowed: dict[Pair, PairSums] | None
    powers: PowerSums
    arm_sizes: ArmSizes
    noise: Array
    sensitivity: SensitivitySums

    @property
    def arm_count(self) -> int:
        return len(self.switches)

    def index(self, term: str) -> int:
        return _term_names(self.arm_count).index(term)

    def share_recommended(self, arm: int) -> float | None:
        """The weighted share of rows to which the delivered rule gives this arm."""
        mass = self.totals[self.index("mass")]
        return float(self.totals[self.index(f"recommended {arm}")] / mass) if mass else None


def value_sums(
    rows: EvaluationRows, choice: Choice, origin: float, clustered: bool, merits: Array | None = None
) -> ValueSums:
    """`rows` must hold whole clusters. Outcomes are measured from `origin`, so that squares keep their digits.

    Where an arm is ruled out, the arms' `merits` say which takes its place.
    """
    arms = rows.arm_count
    choice = choice.within(rows.forced)
    outcome = rows.outcome - origin
    terms = {
        "mass": np.ones(len(rows)),
        "free": rows.forced == FREE,
        "outcome": outcome,
        "aipw of the forced": (rows.forced != FREE) * (of_arm(rows.aipw_scores, choice.delivered) - origin),
        "instability": of_arm(rows.aipw_scores, choice.held_out) - of_arm(rows.aipw_scores, choice.delivered),
    }
    policies: dict[_Policy, Array] = {_RULE: choice.held_out}
    for arm in range(arms):
        terms[f"mass in {arm}"] = rows.arm == arm
        terms[f"outcome in {arm}"] = (rows.arm == arm) * outcome
        terms[f"recommended {arm}"] = choice.delivered == arm
        policies[arm] = rows.giving(arm, merits)
    weights: dict[_Policy, Array] = {}
    for policy, given in policies.items():
        weights[policy] = residual_weights(rows.arm, rows.propensities, rows.arm == given, rows.reach_in(given))
        terms[f"aipw of {policy}"] = of_arm(rows.aipw_scores, given) - origin
        terms[f"ipw of {policy}"] = weights[policy] * outcome
        terms[f"ipw mass of {policy}"] = weights[policy]

    table = np.stack([terms[name] for name in _term_names(arms)])
    table *= rows.sample_weight
    if clustered:
        table = by_cluster(table, rows.cluster)
    sums_of = dict(zip(_term_names(arms), table, strict=True))
    return ValueSums(
        clusters=int(np.count_nonzero(table[0])),
        totals=table.sum(axis=1),
        products=table @ table.T,
        switches=count_by((rows.arm, choice.delivered), (arms, arms)),
        chosen=np.bincount(choice.delivered[rows.forced == FREE], minlength=arms),
        ruled_out=np.zeros(arms, int) if rows.allowed is None else (~rows.allowed).sum(axis=0),
        where_allowed=effect_sums(rows, _pairs(arms), clustered),
        powers=_powers(sums_of, arms),
        arm_sizes=arm_sizes(rows, clustered),
        noise=_noise(rows, weights),
        sensitivity=sensitivity_sums(
            rows, [(policies[first], policies[second]) for first, second in _comparisons(arms)]
        ),
    )


def _powers(sums_of: dict[str, Array], arms: int) -> PowerSums:
    """`sums_of` has each term's sums within clusters. Effects come first, and are means over those with a choice."""
    contrast_sums = [
        sums_of[_score_name(first)] - (0 if second is None else sums_of[_score_name(second)])
        for first, second in _contrasts(arms)
    ]
    effect_count = len(_pairs(arms))
    of_effects = PowerSums.of(np.stack(contrast_sums[:effect_count]), sums_of["free"])
    return of_effects.joined(PowerSums.of(np.stack(contrast_sums[effect_count:]), sums_of["mass"]))


def _noise(rows: EvaluationRows, weights: dict[_Policy, Array]) -> Array:
    """`weights` are the residual weights of the rule and of each arm."""
    contrasts = _contrasts(rows.arm_count)
    weights = weights | {_OBSERVED: np.ones(len(rows))}
    return np.array(
        [implied_noise(rows, weights[first], 0.0 if second is None else weights[second]) for first, second in contrasts]
    )


@dataclass(frozen=True)
class Values:
    """Mean outcomes under the rule, under each arm for everyone with a choice, and as observed.

    The gains are the rule's over each, and positive where it is better. `effects` are those of each arm against each
    other, among the rows that may have either. An estimate that no row bears on is None.
    """

    rule: Estimate | None
    by_arm: list[Estimate | None]
    observed: Estimate | None
    gain_by_arm: list[Estimate | None]
    gain_over_observed: Estimate | None
    effects: dict[Pair, Estimate | None]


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
        means = {policy: self._ratio(f"aipw of {policy}", "mass") for policy in self._policies}
        if self.sums.where_allowed is None:
            return self._values(means, self._effects(means))
        effects = {pair: effect_of(sums, self.folds) for pair, sums in self.sums.where_allowed.items()}
        return self._values(means, effects)

    def ipw(self) -> Values:
        """By normalized inverse-propensity weighting, which uses no outcome model. It has effects only of two arms."""
        means = {policy: self._ratio(f"ipw of {policy}", f"ipw mass of {policy}") for policy in self._policies}
        return self._values(means, self._effects(means) if self.sums.arm_count == 2 else {})

    def crude_differences(self) -> list[Estimate | None]:
        """The mean outcome in each of arms 1 to K − 1 less that in arm 0, with no adjustment."""
        first, *others = (self._ratio(f"outcome in {arm}", f"mass in {arm}") for arm in range(self.sums.arm_count))
        return [self._crude_estimate(mean - first) for mean in others]

    def means_with_a_choice(self) -> list[float]:
        """The mean outcome in each arm among the rows with a choice, which are what the `effects` compare."""
        of_forced = self._ratio("aipw of the forced", "free").value
        arms = range(self.sums.arm_count)
        return [self._ratio(f"aipw of {arm}", "free").value - of_forced + self.origin for arm in arms]

    def robustness_values(self) -> tuple[list[float], list[float]]:
        """Those of the effect in each pair of arms, and of the `gain_by_arm`."""
        sums = self.sums
        values = []
        for index, (first, second) in enumerate(_comparisons(sums.arm_count)):
            total = sums.totals[sums.index(_score_name(first))] - sums.totals[sums.index(_score_name(second))]
            mass = sums.totals[sums.index("mass" if first == _RULE else "free")]
            values.append(sums.sensitivity.robustness_value(index, total, mass) if mass > 0 else 0.0)
        return values[: -sums.arm_count], values[-sums.arm_count :]

    @property
    def _policies(self) -> list[_Policy]:
        return [_RULE, *range(self.sums.arm_count)]

    def _effects(self, means: dict[_Policy, _Smooth]) -> dict[Pair, Estimate | None]:
        return {pair: self._estimate(means, *pair) for pair in _pairs(self.sums.arm_count)}

    def _values(self, means: dict[_Policy, _Smooth], effects: dict[Pair, Estimate | None]) -> Values:
        means = means | {_OBSERVED: self._ratio("outcome", "mass")}
        arms = range(self.sums.arm_count)
        reversed_effects = {(second, first): effect and -effect for (first, second), effect in effects.items()}
        return Values(
            rule=self._estimate(means, _RULE),
            by_arm=[self._estimate(means, arm) for arm in arms],
            observed=self._estimate(means, _OBSERVED),
            gain_by_arm=[self._estimate(means, _RULE, arm) for arm in arms],
            gain_over_observed=self._estimate(means, _RULE, _OBSERVED),
            effects=effects | reversed_effects,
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
        self, means: dict[_Policy, _Smooth], first: _Policy, second: _Policy | None = None
    ) -> Estimate | None:
        """A value, a gain of the rule, or an effect."""
        sums = self.sums
        smooth = means[first] if second is None else means[first] - means[second]
        mass = sums.totals[sums.index("mass")]
        if first != _RULE and second is not None:
            # The ways of treating alike differ only where there is a choice, so an effect is averaged there.
            smooth *= self._ratio("mass", "free")
            mass = sums.totals[sums.index("free")]
        if np.isnan(smooth.value):
            return None
        contrast = _contrasts(sums.arm_count).index((first, second))
        own_variance = self._variance(smooth)
        variance = max(own_variance, sums.noise[contrast] / mass**2)
        if first == _RULE:
            variance += instability(self.folds) * self._variance(self._ratio("instability", "mass"))
        sign = self.sign if first == _RULE and second is not None else 1.0
        offset = self.origin if second is None else 0.0
        tails = sums.powers.tails(contrast).turned(sign).at_most(self._even_clusters(first, second))
        tails = widened(tails, own_variance, variance)
        return Estimate.of(sign * smooth.value + offset, variance, sums.clusters, tails)

    def _even_clusters(self, first: _Policy, second: _Policy | None) -> float:
        """Those of the thinnest arm that an estimate leans on."""
        by_arm = self.sums.arm_sizes.even_clusters()
        if first == _OBSERVED:
            return np.inf
        if isinstance(first, int):
            return min(by_arm[arm] for arm in (first, second) if isinstance(arm, int))
        return by_arm.min()

    def _crude_estimate(self, smooth: _Smooth) -> Estimate | None:
        if np.isnan(smooth.value):
            return None
        tails = Tails(even_clusters=self.sums.arm_sizes.even_clusters().min())
        return Estimate.of(smooth.value, self._variance(smooth), self.sums.clusters, tails)
