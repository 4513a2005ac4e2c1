"""The folds in which a rule is tuned, and those that are held out to estimate its value.

The delivered rule is tuned and fitted on all rows. For its value, the whole procedure is repeated without each
*held-out fold* in turn. Tuning leaves out each remaining *tuning fold* in turn. The two kinds are the same folds,
except that two held-out folds are each halved, to leave room for tuning.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw, assign_folds

NONE_HELD_OUT = -1
"""Stands for the held-out fold of the delivered rule."""


@dataclass(frozen=True)
class TuningFolds:
    held_out_count: int
    seed: int = 0
    draw: Draw = Draw.FOLD

    @property
    def count(self) -> int:
        return self.held_out_count if self.held_out_count > 2 else 4

    @property
    def held_out_folds(self) -> range:
        """NONE_HELD_OUT, and then each fold."""
        return range(NONE_HELD_OUT, self.held_out_count)

    def assign(self, clusters: Array) -> Array:
        """Each row's tuning fold (n,), from its cluster's hash."""
        return assign_folds(clusters, self.count, self.seed, self.draw)

    def held_out_fold_of(self, tuning_folds: Array) -> Array:
        return tuning_folds.astype(int) * self.held_out_count // self.count

    def trains(self, held_out_fold: int) -> Array:
        """Marks the tuning folds (count,) that lie outside this held-out fold."""
        return self.held_out_fold_of(np.arange(self.count)) != held_out_fold
