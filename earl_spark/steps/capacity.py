"""Rules that treat at most a share of the patients.

A classifier's score is right only about its sign, so cutting it higher does not pick those who gain most. The
best capped rule treats where the benefit passes a price. That price is estimated first, the rule is fitted to
the benefit less the price, and its score is then moved so that the share is exact.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from earl_spark.core.arms import TREATED
from earl_spark.core.design import Array
from earl_spark.core.policy.costs import benefit
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import NONE_HELD_OUT
from earl_spark.core.policy.quantiles import WeightedScores, upper_cuts
from earl_spark.engines.base import Blocks
from earl_spark.rules.forms.base import DecisionFunction, RuleLearner, scores_of_all
from earl_spark.steps.costs import Costs
from earl_spark.steps.fitting import Fitter
from earl_spark.steps.rehearsing import Stage, populations_in
from earl_spark.steps.weighing import WeightedRows

# A cut this far out lies beyond every score.
_BEYOND = 1e15
# A rule that gives out this share of the places fills them.
_FILLED = 0.95


def fit_at_price(
    fitter: Fitter, learner: RuleLearner, costs: Costs, share: float
) -> tuple[Fits[DecisionFunction], Costs]:
    """The fits, which `within_share` is yet to move, and the costs with their prices."""
    pilots = fitter.fit(learner.pilot(), replace(costs, objective="centered"))
    costs = replace(costs, prices=_prices(fitter.rows, pilots, costs, share))
    fits = fitter.fit(learner, costs)
    for key, fit in fits.items():
        subpopulation, _ = key
        flat_score = fit.rule.flat_score
        # A flat rule ranks nobody, so where somebody is to be treated the pilot ranks in its place.
        if flat_score is not None and (costs.prices[subpopulation] > 0 or flat_score > 0):
            fits[key] = replace(fit, rule=pilots[key].rule, rehearsals=pilots[key].rehearsals)
    return fits, costs


def within_share(
    rows: Blocks[WeightedRows], fits: Fits[DecisionFunction], share: float, is_scarce: Array, rates: Array | None = None
) -> Fits[DecisionFunction]:
    """Raises each rule's bar until at most `share` pass it. Where places are scarce it may also fall, to fill them.

    A fit's `price` becomes its cut. With `rates`, that holds in a sample of each population.
    """
    moved = {}
    for (subpopulation, fold), (cut, above) in _cuts(rows, fits, share, rates).items():
        is_binding = is_scarce[subpopulation] or cut > 0
        cut = cut if is_binding else 0.0
        fit = fits[subpopulation, fold]
        if abs(cut) < _BEYOND:
            function = fit.rule.rescaled(slope=1.0, offset=-cut)
        else:
            function = fit.rule.rescaled(slope=0.0, offset=-float(np.sign(cut)))
        moved[subpopulation, fold] = replace(
            fit,
            rule=function,
            price=cut if abs(cut) < _BEYOND else 0.0,
            leaves_places=bool(is_binding and above < _FILLED * share),
        )
    return moved


def rehearsals_within_share(
    stage: Stage, fits: Fits[DecisionFunction], share: float, is_scarce: Array
) -> Fits[DecisionFunction]:
    """Forms can be compared only if their rehearsals keep to the cap too."""
    count = stage.folds.count
    as_fits = {
        (population, fold * count + index): Fit(rehearsal)
        for (population, fold), fit in fits.items()
        for index, rehearsal in enumerate(fit.rehearsals)
    }
    moved = within_share(stage.rows, as_fits, share, is_scarce, stage.rates)
    return {
        (population, fold): replace(
            fit, rehearsals=tuple(moved[population, fold * count + index].rule for index in range(count))
        )
        for (population, fold), fit in fits.items()
    }


def _cuts(
    rows: Blocks[WeightedRows], fits: Fits[DecisionFunction], share: float, rates: Array | None = None
) -> dict[tuple[int, int], tuple[float, float]]:
    """For each fit, the lowest score that at most `share` of its population pass, and the share that does."""
    folds = sorted({fold for _, fold in fits})
    functions = {subpopulation: [fits[subpopulation, fold].rule for fold in folds] for subpopulation, _ in fits}
    ranked = rows.map(partial(_ranking_scores, functions=functions, rates=rates))
    cuts = upper_cuts(ranked.sum, dict.fromkeys(functions, share), len(folds))
    return {
        (subpopulation, fold): (float(of_population.cut[index]), float(of_population.above[index]))
        for subpopulation, of_population in cuts.items()
        for index, fold in enumerate(folds)
        if (subpopulation, fold) in fits
    }


def _ranking_scores(
    block: WeightedRows, functions: dict[int, list[DecisionFunction]], rates: Array | None
) -> dict[int, WeightedScores]:
    """A row that must be treated takes a place whatever the cut, and one that must not takes none."""
    ranked = {}
    for subpopulation, rows in populations_in(block, functions, rates):
        scores = scores_of_all(functions[subpopulation], rows.x)
        forced_scores = np.where(rows.forced == TREATED, np.inf, -np.inf)
        ranked[subpopulation] = WeightedScores(np.where(rows.is_free, scores, forced_scores), rows.sample_weight)
    return ranked


def _prices(rows: Blocks[WeightedRows], pilots: Fits[DecisionFunction], costs: Costs, share: float) -> Array:
    """By subpopulation: the benefit at the pilot's cut, by the regression of the benefit on the pilot's score."""
    delivered = {(subpopulation, fold): fit for (subpopulation, fold), fit in pilots.items() if fold == NONE_HELD_OUT}
    cuts = _cuts(rows, delivered, share)
    functions = {subpopulation: fit.rule for (subpopulation, _), fit in delivered.items()}
    prices = np.zeros(len(costs.prices))
    for subpopulation, sums in rows.sum(partial(_regression_sums, functions=functions, costs=costs)).items():
        cut, _ = cuts[subpopulation, NONE_HELD_OUT]
        if abs(cut) < _BEYOND:
            (intercept, slope), *_ = np.linalg.lstsq(sums[:, :2], sums[:, 2], rcond=1e-12)
            prices[subpopulation] = max(intercept + slope * cut, 0)
    return prices


def _regression_sums(block: WeightedRows, functions: dict[int, DecisionFunction], costs: Costs) -> dict[int, Array]:
    """(2, 3) for each population: the weighted products of 1 and the score, with 1, the score and the benefit."""
    sums = {}
    for subpopulation, rows in populations_in(block[block.is_free], functions):
        score = functions[subpopulation].scores(rows.x)
        variables = np.stack([np.ones(len(rows)), score, benefit(costs.turned_scores(rows))])
        sums[subpopulation] = (variables[:2] * rows.sample_weight) @ variables.T
    return sums
