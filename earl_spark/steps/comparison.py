"""Sets several methods' rules side by side, in one pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from earl_spark.config.rule import RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.inference.paired import PairSums, differences, pair_sums
from earl_spark.core.inference.value import ValueSums, value_sums
from earl_spark.data.encoding import POOLED
from earl_spark.results.checks import COMPETING_CODE
from earl_spark.results.commands import Agreement, Comparison, Method, MethodDifference
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.describer import Describer
from earl_spark.steps.excess_deaths import death_sums, excess_deaths
from earl_spark.steps.inference import permutation_tests
from earl_spark.steps.lottery import judged_against_lottery, lottery_chances, sums_against_lottery
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.scorer import Scorer
from earl_spark.steps.values import as_learned, describe_value
from earl_spark.steps.valuing import Decided, sum_over_clusters
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

_METHOD_NAMES = {"earl": "EARL", "owl": "OWL", "q_learning": "Q-learning", "value_search": "value search"}


@dataclass(frozen=True)
class _ComparisonSums(Sums):
    """`agreeing` is the weight of the rows on which two methods agree, with care as observed as the last method."""

    values: dict[str, ValueSums]
    pairs: dict[tuple[str, str], PairSums]
    against_lottery: dict[str, PairSums]
    deaths: dict[str, PairSums | None]
    agreeing: Array


@dataclass(frozen=True)
class _Pass:
    """`lottery_chances` has the methods with a cap, and is by subpopulation."""

    scorers: dict[str, Scorer]
    lottery_chances: dict[str, Array]
    origin: float
    clustered: bool
    merits: Array | None

    def decide(self, block: WeightedRows) -> dict[str, Choice]:
        return {name: scorer.choice(block) for name, scorer in self.scorers.items()}

    def summarize(self, block: Decided) -> _ComparisonSums:
        rows = block.rows
        policies = {name: block.policy(name) for name in self.scorers}
        arms = np.column_stack([*(policy.arm for policy in policies.values()), rows.arm])
        return _ComparisonSums(
            values={
                name: value_sums(rows, block.choices[name], self.origin, self.clustered, self.merits)
                for name in policies
            },
            pairs={
                (first, second): pair_sums(rows, [(policies[first], policies[second])], self.clustered)
                for first, second in combinations(policies, 2)
            },
            against_lottery={
                name: sums_against_lottery(block, name, chances[rows.subpopulation], self.clustered)
                for name, chances in self.lottery_chances.items()
            },
            deaths={name: death_sums(rows, block.choices[name], self.merits, self.clustered) for name in policies},
            agreeing=np.stack([rows.sample_weight @ (arms == of_method[:, None]) for of_method in arms.T]),
        )


def method_name(rule: RuleSettings, among: Sequence[RuleSettings]) -> str:
    """The method and loss, and whatever tells it from others that have both the same."""
    words = [_METHOD_NAMES[rule.method]]
    if rule.relaxed:
        words.append(rule.loss)
    alike = [other for other in among if (other.method, other.loss) == (rule.method, rule.loss)]
    words += [f"{name}={value}" for name, value in rule if any(getattr(other, name) != value for other in alike)]
    return " ".join(words)


def method_file(index: int, rule: RuleSettings) -> str:
    return f"rules/{index}-{rule.method}.json"


def compare_rules(cohort: Cohort, weights: Weights, fitted: list[FittedRules], settings: Settings) -> Comparison:
    """The rules' settings must all differ."""
    all_settings = [rules.settings for rules in fitted]
    by_name = {method_name(rules.settings, all_settings): rules for rules in fitted}
    caps = {name: rules.settings.max_share for name, rules in by_name.items()}
    job = _Pass(
        scorers={name: rules.scorer for name, rules in by_name.items()},
        lottery_chances={name: lottery_chances(weights, cap) for name, cap in caps.items() if cap is not None},
        origin=weights.origin,
        clustered=weights.clustered,
        merits=weights.merits,
    )
    sums = sum_over_clusters(weights, job.decide, job.summarize)
    evaluations = {
        name: as_learned(describe_value(of_method, weights, settings), of_method.arm_count, settings.sign)
        for name, of_method in sums.values.items()
    }
    for name, against_lottery in sums.against_lottery.items():
        evaluations[name] = judged_against_lottery(evaluations[name], against_lottery, settings)
    for name, deaths in sums.deaths.items():
        raises_deaths = excess_deaths(deaths, evaluations[name], weights, settings, caps[name]) is not None
        if raises_deaths and COMPETING_CODE not in settings.waive:
            evaluations[name] = evaluations[name].withheld([COMPETING_CODE])

    describer = Describer.of(cohort, weights, settings)
    methods = [
        Method(
            name=name,
            file=method_file(index, rules.settings),
            rule=rules.settings.describe(),
            converged=all(fit.converged for fit in rules.fits.values()),
            n_recommended=None if settings.has_several_arms else int(sums.values[name].switches[:, TREATED].sum()),
            fitted=describer.describe(rules.fit(POOLED), permutation_tests(weights, rules, settings.seed).get(POOLED)),
            evaluation=evaluations[name],
        )
        for index, (name, rules) in enumerate(by_name.items())
    ]
    pairs = []
    for (first, second), of_pair in sums.pairs.items():
        (difference,) = differences(of_pair, settings.sign, settings.rule.cv_folds)
        pairs.append(MethodDifference(first=first, second=second, gain=difference.gain))
    # A method agrees with itself on all the weight there is.
    shares = sums.agreeing / sums.agreeing[0, 0]
    agreement = Agreement(names=[*by_name, "observed"], matrix=shares.tolist())
    return Comparison(methods=methods, differences=pairs, agreement=agreement)
