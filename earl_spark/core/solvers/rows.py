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
class CostRows(Columns):
    """`x` is (n, p), and the others are (n,).

    `u` is the cost of not treating a row, and `v` of treating it, both already times its `sample_weight`.
    `emphasis` is a further weight, of mean about 1, that counts in the risk but not in a rule's value. A sample
    takes the rows with a low `draw`. Where patients have several rows, `patient` tells which are one's.
    """

    x: Design
    u: Array
    v: Array
    sample_weight: Array
    tuning_fold: Array
    emphasis: Array | None = None
    draw: Array | None = None
    patient: Array | None = None

    @property
    def benefit(self) -> Array:
        """What treating each row gains, Δ, times its sample weight."""
        return self.u - self.v

    @property
    def emphasized_weight(self) -> Array:
        return self.sample_weight if self.emphasis is None else self.sample_weight * self.emphasis

    @property
    def emphasized_benefit(self) -> Array:
        return self.benefit if self.emphasis is None else self.benefit * self.emphasis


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

        def recode_block(block: CostBlock) -> CostBlock:
            return {(key, fold): replace(rows, x=recode(key, rows.x)) for (key, fold), rows in block.items()}

        summed = None if self.summed is None else converting(self.summed, recode_block)
        return Passes(recode_block(self.in_memory), summed)


def converting(total: Total[T], convert: Callable[[T], CostBlock]) -> Total[CostBlock]:
    """Passes in which each block is first converted."""
    return lambda function: total(lambda block: function(convert(block)))
