"""Rules → value: each row is scored by the rule that was tuned and fitted without its fold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED, eligible
from earl_spark.core.blocks import Sums, rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.inference.fifths import FifthSums
from earl_spark.core.inference.intervals import Choice, Estimate, EvaluationRows
from earl_spark.core.inference.paired import PairSums, Policy, differences, following, pair_sums, usual_care
from earl_spark.core.inference.tails import ArmSizes
from earl_spark.core.inference.value import ValueSums, value_sums
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import POOLED
from earl_spark.results.groups import CurvePoint, Evaluation
from earl_spark.results.review import Subgroup
from earl_spark.rules.forms.base import scores_of_all
from earl_spark.steps.alike import AlikeSums, with_treating_alike
from earl_spark.steps.excess_deaths import death_sums, excess_deaths
from earl_spark.steps.highest_risk import HighestRisk, with_highest_risk
from earl_spark.steps.lottery import judged_against_lottery, lottery_chances, sums_against_lottery
from earl_spark.steps.ranking import Ranker, describe_ranking, ranking_sums
from earl_spark.steps.rules import FittedRules
from earl_spark.steps.scorer import Scorer, choice_by
from earl_spark.steps.subgroups import SubgroupKey, SubgroupSums, describe_subgroups, subgroup_sums
from earl_spark.steps.values import as_learned, describe_value, describe_without_estimates
from earl_spark.steps.valuing import Decided, sum_over_clusters
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

COMBINED = -1
"""Stands for everyone, each under the rule of their own subpopulation."""

# The shares treated at the points of the gain curve.
_CURVE_SHARES = np.arange(1, 11) / 10


@dataclass(frozen=True)
class _PopulationSums(Sums):
    """The paired sums are of the full rule over a short one, and of a capped rule over a lottery and the highest risks.

    Those of the `forms` and of the `curve` are over treating nobody, or with several arms, over care as observed.
    """

    value: ValueSums
    brevity: PairSums | None = None
    against_lottery: PairSums | None = None
    against_highest_risk: PairSums | None = None
    forms: PairSums | None = None
    deaths: PairSums | None = None
    curve: PairSums | None = None
    fifths: FifthSums | None = None
    alike: AlikeSums | None = None
    subgroups: dict[SubgroupKey, SubgroupSums] | None = None


@dataclass(frozen=True)
class Valued:
    """The `evaluations` and `arm_sizes` are by population. The `subgroups` are under the rule as scoring applies it.

    `excess_deaths` has a rise in risk for each population in which what the verdict favours would clearly cause one.
    """

    evaluations: dict[int, Evaluation]
    excess_deaths: list[Estimate]
    arm_sizes: dict[int, ArmSizes]
    subgroups: dict[SubgroupKey, Subgroup]


@dataclass(frozen=True)
class _Pass:
    """`full` is the rule that a short one is measured against, and `curve_cuts` is (points, functions).

    `forms` are those that the rule was chosen among.

    Under a cap, `lottery_chances` is, by subpopulation, the chance of a place for each row with a choice.
    """

    scorer: Scorer
    full: Scorer | None
    forms: dict[str, Scorer]
    curve_cuts: Array
    ranker: Ranker
    lottery_chances: Array | None
    highest_risk: HighestRisk | None
    has_subpopulations: bool
    origin: float
    clustered: bool
    merits: Array | None

    def decide(self, block: WeightedRows) -> dict[str, Choice]:
        """`pooled` is the whole population's rule for everyone, and `tailored` each subpopulation's own."""
        scorers = {"": self.scorer} | {f"form {form} ": scorer for form, scorer in self.forms.items()}
        if self.full is not None:
            scorers["full "] = self.full
        scores = {prefix: scorer.scores(block) for prefix, scorer in scorers.items()}
        choices = {}
        for prefix, scorer in scorers.items():
            choices[f"{prefix}pooled"] = choice_by(scores[prefix], block)
            if self.has_subpopulations:
                choices[f"{prefix}tailored"] = choice_by(scorer.tailored(block, scores[prefix]), block)
        if self.highest_risk is not None:
            choices["highest risk pooled"] = self.highest_risk.choice(block, POOLED)
            choices["highest risk tailored"] = self.highest_risk.choice(block, block.subpopulation)
        held_out, delivered = scores[""]
        held_out_fold = self.scorer.folds.held_out_fold_of(block.tuning_fold)
        for point, cuts in enumerate(self.curve_cuts):
            # As an arm, True is TREATED.
            choices[f"point {point}"] = Choice(held_out > cuts[held_out_fold], delivered > cuts[-1]).within(
                block.forced
            )
        return choices | self.ranker.choices(block, scores[""], held_out_fold)

    def summarize(self, block: Decided) -> dict[int, _PopulationSums]:
        # A point's gain is that of the held-out rules, so its share must be theirs too.
        names = [f"point {point}" for point in range(len(self.curve_cuts))]
        points = [replace(block.policy(name), arm=block.choices[name].held_out) for name in names]
        curve = self._over_baseline(block.rows, points) if points else None
        delivered = block.choices["tailored" if self.has_subpopulations else "pooled"]
        whole = replace(
            self._sums(block, "pooled", POOLED),
            curve=curve,
            fifths=ranking_sums(block, self.clustered),
            alike=AlikeSums.of(block.rows, self.merits, self.clustered),
            subgroups=subgroup_sums(block.rows, delivered, self.clustered),
        )
        sums = {POOLED: whole}
        if self.has_subpopulations:
            sums[COMBINED] = replace(self._sums(block, "tailored", block.rows.subpopulation), alike=whole.alike)
            for subpopulation, rows in rows_by_value(block.rows.subpopulation):
                sums[subpopulation] = self._sums(block[rows], "tailored", subpopulation)
        return sums

    def _sums(self, block: Decided, name: str, subpopulation: Array | int) -> _PopulationSums:
        rows = block.rows
        brevity = against_lottery = forms = None
        if self.full is not None:
            brevity = pair_sums(rows, [(block.policy(f"full {name}"), block.policy(name))], self.clustered)
        if self.lottery_chances is not None:
            against_lottery = sums_against_lottery(block, name, self.lottery_chances[subpopulation], self.clustered)
        if self.forms:
            forms = self._over_baseline(rows, [block.policy(f"form {form} {name}") for form in self.forms])
        value = value_sums(rows, block.choices[name], self.origin, self.clustered, self.merits)
        deaths = death_sums(rows, block.choices[name], self.merits, self.clustered)
        return _PopulationSums(
            value, brevity, against_lottery, _against_highest_risk(block, name, self.clustered), forms, deaths
        )

    def _over_baseline(self, rows: EvaluationRows, policies: list[Policy]) -> PairSums:
        untreated = eligible(CONTROL, rows.forced)
        baseline = following(rows, Choice(untreated, untreated)) if rows.arm_count == 2 else usual_care(rows)
        return pair_sums(rows, [(policy, baseline) for policy in policies], self.clustered)


def _against_highest_risk(block: Decided, name: str, clustered: bool) -> PairSums | None:
    if f"highest risk {name}" not in block.choices:
        return None
    return pair_sums(block.rows, [(block.policy(name), block.policy(f"highest risk {name}"))], clustered)


def evaluate_rules(weights: Weights, rules: FittedRules, full: FittedRules | None, settings: Settings) -> Valued:
    """For each population, and for COMBINED. `full` is the rule that a short one is measured against."""
    cap = rules.settings.max_share
    job = _Pass(
        scorer=rules.scorer,
        full=None if full is None else full.scorer,
        forms={form: Scorer.of(fits, rules.folds) for form, fits in rules.candidates.items()},
        curve_cuts=_curve_cuts(weights.sample, rules.scorer),
        ranker=Ranker.of(weights.sample, rules.scorer),
        lottery_chances=None if cap is None else lottery_chances(weights, cap),
        highest_risk=None
        if cap is None
        else HighestRisk.of(weights, rules.scorer.given, range(len(weights.sizes)), settings),
        has_subpopulations=len(weights.sizes) > 1,
        origin=weights.origin,
        clustered=weights.clustered,
        merits=weights.merits,
    )
    sums = sum_over_clusters(weights, job.decide, job.summarize)
    evaluations = {number: _describe(sums[number], number, weights, rules, settings) for number in sums}
    rises = [
        excess_deaths(sums[number].deaths, evaluations[number], weights, settings, cap, _tests(number, weights))
        for number in sums
    ]
    return Valued(
        evaluations=evaluations,
        excess_deaths=[rise for rise in rises if rise is not None],
        arm_sizes={number: sums[number].value.arm_sizes for number in sums},
        subgroups=describe_subgroups(sums[POOLED].subgroups or {}, weights, settings, is_learned=True),
    )


def evaluate_incumbent(weights: Weights, settings: Settings) -> Valued:
    """In the whole population. Under a cap it is set against a lottery, with as many places as it fills, if more."""
    cap, chance, highest_risk = settings.rule.max_share, None, None
    if cap is not None:
        highest_risk = HighestRisk.of(weights, _given_by_incumbent, range(1), settings)
        treated_mass, mass = weights.rows.sum(_incumbent_masses)
        chance = lottery_chances(weights, max(cap, treated_mass / mass))[POOLED]
    summarize = partial(
        _incumbent_sums, origin=weights.origin, clustered=weights.clustered, merits=weights.merits, chance=chance
    )
    sums = sum_over_clusters(weights, partial(_incumbent_choices, highest_risk=highest_risk), summarize)
    assert sums.alike is not None
    evaluation = describe_value(sums.value, weights, settings)
    if sums.against_lottery is not None:
        evaluation = judged_against_lottery(evaluation, sums.against_lottery, settings)
    evaluation = with_highest_risk(evaluation, sums.against_highest_risk, settings)
    evaluation = with_treating_alike(evaluation, sums.alike, weights, settings)
    rise = excess_deaths(sums.deaths, evaluation, weights, settings, cap)
    return Valued(
        evaluations={POOLED: evaluation},
        excess_deaths=[] if rise is None else [rise],
        arm_sizes={POOLED: sums.value.arm_sizes},
        subgroups=describe_subgroups(sums.subgroups or {}, weights, settings, is_learned=False),
    )


def _incumbent_choices(block: WeightedRows, highest_risk: HighestRisk | None) -> dict[str, Choice]:
    rival = {} if highest_risk is None else {"highest risk incumbent": highest_risk.choice(block, POOLED)}
    return {"incumbent": block.incumbent_choice()} | rival


def _given_by_incumbent(block: WeightedRows, population: int) -> Array:
    return block.incumbent_choice().delivered


def _incumbent_masses(block: WeightedRows) -> Array:
    """Of the rows that it treats, and of all."""
    return np.array([block.sample_weight @ (block.incumbent_choice().delivered == TREATED), block.sample_weight.sum()])


def _incumbent_sums(
    block: Decided, origin: float, clustered: bool, merits: Array | None, chance: Array | None
) -> _PopulationSums:
    rows, choice = block.rows, block.choices["incumbent"]
    return _PopulationSums(
        value=value_sums(rows, choice, origin, clustered, merits),
        against_lottery=None if chance is None else sums_against_lottery(block, "incumbent", chance, clustered),
        against_highest_risk=_against_highest_risk(block, "incumbent", clustered),
        deaths=death_sums(rows, choice, merits, clustered),
        alike=AlikeSums.of(rows, merits, clustered),
        subgroups=subgroup_sums(rows, choice, clustered),
    )


def _curve_cuts(sample: WeightedRows, scorer: Scorer) -> Array:
    """For each point and each of the whole population's functions, the score that this share of the free rows pass."""
    if sample.arm_count > 2:
        return np.zeros(0)
    scores = scores_of_all(scorer.functions[POOLED], sample.x[sample.is_free])
    if scores.size:
        cuts = np.quantile(scores, 1 - _CURVE_SHARES, axis=1, method="lower")
    else:
        cuts = np.zeros((len(_CURVE_SHARES), len(scores)))
    # A cut is a row's own score. Just above it, rounding cannot decide about that row.
    cuts += 1e-9 * (np.abs(cuts) + 1e-3)
    cuts[-1] = -np.inf
    return cuts


def _tests(population: int, weights: Weights) -> int:
    """The subpopulations share the 5% of false verdicts."""
    return 1 if population in (POOLED, COMBINED) else len(weights.sizes) - 1


def _describe(
    sums: _PopulationSums, population: int, weights: Weights, rules: FittedRules, settings: Settings
) -> Evaluation:
    if population not in (POOLED, COMBINED):
        # With barely any rows in an arm, the estimates would rest on the outcome model alone.
        smallest_arm = weights.counts.learnable[population].sum(axis=0).min()
        if smallest_arm < MIN_REPORTABLE_COUNT or sums.value.clusters < 2:
            return describe_without_estimates(sums.value, weights, settings)
    arms, sign, folds = sums.value.arm_count, settings.sign, settings.rule.cv_folds
    tests = _tests(population, weights)
    evaluation = as_learned(describe_value(sums.value, weights, settings, tests), arms, sign)
    if sums.forms is None:
        baseline = "observed" if settings.has_several_arms else "treat_none"
        evaluation = replace(evaluation, forms={rules.settings.form: evaluation.aipw.gain[baseline]})
    else:
        gains = [difference.gain.as_best_of(arms) for difference in differences(sums.forms, sign, folds)]
        evaluation = replace(evaluation, forms=dict(zip(rules.candidates, gains, strict=True)))
    if sums.brevity is not None:
        (difference,) = differences(sums.brevity, sign, folds)
        evaluation = replace(evaluation, cost_of_brevity=difference.gain)
    if sums.against_lottery is not None:
        evaluation = judged_against_lottery(evaluation, sums.against_lottery, settings, tests)
    evaluation = with_highest_risk(evaluation, sums.against_highest_risk, settings)
    if sums.curve is not None:
        # Tied scores give several cuts one share.
        gains_by_share = {point.share: point.gain for point in differences(sums.curve, sign, folds)}
        gains_by_share[0.0] = Estimate(0.0, 0.0, 0.0, 0.0)
        curve = [CurvePoint(gain=gains_by_share[share], share=share) for share in sorted(gains_by_share)]
        evaluation = replace(evaluation, gain_curve=curve)
    if sums.fifths is not None:
        evaluation = replace(evaluation, ranking=describe_ranking(sums.fifths, settings))
    if sums.alike is not None:
        evaluation = with_treating_alike(evaluation, sums.alike, weights, settings)
    return evaluation
