"""Weights → rules: one for the whole population and each subpopulation, and the same again without each fold."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from earl_spark.config.rule import AUTO, RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.core.arms import singled_out
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.noisy_groups import NoisyGroups, find_noisy_groups
from earl_spark.core.policy.costs import emphasis_power
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import POOLED
from earl_spark.data.features import FEW_CODES
from earl_spark.errors import InputError
from earl_spark.rules.forms.base import DecisionFunction, LearningTask, RuleLearner
from earl_spark.rules.forms.branching_learners import asked_covariates
from earl_spark.rules.forms.registry import candidate_learners
from earl_spark.steps.capacity import fit_at_price, rehearsals_within_share, within_share
from earl_spark.steps.choosing import chosen, pooled
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.costs import Costs
from earl_spark.steps.fitting import Fitter
from earl_spark.steps.lottery import lottery_chances
from earl_spark.steps.q_learning import q_learning
from earl_spark.steps.rehearsing import Stage
from earl_spark.steps.risk_scale import risk_scale
from earl_spark.steps.scorer import Scorer
from earl_spark.steps.weights import Weights, tuning_folds

# A task holds its rows about this many times over: as bytes, as pieces, joined, by fold, and the solver's work.
_COPIES = 8
# A row has this many numbers besides its design.
_ROW_EXTRAS = 4
# And on its way to a task, at most this many, and two more for each further score.
_SENT_EXTRAS = 7
# One fold is held out, and tuning leaves out another.
_FEWEST_FOLDS = 3
_EVEN_OVERLAP = 0.25


@dataclass(frozen=True)
class FittedRules:
    """`fits` is by subpopulation and held-out fold. One in `fallbacks` has none, for the reason given there.

    Under `auto`, they were chosen among the `candidates`, by form, and the `learner` is that of the delivered rule.
    """

    settings: RuleSettings
    learner: RuleLearner
    folds: TuningFolds
    costs: Costs
    fits: Fits[DecisionFunction]
    fallbacks: dict[int, str]
    summed: list[int]
    candidates: dict[str, Fits[DecisionFunction]] = field(default_factory=dict)

    def ruled_by(self, subpopulation: int) -> int:
        """The population whose rule this one gets."""
        return POOLED if subpopulation in self.fallbacks else subpopulation

    def fit(self, subpopulation: int, held_out_fold: int = NONE_HELD_OUT) -> Fit[DecisionFunction]:
        return self.fits[self.ruled_by(subpopulation), held_out_fold]

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer.of(self.fits, self.folds)


def make_learners(cohort: Cohort, settings: Settings, rule: RuleSettings) -> dict[str, RuleLearner]:
    """By form. Refuses a rule that is past its form's limits."""
    if rule.method == "q_learning" and (names := long_lists(cohort)):
        raise InputError(
            f"Q-learning cannot take the over {FEW_CODES} codes of {names[0]!r}. Group them, or use method: earl.",
            code="too_many_terms",
            column=names[0],
        )
    task = LearningTask(
        settings=rule,
        folds=tuning_folds(settings),
        features=cohort.encoding.features_of(settings.rule_columns),
        scaling=cohort.encoding.scaling(settings.rule_columns),
        rows=cohort.profile.rows,
        subpopulations=len(cohort.encoding.subpopulations),
        seed=settings.seed,
        risk_scale=risk_scale(cohort.profile, settings),
        has_costs=bool(settings.treatment_cost) or cohort.has_later_costs,
        arms=cohort.encoding.arm_count,
    )
    return candidate_learners(task)


def long_lists(cohort: Cohort) -> list[str]:
    """Q-learning has no shrinkage for these. The profile tells them, since screening narrows the encoding."""
    tallies = cohort.profile.codes.items()
    sizes = {name: sum(rows >= MIN_REPORTABLE_COUNT for rows in tally.counts.values()) for name, tally in tallies}
    return [name for name, size in sizes.items() if size > FEW_CODES]


def check_fitting(cohort: Cohort, settings: Settings) -> None:
    """Refuses to fit in one task more rows than Spark can send to one."""
    most_rows = _most_rows_sent(cohort, settings)
    is_regrouped = any(rule.method != "q_learning" for rule in (settings.rule, *settings.compare))
    if settings.fitting == "grouped" and is_regrouped and cohort.profile.rows > most_rows:
        raise InputError(
            f"fitting: grouped would send {cohort.profile.rows:,} rows to one task, and Arrow's limit of 2 GB allows "
            f"about {most_rows:,.0f} of this width. Set fitting: auto.",
            code="conflicting_settings",
        )


def _most_rows_sent(cohort: Cohort, settings: Settings) -> float:
    extras = _SENT_EXTRAS + 2 * (len(singled_out(cohort.encoding.arm_count)) - 1)
    return cohort.records.most_group_bytes / (8 * (_stored_terms(cohort, settings) + extras))


def _stored_terms(cohort: Cohort, settings: Settings) -> float:
    return min(len(cohort.encoding.terms_of(settings.rule_columns)), cohort.encoding.stored_width)


def fit_rules(cohort: Cohort, weights: Weights, settings: Settings, rule: RuleSettings, parallel: bool) -> FittedRules:
    """`rule` is `settings.rule`, or a rival of it."""
    learners = make_learners(cohort, settings, rule)
    folds = tuning_folds(settings)
    _check_folds(weights, folds)
    fallbacks = {
        subpopulation: reason
        for subpopulation in cohort.encoding.subpopulations.values()
        if (reason := _fallback_reason(weights.counts.learnable[subpopulation], rule))
    }
    populations = [number for number in cohort.encoding.populations.values() if number not in fallbacks]
    costs = _costs(cohort, weights, settings, rule)

    if rule.method == "q_learning":
        fits = q_learning(cohort, settings, folds, populations)
        if rule.max_share is not None:
            fits = within_share(weights.rows, fits, rule.max_share, is_scarce=costs.prices > 0)
        return FittedRules(rule, learners[rule.form], folds, costs, _named(fits, rule.form), fallbacks, populations)

    stage = Stage(weights.rows, folds, weights.sizes)
    by_form = {}
    for form, learner in learners.items():
        fitter = _fitter(cohort, weights, settings, learner, populations, parallel)
        fits, priced_costs = _fit_form(fitter, learner, costs, rule, weights, stage)
        by_form[form] = FittedRules(rule, learner, folds, priced_costs, _named(fits, form), fallbacks, fitter.summed)
    if rule.form != AUTO:
        return by_form[rule.form]
    candidates = {form: rules.fits for form, rules in by_form.items()}
    fits = chosen(candidates, costs, stage, rule.pools)
    return replace(by_form[str(fits[POOLED, NONE_HELD_OUT].form)], fits=fits, candidates=candidates)


def _fit_form(
    fitter: Fitter, learner: RuleLearner, costs: Costs, rule: RuleSettings, weights: Weights, stage: Stage
) -> tuple[Fits[DecisionFunction], Costs]:
    """The fits, and the costs with any prices."""
    share = rule.max_share
    if share is None or learner.ranks_by_benefit:
        fits = fitter.fit(learner, costs)
    elif keeper := learner.keeping_to(lottery_chances(weights, share)):
        # It is not pooled, since the whole population's rule could pass a subpopulation's cap.
        return fitter.fit(keeper, costs), costs
    else:
        fits, costs = fit_at_price(fitter, learner, costs, share)
    if rule.pools:
        fits = pooled(fits, learner, costs, stage)
    if share is None:
        return fits, costs
    is_scarce = costs.prices > 0
    if rule.form == AUTO:
        fits = rehearsals_within_share(stage, fits, share, is_scarce)
    fits = within_share(fitter.rows, fits, share, is_scarce)
    if learner.ranks_by_benefit:
        return fits, costs
    return {key: replace(fit, price=float(costs.prices[key[0]])) for key, fit in fits.items()}, costs


def _named(fits: Fits[DecisionFunction], form: str) -> Fits[DecisionFunction]:
    return {key: replace(fit, form=form) for key, fit in fits.items()}


def _check_folds(weights: Weights, folds: TuningFolds) -> None:
    with_rows = np.count_nonzero(weights.counts.learnable[POOLED].sum(axis=1))
    needed = _FEWEST_FOLDS if folds.held_out_count >= _FEWEST_FOLDS else folds.count
    if with_rows < needed:
        raise InputError(
            "Too few of the folds for tuning have any rows. Use a finer id, or another seed.", code="too_few_clusters"
        )


def _fallback_reason(learnable: Array, rule: RuleSettings) -> str | None:
    """Why a subpopulation with these rows (tuning folds, K) cannot have a rule of its own."""
    smallest_arm = learnable.sum(axis=0).min()
    if not smallest_arm:
        if not learnable.any():
            return "nobody has a choice"
        return "one arm only" if learnable.shape[1] == 2 else "nobody in one arm"
    if learnable.sum() < rule.min_group_rows:
        return f"under {rule.min_group_rows:,} rows"
    if smallest_arm < MIN_REPORTABLE_COUNT:
        return f"under {MIN_REPORTABLE_COUNT} rows in one arm"
    return None if learnable.sum(axis=1).all() else "too few distinct ids"


def _costs(cohort: Cohort, weights: Weights, settings: Settings, rule: RuleSettings) -> Costs:
    populations = len(weights.sizes)
    overlaps = weights.sample.overlaps[weights.sample.is_free]
    return Costs(
        objective=rule.objective,
        sign=settings.sign,
        without_outcome_model=rule.method == "owl",
        splits=settings.folds if settings.splitting == "paper" else 1,
        prices=np.zeros(populations),
        emphasis_powers=emphasis_power(weights.sizes) if rule.adaptive else np.zeros(populations),
        mean_overlap=float(overlaps.mean()) if len(overlaps) else _EVEN_OVERLAP,
        noisy_groups=_noisy_groups(cohort, weights, settings) if rule.adaptive else None,
    )


def _noisy_groups(cohort: Cohort, weights: Weights, settings: Settings) -> NoisyGroups | None:
    rows = weights.sample.where(weights.sample.is_free)
    covariates = tuple(each for _, each in asked_covariates(cohort.encoding.features_of(settings.rule_columns)))
    squares = rows.sample_weight**2 * rows.aipw_scores.var(axis=1)
    return find_noisy_groups(rows.x, squares, covariates, cohort.encoding.scaling(settings.rule_columns))


def _fitter(
    cohort: Cohort, weights: Weights, settings: Settings, learner: RuleLearner, populations: list[int], parallel: bool
) -> Fitter:
    width = _stored_terms(cohort, settings) + learner.extra_width
    capacity = settings.task_memory_mb * 2**20 / (8 * (width + _ROW_EXTRAS) * _COPIES)
    capacity = min(capacity, _most_rows_sent(cohort, settings))
    fitting = "grouped" if learner.in_memory_only else settings.fitting
    most_grouped_rows = {"auto": capacity, "grouped": np.inf, "summed": 0}[fitting]
    sizes = weights.sizes
    return Fitter(
        rows=weights.rows,
        folds=tuning_folds(settings),
        views=weights.views,
        grouped=[number for number in populations if sizes[number] <= most_grouped_rows],
        summed=[number for number in populations if sizes[number] > most_grouped_rows],
        sizes=sizes,
        capacity=capacity,
        width=width,
        parallel=parallel,
    )
