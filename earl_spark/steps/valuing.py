"""The pass that values rules. Every command that values one uses this."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeVar

import numpy as np

from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.paired import Policy, following
from earl_spark.data.encoding import POOLED
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights

T = TypeVar("T")
Decide = Callable[[WeightedRows], dict[str, Choice]]
"""What each of several rules, by name, gives a block's rows."""

# Clusters are brought together in tasks of about this many rows.
_BUCKET_ROWS = 500_000


@dataclass(frozen=True)
class Decided:
    """Rows without their covariates, and what each rule gives them."""

    rows: EvaluationRows
    choices: dict[str, Choice]

    def __getitem__(self, rows: Array) -> Decided:
        return Decided(self.rows[rows], {name: choice[rows] for name, choice in self.choices.items()})

    def policy(self, name: str) -> Policy:
        return following(self.rows, self.choices[name])


def sum_over_clusters(weights: Weights, decide: Decide, summarize: Callable[[Decided], T]) -> T:
    """One pass, in which `summarize` gets whole clusters."""
    decided = weights.rows.map(partial(_decided, decide=decide))
    if weights.clustered:
        buckets = int(weights.sizes[POOLED]) // _BUCKET_ROWS + 1
        decided = decided.regroup(partial(_by_bucket, buckets=buckets), _joined, buckets)
    return decided.sum(summarize)


def _decided(block: WeightedRows, decide: Decide) -> Decided:
    columns = {field.name: getattr(block, field.name) for field in fields(EvaluationRows)}
    return Decided(EvaluationRows(**columns), decide(block))


def _by_bucket(block: Decided, buckets: int) -> Iterator[tuple[int, Decided]]:
    for bucket, rows in rows_by_value(block.rows.cluster % np.uint64(buckets)):
        yield bucket, block[rows]


def _joined(_: int, pieces: list[Decided]) -> Decided:
    choices = {name: Choice.stack([piece.choices[name] for piece in pieces]) for name in pieces[0].choices}
    return Decided(EvaluationRows.stack([piece.rows for piece in pieces]), choices)
