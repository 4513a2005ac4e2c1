"""Two choices that rehearsals decide: how far a subpopulation's rule may differ, and which form a rule takes.

Both are made again without each held-out fold, so the held-out value pays for them.
"""

from __future__ import annotations

from dataclasses import replace

from earl_spark.config.rule import RISK
from earl_spark.core.policy.choice import CLEAR, CLEAR_AGAINST_RISK, CLEAR_IN_A_SUBPOPULATION, choose
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.pooling import Blend, blends
from earl_spark.data.encoding import POOLED
from earl_spark.rules.forms.base import DecisionFunction, RuleLearner
from earl_spark.steps.costs import Costs
from earl_spark.steps.rehearsing import Stage


def pooled(fits: Fits[DecisionFunction], learner: RuleLearner, costs: Costs, stage: Stage) -> Fits[DecisionFunction]:
    """With each subpopulation's rule shrunk toward the whole population's."""
    subpopulations = sorted({population for population, _ in fits} - {POOLED})
    if not subpopulations or not all(fit.rehearsals for fit in fits.values()):
        return fits
    entries = {
        (population, fold): [fit] if population == POOLED else [fits[POOLED, fold], fit]
        for (population, fold), fit in fits.items()
    }
    trials = stage.trials(entries, costs)
    shrunk = dict(fits)
    for fold in stage.folds.held_out_folds:
        of_fold = blends(trials[POOLED, fold], [trials[subpopulation, fold] for subpopulation in subpopulations])
        for subpopulation, blend in zip(subpopulations, of_fold, strict=True):
            shrunk[subpopulation, fold] = _blended(fits[POOLED, fold], fits[subpopulation, fold], blend, learner)
    return shrunk


def _blended(
    whole: Fit[DecisionFunction], apart: Fit[DecisionFunction], blend: Blend, learner: RuleLearner
) -> Fit[DecisionFunction]:
    rule = learner.blended(whole.rule, apart.rule, blend) if blend.share_apart else whole.rule
    if rule is whole.rule:
        return replace(whole, own_share=0.0)
    if rule is apart.rule:
        return replace(apart, own_share=1.0)
    pairs = zip(whole.rehearsals, apart.rehearsals, strict=True)
    rehearsals = tuple(learner.blended(*pair, blend) for pair in pairs)
    return replace(apart, rule=rule, rehearsals=rehearsals, own_share=blend.share_apart)


def chosen(
    by_form: dict[str, Fits[DecisionFunction]], costs: Costs, stage: Stage, pools: bool
) -> Fits[DecisionFunction]:
    """The forms are the simplest first. If it `pools`, a subpopulation prefers the whole population's form."""
    candidates = list(by_form.values())
    entries = {key: [fits[key] for fits in candidates] for key in candidates[0]}
    trials = stage.trials(entries, costs)
    bars, bars_in_a_subpopulation = (
        [CLEAR_AGAINST_RISK if form == RISK else bar for form in by_form] for bar in (CLEAR, CLEAR_IN_A_SUBPOPULATION)
    )
    of_whole = {
        fold: choose(trials[POOLED, fold], _filling(entries[POOLED, fold]), bars) for fold in stage.folds.held_out_folds
    }
    fits = {}
    for (population, fold), entry in entries.items():
        order = _filling(entry)
        if population == POOLED or not pools:
            index = choose(trials[population, fold], order, bars)
        else:
            order.sort(key=lambda index: index != of_whole[fold])
            index = choose(trials[population, fold], order, bars_in_a_subpopulation)
        fits[population, fold] = entry[index]
    return fits


def _filling(fits: list[Fit[DecisionFunction]]) -> list[int]:
    """The indices of those that leave no places empty under a cap, or all if each does."""
    return [index for index, fit in enumerate(fits) if not fit.leaves_places] or list(range(len(fits)))
