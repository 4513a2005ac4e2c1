"""How many patients' care followed a policy, as Kish's effective size of their multiplied weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.engines.base import Blocks
from earl_spark.steps.stages.valuing import Ending


@dataclass(frozen=True)
class Followers:
    """`of_rules` is by stage: of those who face it, how many followed the first rule up to and including it.

    `of_sequences` is by fixed sequence: how many followed all of it, among those who face its thinnest stage.
    """

    of_rules: list[float]
    of_sequences: list[float]


@dataclass(frozen=True)
class _WeightSums(Sums):
    """Each is (stages, 1 + fixed sequences). The first column is the rule's."""

    weights: Array
    squares: Array


def count_followers(endings: Blocks[Ending]) -> Followers:
    sums = endings.sum(_weight_sums)
    sizes = sums.weights**2 / np.maximum(sums.squares, 1e-300)
    return Followers(of_rules=sizes[:, 0].tolist(), of_sequences=sizes[:, 1:].min(axis=0).tolist())


def _weight_sums(ending: Ending) -> _WeightSums:
    carried = ending.carried
    facing = ending.sample_weight[:, None] * ~np.isnan(carried.chances)
    of_rule = facing * np.cumprod(carried.follows, axis=1, dtype=float)
    of_sequences = carried.weights[:, carried.rule_count :].astype(float)
    return _WeightSums(
        weights=np.column_stack([of_rule.sum(axis=0), facing.T @ of_sequences]),
        squares=np.column_stack([(of_rule**2).sum(axis=0), facing.T**2 @ of_sequences**2]),
    )
