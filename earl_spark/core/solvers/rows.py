"""The rows that a rule is fitted on, and how a solver gets to see them.

A *fit key* numbers one set of rows that gets a rule of its own, such as a subpopulation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from earl_spark.core.blocks import Columns, Total, runs, strides
from earl_spark.core.design import Array, Design

T = TypeVar("T")

# Scores are made this many at a time, so that the loss's temporaries stay in the processor's cache.
_CHUNK_SCORES = 32_768
_FEWEST_CHUNK_ROWS = 512
# Slicing a sparse matrix copies it, which pays only in larger steps.
_SPARSE_CHUNK_FACTOR = 16


@dataclass(frozen=True)
class Prognosis(Columns):
    """The `outcome` (n,), moved to its average over the arms, and what the `cost` took from the benefit."""

    outcome: Array
    cost: Array


@dataclass(frozen=True)
class CostRows(Columns):
    """`x` is (n, p), and the others are (n,).

    `u` is the cost of not treating a row, and `v` of treating it, both already times its `sample_weight`.
    `emphasis` is a further weight, of mean about 1, that counts in the risk but not in a rule's value. A sample
    takes the rows with a low `draw`. Where patients have several rows, `patient` tells which are one's.
    Only a learner that asks for it gets a `prognosis`.
    """

    x: Design
    u: Array
    v: Array
    sample_weight: Array
    tuning_fold: Array
    emphasis: Array | None = None
    draw: Array | None = None
    patient: Array | None = None
    prognosis: Prognosis | None = None

    @property
    def benefit(self) -> Array:
        """What treating each row gains, Δ, times its sample weight."""
        return self.u - self.v

    @property
    def emphasized_weight(self) -> Array:
        return self.sample_weight if self.emphasis is None else self.sample_weight * self.emphasis

    @property
    def emphasized_benefit(self) -> Array:
        return self.benefit if self.emphasis is None else (self.benefit.T * self.emphasis).T

    @property
    def stakes(self) -> Array:
        """(n,): what the best arm gains over the worst, times the sample weight."""
        return np.abs(self.benefit)

    def by_score(self) -> list[CostRows]:
        """For each of a rule's scores, the rows whose `benefit` it stands for."""
        return [self]


@dataclass(frozen=True)
class ArmRows(CostRows):
    """Rows with several arms. `u`, `v` and the benefit are (n, K), each of one arm against the mean of them all.

    Unless every arm is, `allowed` (n, K) marks those that a row may get.
    """

    allowed: Array | None = None

    @property
    def arm_count(self) -> int:
        return self.u.shape[1]

    @property
    def is_allowed(self) -> Array:
        return np.ones(self.u.shape, bool) if self.allowed is None else self.allowed

    @property
    def gains(self) -> Array:
        """(n, K): what each allowed arm gains over the worst of those, times the sample weight."""
        benefit = self.benefit
        if self.allowed is None:
            return benefit - benefit.min(axis=1, keepdims=True)
        return self.allowed * (benefit - benefit.min(axis=1, keepdims=True, where=self.allowed, initial=np.inf))

    @property
    def stakes(self) -> Array:
        return self.gains.max(axis=1)

    def by_score(self) -> list[CostRows]:
        return [self.of_arm(arm) for arm in range(self.arm_count)]

    def of_arm(self, arm: int) -> CostRows:
        """As a choice between this arm and the mean. A row that may not get it has no weight."""
        counts = 1.0 if self.allowed is None else self.allowed[:, arm]
        return CostRows(
            x=self.x,
            u=self.u[:, arm] * counts,
            v=self.v[:, arm] * counts,
            sample_weight=self.sample_weight * counts,
            tuning_fold=self.tuning_fold,
            emphasis=self.emphasis,
            draw=self.draw,
            patient=self.patient,
            prognosis=None if self.prognosis is None else replace(self.prognosis, cost=self.prognosis.cost[:, arm]),
        )


CostBlock = dict[tuple[int, int], CostRows]
"""A block of rows, by fit key and tuning fold."""


def by_tuning_fold(rows: CostRows, fit_key: int = 0) -> CostBlock:
    if np.any(rows.tuning_fold[1:] < rows.tuning_fold[:-1]):
        rows = rows[np.argsort(rows.tuning_fold, kind="stable")]
    return {(fit_key, fold): rows[run] for fold, run in runs(rows.tuning_fold)}


def rows_of(block: CostBlock, fit_key: int) -> CostRows:
    """The rows of one fit key, from all its tuning folds."""
    return CostRows.stack([rows for (key, _), rows in block.items() if key == fit_key])


def chunks(x: Design, rules: int) -> Iterator[slice]:
    """Parts of the rows, each small enough to score by this many rules at once."""
    stride = max(_CHUNK_SCORES // rules, _FEWEST_CHUNK_ROWS)
    return strides(len(x), stride if x.sparse is None else stride * _SPARSE_CHUNK_FACTOR)


@dataclass(frozen=True)
class Passes:
    """Rows to pass over. Either all are `in_memory`, or that is a sample, and `summed` sees all a block at a time."""

    in_memory: CostBlock
    summed: Total[CostBlock] | None = None

    def total(self, function: Callable[[CostBlock], T], /) -> T:
        """One pass over all the rows."""
        return function(self.in_memory) if self.summed is None else self.summed(function)

    def recoded(self, recode: Callable[[int, Design], Design]) -> Passes:
        """The same rows with other columns, which `recode` makes from a fit key and its design."""
        return self.converted(
            lambda block: {(key, fold): replace(rows, x=recode(key, rows.x)) for (key, fold), rows in block.items()}
        )

    def converted(self, convert: Callable[[CostBlock], CostBlock]) -> Passes:
        summed = None if self.summed is None else converting(self.summed, convert)
        return Passes(convert(self.in_memory), summed)


def converting(total: Total[T], convert: Callable[[T], CostBlock]) -> Total[CostBlock]:
    """Passes in which each block is first converted."""
    return lambda function: total(lambda block: function(convert(block)))
