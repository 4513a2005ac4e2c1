"""Rules that treat at most a share of the patients.

A classifier's score is right only about its sign, so cutting it higher does not pick those who gain most. The
best capped rule treats where the benefit passes a price. That price is estimated first, the rule is fitted to
the benefit less the price, and its intercept is then moved so that the share is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.inference.value import FREE
from earl_spark.core.policy.kernels import Kernel
from earl_spark.core.policy.quantiles import Ranked, upper_cuts
from earl_spark.core.policy.recipes import Recipe, rule_scores
from earl_spark.core.policy.tuning import ALL_ROWS, Fit, Fits
from earl_spark.steps.costs import Costs
from earl_spark.steps.weights import Weighted, Weights

# A cut this far out lies beyond every score.
_BEYOND = 1e15
_FLAT = 1e-6


def fit_capped(
    weights: Weights, recipe: Recipe, costs: Costs, share: float, fit: Callable[[Recipe, Costs], Fits]
) -> tuple[Fits, Costs]:
    # With a large shift the logistic loss is close to least squares, so this pilot's score follows the benefit.
    lambdas = (1e-3,) if recipe.kernel is None else (1.0, 0.1, 0.01, 1e-3)
    plan = replace(recipe.plan, loss="logistic", objective="centered", lambdas=lambdas, shifts=(8.0,), l1_ratio=0.0)
    pilot = fit(replace(recipe, plan=plan, search=False), replace(costs, objective="centered"))
    costs = replace(costs, prices=_prices(weights, pilot, recipe.kernel, costs, share))
    fits = fit(recipe, costs)
    for key, own in fits.items():
        # A flat rule ranks nobody, so the pilot ranks in its place.
        if np.abs(own.coef[1:]).max(initial=0) < _FLAT * abs(own.coef[0]) and (costs.prices[key[0]] or own.coef[0] > 0):
            fits[key] = replace(own, coef=pilot[key].coef)
    return with_share(weights, fits, recipe.kernel, share, costs.prices > 0), costs


def with_share(weights: Weights, fits: Fits, kernel: Kernel | None, share: float, scarce: Array) -> Fits:
    """Raises each rule's bar until at most `share` pass it. In `scarce` groups it may also fall, to fill places."""
    cuts, moved = _cuts(weights, fits, kernel, share), {}
    for key, fit in fits.items():
        cut = cuts[key] if scarce[key[0]] else max(cuts[key], 0.0)
        first = np.eye(1, len(fit.coef))[0]
        moved[key] = replace(fit, coef=fit.coef - cut * first if abs(cut) < _BEYOND else -np.sign(cut) * first)
    return moved


def _members(block: Weighted, groups: Any) -> Iterator[tuple[int, Weighted]]:
    yield 0, block
    yield from ((group, block[rows]) for group, rows in positions(block.group) if group and group in groups)


def _cuts(weights: Weights, fits: Fits, kernel: Kernel | None, share: float) -> dict[tuple[int, int], float]:
    targets = sorted({target for _, target in fits})
    coef = {group: np.stack([fits[group, own].coef for own in targets]) for group, _ in fits}

    def ranked(block: Weighted) -> Ranked:
        return {
            group: (
                np.where(own.forced == FREE, rule_scores(own.x, kernel, coef[group]), np.inf * (own.forced - 0.5)),
                own.weight,
            )
            for group, own in _members(block, coef)
        }

    cuts = upper_cuts(weights.rows.map(ranked).sum, list(coef), np.full(len(targets), share))
    return {(group, target): float(cut) for group in coef for target, cut in zip(targets, cuts[group], strict=True)}


def _prices(weights: Weights, pilot: Fits, kernel: Kernel | None, costs: Costs, share: float) -> Array:
    """The benefit at the pilot's cut, by the regression of the benefit on its score."""
    delivered: dict[int, Fit] = {group: fit for (group, target), fit in pilot.items() if target == ALL_ROWS}
    cuts = _cuts(weights, {(group, ALL_ROWS): fit for group, fit in delivered.items()}, kernel, share)

    def products(block: Weighted) -> dict[int, Array]:
        sums = {}
        for group, own in _members(block[block.forced == FREE], delivered):
            score = rule_scores(own.x, kernel, delivered[group].coef[None])[0]
            table = np.stack([np.ones(len(own)), score, np.subtract(*costs.weights(own, None))])
            sums[group] = (table[:2] * own.weight) @ table.T
        return sums

    prices = np.zeros(len(costs.prices))
    for group, sums in weights.rows.sum(products).items():
        if abs(cut := cuts[group, ALL_ROWS]) < _BEYOND:
            prices[group] = np.maximum(np.linalg.lstsq(sums[:, :2], sums[:, 2], rcond=1e-12)[0] @ [1, cut], 0)
    return prices
