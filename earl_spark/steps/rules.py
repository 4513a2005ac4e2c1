"""Weights → rules: one for the whole population and each subpopulation, and the same again without each fold."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.inference.value import FREE, Choice, eligible
from earl_spark.core.policy.costs import emphasis_power
from earl_spark.core.policy.recipes import Recipe, rule_scores
from earl_spark.core.policy.tuning import ALL_ROWS, Fit, Fits
from earl_spark.data.columns import MIN_CELL
from earl_spark.errors import InputError
from earl_spark.steps.capacity import fit_capped, with_share
from earl_spark.steps.costs import Costs
from earl_spark.steps.fitting import Placement, fit_groups
from earl_spark.steps.q_learning import q_learning
from earl_spark.steps.recipes import choose_recipe
from earl_spark.steps.weights import Weighted, Weights

if TYPE_CHECKING:
    from earl_spark.config.settings import RuleSettings, Settings
    from earl_spark.steps.cohort import Cohort

# A task holds its rows about this many times over: as bytes, as pieces, joined, by fold, and the solver's work.
_COPIES = 8


@dataclass(frozen=True)
class Rules:
    """`fits` is by group and left-out fold. A group in `fallbacks` has the whole population's, for that reason."""

    settings: RuleSettings
    recipe: Recipe
    costs: Costs
    fits: Fits
    fallbacks: dict[int, str]
    summed: list[int]

    def fit(self, group: int, target: int = ALL_ROWS) -> Fit:
        return self.fits[0 if group in self.fallbacks else group, target]

    @cached_property
    def scorer(self) -> Scorer:
        targets = [*range(self.recipe.plan.folds), ALL_ROWS]
        return Scorer(
            self.recipe, {group: np.stack([self.fits[group, own].coef for own in targets]) for group, _ in self.fits}
        )


@dataclass(frozen=True)
class Scorer:
    """What a task needs to apply the rules. A group's `coef` is by left-out fold, with the delivered rule last."""

    recipe: Recipe
    coef: dict[int, Array]

    def scores(self, block: Weighted, group: int = 0) -> Array:
        """(2, n): by the rule that was fitted without the row's fold, and by the delivered rule."""
        scores = rule_scores(block.x, self.recipe.kernel, self.coef[group])
        return np.stack([scores[self.recipe.plan.fold_of(block.cell.astype(int)), np.arange(len(block))], scores[-1]])

    def choice(self, block: Weighted, pooled: bool = False) -> Choice:
        """Each row under its own subpopulation's rule, or if `pooled` under the whole population's."""
        treats = self.scores(block) >= 0
        for group, rows in () if pooled or len(self.coef) == 1 else positions(block.group):
            if group in self.coef:
                treats[:, rows] = self.scores(block[rows], group) >= 0
        return eligible(treats, block.forced)


def recipe_for(cohort: Cohort, settings: Settings, rule: RuleSettings) -> Recipe:
    encoding = cohort.encoding
    units = encoding.by_slot(encoding.unit)[encoding.slots_of(settings.rule_columns)]
    return choose_recipe(rule, units, cohort.profile.rows, len(encoding.groups), settings.seed)


def fit_rules(cohort: Cohort, weights: Weights, settings: Settings, rule: RuleSettings, parallel: bool) -> Rules:
    recipe, sizes = recipe_for(cohort, settings, rule), weights.arms.sum(axis=1)
    if np.count_nonzero(weights.cells[0].sum(axis=1)) < (3 if rule.cv_folds > 2 else recipe.plan.cells):
        raise InputError("Too few of the folds for tuning have any rows. Use a finer id, or another seed.")
    reasons = {group: _shortfall(weights.cells[group], rule) for group in range(1, len(sizes))}
    fallbacks = {group: reason for group, reason in reasons.items() if reason}
    fitted = [group for group in range(len(sizes)) if group not in fallbacks]
    splits = settings.folds if settings.splitting == "paper" else 1
    powers = emphasis_power(sizes) * recipe.plan.adaptive
    chance = weights.sample.propensity[weights.sample.forced == FREE]
    typical = float(np.mean(chance * (1 - chance))) if len(chance) else 0.25
    costs = Costs(rule.objective, settings.sign, rule.method == "owl", splits, np.zeros(len(sizes)), powers, typical)

    if rule.method == "q_learning":
        fits = q_learning(cohort, settings, recipe.plan, fitted)
        if rule.max_share is not None:
            fits = with_share(weights, fits, None, rule.max_share, costs.prices > 0)
        return Rules(rule, recipe, costs, fits, fallbacks, fitted)

    width = min(len(recipe.plan.units), cohort.encoding.stored_width) + recipe.fitted_width
    capacity = settings.task_memory_mb * 2**20 / (8 * (width + 4) * _COPIES)
    largest = np.inf if recipe.search else {"auto": capacity, "grouped": np.inf, "summed": 0}[settings.fitting]
    grouped, summed = ([group for group in fitted if (sizes[group] > largest) == large] for large in (False, True))
    fit = partial(fit_groups, weights, where=Placement(grouped, summed, sizes, capacity, width, parallel))
    if rule.max_share is None:
        return Rules(rule, recipe, costs, fit(recipe, costs), fallbacks, summed)
    fits, costs = fit_capped(weights, recipe, costs, rule.max_share, fit)
    return Rules(rule, recipe, costs, fits, fallbacks, summed)


def _shortfall(counts: Array, rule: RuleSettings) -> str | None:
    """Why a subpopulation with these rows by cell and arm cannot have a rule of its own."""
    if counts.sum(axis=0).min() == 0:
        return "one arm only" if counts.any() else "nobody has a choice"
    if counts.sum() < rule.min_group_rows:
        return f"under {rule.min_group_rows:,} rows"
    if counts.sum(axis=0).min() < MIN_CELL:
        return f"under {MIN_CELL} rows in one arm"
    return None if counts.sum(axis=1).all() else "too few distinct ids"
