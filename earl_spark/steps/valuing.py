"""The pass that values rules. Every command that values one uses this."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np

from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.paired import Policy, following
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import Blocks
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

T = TypeVar("T")
Decide = Callable[[WeightedRows], dict[str, Choice]]
"""What each of several rules, by name, gives a block's rows."""

# Clusters are brought together in tasks of about this many rows.
_BUCKET_ROWS = 500_000


class Clustered(Protocol):
    @property
    def cluster(self) -> Array: ...

    def __getitem__(self, rows: Array) -> Self: ...

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self: ...


ClusteredT = TypeVar("ClusteredT", bound=Clustered)


@dataclass(frozen=True)
class Decided:
    """Rows without their covariates, and what each rule gives them."""

    rows: EvaluationRows
    choices: dict[str, Choice]

    @property
    def cluster(self) -> Array:
        return self.rows.cluster

    @classmethod
    def stack(cls, parts: Sequence[Decided]) -> Decided:
        choices = {name: Choice.stack([part.choices[name] for part in parts]) for name in parts[0].choices}
        return Decided(EvaluationRows.stack([part.rows for part in parts]), choices)

    def __getitem__(self, rows: Array) -> Decided:
        return Decided(self.rows[rows], {name: choice[rows] for name, choice in self.choices.items()})

    def policy(self, name: str) -> Policy:
        return following(self.rows, self.choices[name])


def sum_over_clusters(weights: Weights, decide: Decide, summarize: Callable[[Decided], T]) -> T:
    """One pass, in which `summarize` gets whole clusters."""
    return in_whole_clusters(weights.rows.map(partial(_decided, decide=decide)), weights).sum(summarize)


def in_whole_clusters(blocks: Blocks[ClusteredT], weights: Weights) -> Blocks[ClusteredT]:
    """For the rows of these `weights`."""
    if not weights.clustered:
        return blocks
    buckets = int(weights.sizes[POOLED]) // _BUCKET_ROWS + 1
    return blocks.regroup(partial(_by_bucket, buckets=buckets), _joined, buckets)


def _decided(block: WeightedRows, decide: Decide) -> Decided:
    columns = {field.name: getattr(block, field.name) for field in fields(EvaluationRows)}
    return Decided(EvaluationRows(**columns), decide(block))


def _by_bucket(block: ClusteredT, buckets: int) -> Iterator[tuple[int, ClusteredT]]:
    for bucket, rows in rows_by_value(block.cluster % np.uint64(buckets)):
        yield bucket, block[rows]


def _joined(_: int, pieces: list[ClusteredT]) -> ClusteredT:
    return pieces[0].stack(pieces)
