"""All the questions that a rule may ask, and sums over the rows that answer yes, by way of histograms.

In shapes, Q counts the questions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import strides
from earl_spark.core.design import Array
from earl_spark.core.policy.branching.bins import Bins
from earl_spark.core.policy.branching.questions import Answers, Question

# A sparse product takes about this many times longer for each multiplication than a dense one.
_SPARSE_COST = 300
_TILE_ROWS = 1024


@dataclass(frozen=True)
class Questionnaire:
    """`covariates` are those with any question. `unasked` indexes, among all, those that lack some for want of room.

    `_differences` (Q, bins) gives a question's sum from those that run from each bin to the last. Most need only two.
    """

    covariates: list[Bins]
    questions: list[Question]
    unasked: tuple[int, ...]
    _differences: sp.csr_matrix
    _squared_differences: sp.csr_matrix

    @staticmethod
    def of(covariates: Sequence[Bins]) -> Questionnaire:
        asked = [bins for bins in covariates if bins.questions]
        blocks = [sp.csr_matrix(bins.answers[:, 1:]) for bins in asked]
        answers = sp.block_diag(blocks, format="csr") if asked else sp.csr_matrix((0, 0))
        bin_count = answers.shape[1]
        differencing = sp.eye(bin_count) - sp.eye(bin_count, k=1) if asked else answers
        questions = [question for bins in asked for question in bins.questions]
        unasked = tuple(index for index, bins in enumerate(covariates) if bins.is_abridged)
        return Questionnaire(asked, questions, unasked, answers @ differencing, answers.power(2) @ differencing)

    @cached_property
    def covariate_of(self) -> Array:
        """(Q,): an index into `covariates`."""
        return np.repeat(np.arange(len(self.covariates)), [len(bins.questions) for bins in self.covariates])

    @cached_property
    def is_soft(self) -> Array:
        return np.array([question.top is not None for question in self.questions], bool)

    def bins_of(self, rows: Answers) -> Array:
        """(covariates, n): the bin that each row lies in."""
        return np.array([bins.of_rows(rows) for bins in self.covariates], np.uint8).reshape(-1, len(rows))

    def tally(self, row_bins: Array) -> sp.csc_matrix:
        """(bins, n), from `bins_of`: a 1 for each bin that a row lies in. No covariate's bin 0 is among them."""
        by_row = np.ascontiguousarray(row_bins.T)
        is_counted = by_row > 0
        bins_before = (np.cumsum(self._bin_counts) - self._bin_counts).astype(np.int32)
        indices = (by_row + (bins_before - 1))[is_counted]
        starts = np.append(0, np.cumsum(np.count_nonzero(is_counted, axis=1)))
        return sp.csc_matrix((np.ones(len(indices)), indices, starts), shape=(self._bin_counts.sum(), len(by_row)))

    def two_way_histogram(self, row_bins: Array, amounts: Array) -> Array:
        """(bins, bins): the sum of the `amounts` (n,) of the rows that lie in both."""
        bin_count = int(self._bin_counts.sum())
        if _SPARSE_COST * int(np.count_nonzero(row_bins)) ** 2 < (bin_count * len(amounts)) ** 2:
            tally = self.tally(row_bins)
            return (tally.tocsr() @ tally.multiply(amounts).T.tocsr()).toarray()
        numbers = np.array([number + 1 for count in self._bin_counts for number in range(count)], np.uint8)
        histogram = np.zeros((bin_count, bin_count))
        # A tile's counts are exact in single precision, which is twice as fast.
        precision = np.float32 if np.all(amounts == 1) else np.float64
        # A matrix times its own transpose takes half the work, so each sign has its own.
        for sign in (1, -1):
            rows = np.flatnonzero(sign * amounts > 0)
            for tile in strides(len(rows), _TILE_ROWS):
                lies_in = row_bins.take(rows[tile], axis=1).repeat(self._bin_counts, axis=0) == numbers[:, None]
                roots = lies_in * np.sqrt(sign * amounts[rows[tile]], dtype=precision)
                histogram += sign * (roots @ roots.T)
        return histogram

    def sums(self, histograms: Array, squared: bool = False) -> Array:
        """(Q, k), from (bins, k): Σ amount × answer, or × the answer `squared`."""
        onwards = np.cumsum(histograms[::-1], axis=0)[::-1]
        return (self._squared_differences if squared else self._differences) @ onwards

    def pair_sums(self, two_way: Array) -> Array:
        """(Q, Q), from a `two_way_histogram`: the sums over the rows that answer yes to both."""
        return self.sums(self.sums(two_way).T)

    @cached_property
    def _bin_counts(self) -> Array:
        """Each covariate's, less its bin 0."""
        return np.array([bins.answers.shape[1] - 1 for bins in self.covariates], int)
