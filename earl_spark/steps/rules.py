"""Weights → rules: one for the whole population and each subpopulation, and the same again without each fold."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from earl_spark.config.rule import RuleSettings
from earl_spark.config.settings import Settings
from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice
from earl_spark.core.policy.costs import arm_by_score, emphasis_power, overlap
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import POOLED
from earl_spark.errors import InputError
from earl_spark.rules.forms.base import DecisionFunction, LearningTask, RuleLearner, scores_of_all
from earl_spark.rules.forms.registry import form_named
from earl_spark.steps.capacity import fit_capped, within_share
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.costs import Costs
from earl_spark.steps.fitting import Fitter
from earl_spark.steps.q_learning import q_learning
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights, tuning_folds

# A task holds its rows about this many times over: as bytes, as pieces, joined, by fold, and the solver's work.
_COPIES = 8
# A row has this many numbers besides its design.
_ROW_EXTRAS = 4
# One fold is held out, and tuning leaves out another.
_FEWEST_FOLDS = 3
_EVEN_OVERLAP = 0.25


@dataclass(frozen=True)
class Scorer:
    """What a task needs to apply the rules. A population's `functions` are by held-out fold, the delivered last."""

    folds: TuningFolds
    functions: dict[int, list[DecisionFunction]]

    def scores(self, block: WeightedRows, subpopulation: int = POOLED) -> tuple[Array, Array]:
        """Each row's score (n,) by the rule that was fitted without its fold, and by the delivered rule."""
        scores = scores_of_all(self.functions[subpopulation], block.x)
        return scores[self.folds.held_out_fold_of(block.tuning_fold), np.arange(len(block))], scores[-1]

    def choice(self, block: WeightedRows, pooled: bool = False) -> Choice:
        """Each row under its own subpopulation's rule, or if `pooled` under the whole population's."""
        held_out, delivered = self.scores(block)
        if not pooled and len(self.functions) > 1:
            for subpopulation, rows in rows_by_value(block.subpopulation):
                if subpopulation in self.functions:
                    held_out[rows], delivered[rows] = self.scores(block[rows], subpopulation)
        return Choice(arm_by_score(held_out), arm_by_score(delivered)).within(block.forced)


@dataclass(frozen=True)
class FittedRules:
    """`fits` is by subpopulation and held-out fold. One in `fallbacks` has none, for the reason given there."""

    settings: RuleSettings
    learner: RuleLearner
    folds: TuningFolds
    costs: Costs
    fits: Fits[DecisionFunction]
    fallbacks: dict[int, str]
    summed: list[int]

    def ruled_by(self, subpopulation: int) -> int:
        """The population whose rule this one gets."""
        return POOLED if subpopulation in self.fallbacks else subpopulation

    def fit(self, subpopulation: int, held_out_fold: int = NONE_HELD_OUT) -> Fit[DecisionFunction]:
        return self.fits[self.ruled_by(subpopulation), held_out_fold]

    @cached_property
    def scorer(self) -> Scorer:
        folds = [*range(self.folds.held_out_count), NONE_HELD_OUT]
        subpopulations = dict.fromkeys(subpopulation for subpopulation, _ in self.fits)
        return Scorer(self.folds, {key: [self.fits[key, fold].rule for fold in folds] for key in subpopulations})


def make_learner(cohort: Cohort, settings: Settings, rule: RuleSettings) -> RuleLearner:
    """Refuses a rule that is past its form's limits."""
    task = LearningTask(
        settings=rule,
        folds=tuning_folds(settings),
        scaling=cohort.encoding.scaling(settings.rule_columns),
        rows=cohort.profile.rows,
        subpopulations=len(cohort.encoding.subpopulations),
        seed=settings.seed,
    )
    return form_named(rule.form).make_learner(task)


def fit_rules(cohort: Cohort, weights: Weights, settings: Settings, rule: RuleSettings, parallel: bool) -> FittedRules:
    """`rule` is `settings.rule`, or a rival of it."""
    learner = make_learner(cohort, settings, rule)
    folds = tuning_folds(settings)
    _check_folds(weights, folds)
    fallbacks = {
        subpopulation: reason
        for subpopulation in cohort.encoding.subpopulations.values()
        if (reason := _fallback_reason(weights.counts.learnable[subpopulation], rule))
    }
    populations = [number for number in cohort.encoding.populations.values() if number not in fallbacks]
    costs = _costs(weights, settings, rule)

    if rule.method == "q_learning":
        fits = q_learning(cohort, settings, folds, populations)
        if rule.max_share is not None:
            fits = within_share(weights.rows, fits, rule.max_share, is_scarce=costs.prices > 0)
        return FittedRules(rule, learner, folds, costs, fits, fallbacks, summed=populations)

    fitter = _fitter(cohort, weights, settings, learner, populations, parallel)
    if rule.max_share is None:
        fits = fitter.fit(learner, costs)
    else:
        fits, costs = fit_capped(fitter, learner, costs, rule.max_share)
    return FittedRules(rule, learner, folds, costs, fits, fallbacks, fitter.summed)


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
        return "one arm only" if learnable.any() else "nobody has a choice"
    if learnable.sum() < rule.min_group_rows:
        return f"under {rule.min_group_rows:,} rows"
    if smallest_arm < MIN_REPORTABLE_COUNT:
        return f"under {MIN_REPORTABLE_COUNT} rows in one arm"
    return None if learnable.sum(axis=1).all() else "too few distinct ids"


def _costs(weights: Weights, settings: Settings, rule: RuleSettings) -> Costs:
    populations = len(weights.sizes)
    overlaps = overlap(weights.sample.propensities[weights.sample.is_free])
    return Costs(
        objective=rule.objective,
        sign=settings.sign,
        without_outcome_model=rule.method == "owl",
        splits=settings.folds if settings.splitting == "paper" else 1,
        prices=np.zeros(populations),
        emphasis_powers=emphasis_power(weights.sizes) if rule.adaptive else np.zeros(populations),
        mean_overlap=float(overlaps.mean()) if len(overlaps) else _EVEN_OVERLAP,
    )


def _fitter(
    cohort: Cohort, weights: Weights, settings: Settings, learner: RuleLearner, populations: list[int], parallel: bool
) -> Fitter:
    terms = len(cohort.encoding.terms_of(settings.rule_columns))
    width = min(terms, cohort.encoding.stored_width) + learner.extra_width
    capacity = settings.task_memory_mb * 2**20 / (8 * (width + _ROW_EXTRAS) * _COPIES)
    fitting = "grouped" if learner.in_memory_only else settings.fitting
    most_grouped_rows = {"auto": capacity, "grouped": np.inf, "summed": 0}[fitting]
    sizes = weights.sizes
    return Fitter(
        rows=weights.rows,
        folds=tuning_folds(settings),
        grouped=[number for number in populations if sizes[number] <= most_grouped_rows],
        summed=[number for number in populations if sizes[number] > most_grouped_rows],
        sizes=sizes,
        capacity=capacity,
        width=width,
        parallel=parallel,
    )
