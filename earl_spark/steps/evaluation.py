"""Rules → value: each row is scored by the rule that was tuned and fitted without its fold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.inference.paired import differences, pair_sums
from earl_spark.core.inference.value import (
    FREE,
    POLICIES,
    Choice,
    Facts,
    ValueSums,
    eligible,
    estimates,
    share_treated,
    tailoring_helps,
    value_sums,
)
from earl_spark.core.policy.recipes import rule_scores
from earl_spark.data.columns import MIN_CELL
from earl_spark.steps.rules import Rules
from earl_spark.steps.weights import Weighted, Weights

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings

T = TypeVar("T")
COMBINED = -1
"""Stands for everyone, each under the rule of their own subpopulation."""

_BUCKET_ROWS = 500_000
_CURVE = np.arange(1, 11) / 10


@dataclass(frozen=True)
class Scored(Facts):
    """`treats` (n, rules, 2) holds the Choice of several rules."""

    treats: Array

    def choice(self, rule: int) -> Choice:
        return self.treats[:, rule].T


def sum_over_clusters(weights: Weights, decide: Callable[[Weighted], list[Choice]], ask: Callable[[Scored], T]) -> T:
    """One pass, in which `ask` gets whole clusters."""

    def score(block: Weighted) -> Scored:
        return Scored(*(getattr(block, own.name) for own in fields(Facts)), np.stack(decide(block)).transpose(2, 0, 1))  # type: ignore[call-arg]

    def route(block: Scored) -> Iterator[tuple[int, Scored]]:
        return ((bucket, block[rows]) for bucket, rows in positions(block.cluster % np.uint64(buckets)))

    scored, buckets = weights.rows.map(score), int(weights.arms[0].sum()) // _BUCKET_ROWS + 1
    if weights.clustered:
        scored = scored.regroup(route, lambda _, pieces: Scored.stack(pieces), buckets)
    return scored.sum(ask)


def describe_value(sums: ValueSums, weights: Weights, settings: Settings) -> dict[str, Any]:
    found = estimates(sums, weights.origin, settings.sign, settings.rule.cv_folds)
    return _treated(sums) | found | {"tailoring_helps": tailoring_helps(found["gain"])}


def _treated(sums: ValueSums) -> dict[str, Any]:
    arms = ("control", "treated")
    switches = {got: dict(zip(arms, row, strict=True)) for got, row in zip(arms, sums.switches.tolist(), strict=True)}
    return {"share_treated": share_treated(sums), "recommended_by_observed": switches}


def evaluate_rules(weights: Weights, rules: Rules, full: Rules | None, settings: Settings) -> dict[int, dict[str, Any]]:
    """The estimates for each group and for COMBINED. `full` is the rule that a short one is measured against."""
    origin = weights.origin
    clustered = weights.clustered
    several = len(weights.arms) > 1
    cap = rules.settings.max_share
    scorers, cuts = [own.scorer for own in (rules, full or rules)], _curve_cuts(weights.sample, rules)
    free, _, bound = weights.mass.T
    chance = np.clip(((cap or 1) * weights.mass.sum(axis=1) - bound) / np.maximum(free, 1e-300), 0, 1)
    short, fold_of = full is not None, rules.recipe.plan.fold_of

    def decide(block: Weighted) -> list[Choice]:
        """The pooled rule and its full form, the subpopulations' and theirs, and then the points of the curve."""
        choices: list[Choice] = []
        for pooled in (True, False):
            own = scorers[0].choice(block, pooled) if pooled or several else choices[0]
            choices += [own, scorers[1].choice(block, pooled) if short else own]
        scores = scorers[0].scores(block)
        rows = np.stack([fold_of(block.cell.astype(int)), np.full(len(block), -1)])
        return choices + [eligible(scores > cut[rows], block.forced) for cut in cuts]

    def figures(rows: Scored, rule: int, group: Array | int) -> dict[str, Any]:
        pairs = [(rows.choice(rule + 1), rows.choice(rule))] * short
        if cap is not None:
            pairs.append((rows.choice(rule), np.where(rows.forced == FREE, chance[group], rows.forced)[None]))
        paired = pair_sums(rows, pairs, clustered) if pairs else None
        return {"value": value_sums(rows, rows.choice(rule), origin, clustered), "pairs": paired}

    def ask(rows: Scored) -> dict[int, dict[str, Any]]:
        nobody = (rows.forced == 1)[None]
        curve = pair_sums(rows, [(rows.choice(4 + point), nobody) for point in range(len(cuts))], clustered)
        sums = {0: figures(rows, 0, 0) | {"curve": curve}}
        if several:
            sums[COMBINED] = figures(rows, 2, rows.group)
            sums |= {group: figures(rows[where], 2, group) for group, where in positions(rows.group)}
        return sums

    found = sum_over_clusters(weights, decide, ask)
    return {group: _described(sums, weights, settings, max(group, 0), short) for group, sums in found.items()}


def _curve_cuts(sample: Weighted, rules: Rules) -> Array:
    """For each point of the curve and each rule, the score that this share of the patients with a choice passes."""
    scores = rule_scores(sample.x[sample.forced == FREE], rules.recipe.kernel, rules.scorer.coef[0])
    cuts = (
        np.quantile(scores, 1 - _CURVE, axis=1, method="lower") if scores.size else np.zeros((len(_CURVE), len(scores)))
    )
    cuts += 1e-9 * (np.abs(cuts) + 1e-3)
    cuts[-1] = -np.inf
    return cuts


def _described(sums: dict[str, Any], weights: Weights, settings: Settings, group: int, short: bool) -> dict[str, Any]:
    """A subpopulation that barely has an arm gets no estimates: they would rest on the outcome model alone."""
    if group and (weights.cells[group].sum(axis=0).min() < MIN_CELL or sums["value"].clusters < 2):
        alternatives = (*POLICIES, "observed")
        blank = {"value": dict.fromkeys(alternatives), "gain": dict.fromkeys(alternatives[1:]), "ate": None}
        return _treated(sums["value"]) | blank | {"ipw": blank, "crude_difference": None, "tailoring_helps": False}
    found = describe_value(sums["value"], weights, settings)
    scale = settings.sign, settings.rule.cv_folds
    pairs = [] if sums["pairs"] is None else differences(sums["pairs"], *scale)
    if short:
        found["cost_of_brevity"] = pairs.pop(0)["gain"]
    if pairs:
        # Under a cap, treating everyone is no option. Treating alike is then a lottery for the places.
        found["gain"]["at_random"] = pairs[0]["gain"]
        found["tailoring_helps"] = tailoring_helps(found["gain"], ("treat_none", "at_random"))
    if "curve" in sums:
        found["gain_curve"] = differences(sums["curve"], *scale)
    return found
