"""How many patients' care followed a policy, as Kish's effective size of their multiplied weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.engines.base import Blocks
from earl_spark.steps.stages.valuing import Ending

# A stage that a policy leads a smaller share of the patients to has little say in its value.
_LEAST_REACH = 0.1


@dataclass(frozen=True)
class Followers:
    """`by_stage`: of those who face it, how many followed the first rule up to and including it.

    `where_it_matters` is the same, but infinite at a stage that the rule leads few patients to. `of_sequences` is by
    fixed sequence: how many followed all of it, among those who face the thinnest of the stages that matter to it.
    """

    by_stage: list[float]
    where_it_matters: list[float]
    of_sequences: list[float]


@dataclass(frozen=True)
class _WeightSums(Sums):
    """`weights` and `squares` are of the rows that face a stage, and `bypassing` of the others.

    Each is (stages, 1 + fixed sequences), and the first column is the rule's. `mass` is everyone's sample weight.
    """

    weights: Array
    squares: Array
    bypassing: Array
    mass: float


def count_followers(endings: Blocks[Ending]) -> Followers:
    sums = endings.sum(_weight_sums)
    sizes = sums.weights**2 / np.maximum(sums.squares, 1e-300)
    # Not from the weights of those who face it, which are also missing where nobody followed.
    reach = 1 - sums.bypassing / sums.mass
    mattering = np.where(reach >= _LEAST_REACH, sizes, np.inf)
    return Followers(sizes[:, 0].tolist(), mattering[:, 0].tolist(), mattering[:, 1:].min(axis=0).tolist())


def _weight_sums(ending: Ending) -> _WeightSums:
    carried = ending.carried
    is_facing = ~np.isnan(carried.chances)
    facing = ending.sample_weight[:, None] * is_facing
    bypassing = ending.sample_weight[:, None] * ~is_facing
    of_rule = np.cumprod(carried.follows, axis=1, dtype=float)
    of_sequences = carried.weights[:, carried.rule_count :].astype(float)

    def totals(rows: Array, power: int = 1) -> Array:
        return np.column_stack([((rows * of_rule) ** power).sum(axis=0), rows.T**power @ of_sequences**power])

    return _WeightSums(totals(facing), totals(facing, power=2), totals(bypassing), ending.sample_weight.sum())
