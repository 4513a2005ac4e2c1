"""The paper's own figures for a fitted rule: permutation p-values, and the value under its sample splitting."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.inference.permutation import p_values
from earl_spark.core.inference.value import FREE
from earl_spark.core.policy.costs import paper_costs
from earl_spark.core.policy.recipes import rule_scores
from earl_spark.core.solvers.losses import SMOOTH_LOSSES, hinge_value
from earl_spark.core.solvers.risk import Rows
from earl_spark.steps.rules import Rules
from earl_spark.steps.weights import Weighted, Weights

MAX_PERMUTED_ROWS = 50_000
_PERMUTATION_TASKS = 16


def permutation_tests(weights: Weights, rules: Rules, seed: int) -> dict[int, dict[int, float]]:
    """By group and design column. Tasks take a few terms each, on a capped sample of the group's rows."""
    costs, count, plans = rules.costs, rules.settings.permutations, {}
    for group in rules.scorer.coef:
        tuning = (rules.fit(group).parts or [rules.fit(group)])[0].tuning
        assert tuning is not None
        penalty, shift = tuning.candidates[tuning.choice]
        plans[group] = replace(rules.recipe.plan, lambdas=(penalty,), shifts=(shift,), adaptive=False)
    terms = np.arange(1, len(rules.recipe.plan.units))
    rates = MAX_PERMUTED_ROWS / weights.arms.sum(axis=1)
    shares = np.array_split(terms, max(min(len(terms), _PERMUTATION_TASKS // len(plans)), 1))
    tasks = [(group, own.tolist()) for group in plans for own in shares]

    def route(block: Weighted) -> Iterator[tuple[int, Any]]:
        usable = (block.forced == FREE) & (block.weight > 0)
        for task, (group, _) in enumerate(tasks):
            own = block[usable & (block.draw < rates[group]) & ((block.group == group) | (group == 0))]
            yield task, (costs.rows(own, group), own.cluster)

    def test(task: int, pieces: list[Any]) -> dict[int, dict[int, float]]:
        rows = Rows.stack([piece[0] for piece in pieces])
        cluster = np.concatenate([piece[1] for piece in pieces])
        (group, own), order = tasks[task], np.lexsort(((rows.u - rows.v).astype(np.float32), cluster))
        return {group: p_values(rows[order], cluster[order], plans[group], own, count, seed)}

    return weights.rows.regroup(route, test, len(tasks)).sum(lambda found: found)


def paper_figures(weights: Weights, rules: Rules) -> dict[str, float]:
    """Means over the folds' rules, each on the rows that it was fitted on. So the value is too high."""
    coef, kernel = np.stack([part.coef for part in rules.fit(0).parts]), rules.recipe.kernel
    loss, sign = rules.recipe.plan.loss, rules.costs.sign

    def add_up(block: Weighted) -> Array:
        sums = []
        for split, score in enumerate(rule_scores(block.x, kernel, coef)):
            weight = block.weight * (block.fold != split)
            _, w_treated, w_control = block.splits[:, split].T
            u, v = (weight * cost for cost in paper_costs(sign * w_treated, sign * w_control))
            risk = (
                hinge_value(score[None], u, v) if loss == "hinge" else SMOOTH_LOSSES[loss](score[None], u, v, False)[0]
            )
            sums.append([weight.sum(), weight @ np.where(score >= 0, w_treated, w_control), risk[0]])
        return np.array(sums)

    mass, value, risk = weights.rows.sum(add_up).T
    return {"value": float(np.mean(value / mass)), "surrogate_risk": float(np.mean(risk / mass))}
