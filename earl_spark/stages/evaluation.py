"""Rules → value: each row is scored by the rule that was tuned and fitted without its fold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.tuning import ALL_ROWS
from earl_spark.core.value import Decisions, ValueSums, value_sums
from earl_spark.stages.rules import Rules
from earl_spark.stages.weights import Weighted, Weights

COMBINED = -1
"""Stands for everyone, each under the rule of their own subpopulation."""

_BUCKET_ROWS = 500_000
Scored = tuple[Decisions, Array, Array]
"""Decisions of the whole population's rule, each row's group, and both decisions of that group's rule."""


def evaluate(weights: Weights, rules: Rules, clustered: bool) -> dict[int, ValueSums]:
    plan, origin, targets = rules.plan, weights.origin, [*range(rules.plan.folds), ALL_ROWS]
    coef = {group: np.stack([rules.fits[group, own].coef for own in targets]) for group, _ in rules.fits}

    def decide(block: Weighted) -> Scored:
        fold = plan.fold_of(block.cell.astype(int))

        def decisions(group: int, rows: Any) -> Array:
            treats = block.x[rows].scores(coef[group]) >= 0
            return np.stack([treats[fold[rows], np.arange(treats.shape[1])], treats[-1]], axis=1)

        pooled = decisions(0, slice(None))
        own = pooled.copy()
        for group, rows in positions(block.group):
            if group and group in coef:
                own[rows] = decisions(group, rows)
        facts = block.cluster, block.weight, block.treated, block.outcome, block.propensity
        return Decisions(*facts, block.w_treated, block.w_control, *pooled.T), block.group, own

    def add_up(scored: Scored) -> dict[int, ValueSums]:
        pooled, group, own = scored
        sums = {0: value_sums(pooled, origin, clustered)}
        if group.any():
            tailored = replace(pooled, held_out=own[:, 0], delivered=own[:, 1])
            sums[COMBINED] = value_sums(tailored, origin, clustered)
            sums |= {key: value_sums(tailored[rows], origin, clustered) for key, rows in positions(group)}
        return sums

    scored = weights.rows.map(decide)
    if clustered:
        buckets = int(weights.arms[0].sum()) // _BUCKET_ROWS + 1
        scored = scored.regroup(lambda block: _by_cluster(block, buckets), _joined, buckets)
    return scored.sum(add_up)


def _by_cluster(scored: Scored, buckets: int) -> Iterator[tuple[int, Any]]:
    for bucket, rows in positions(scored[0].cluster % np.uint64(buckets)):
        yield bucket, [part[rows] for part in scored]


def _joined(_: int, pieces: list[Any]) -> Scored:
    pooled, group, own = zip(*pieces, strict=True)
    return Decisions.stack(pooled), np.concatenate(group), np.concatenate(own)
