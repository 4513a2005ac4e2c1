"""The folds in which a rule is tuned, and those that are held out to estimate its value.

The delivered rule is tuned and fitted on all rows. For its value, the whole procedure is repeated without each
*held-out fold* in turn. Tuning leaves out each remaining *tuning fold* in turn. The two kinds are the same folds,
except that two held-out folds are each halved, to leave room for tuning.
"""

from __future__ import annotations

from collections.abc import Sequence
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


@dataclass(frozen=True)
class Split:
    """Without `held_out_fold`, a rule is fitted on the training set `outer`, and tuned on each of the `inner` sets.

    `set_without_fold` has, for each tuning fold, the one of these sets that leaves it out.
    """

    held_out_fold: int
    outer: int
    inner: list[int]
    set_without_fold: list[int]


def training_sets(folds: TuningFolds, held_out_folds: Sequence[int]) -> tuple[Array, list[Split]]:
    """The distinct sets of tuning folds to fit on (sets, tuning folds), and which of them each held-out fold needs."""
    numbers: dict[tuple[bool, ...], int] = {}

    def number_of(trains: Array) -> int:
        return numbers.setdefault(tuple(trains.tolist()), len(numbers))

    splits = []
    tuning_folds = np.arange(folds.count)
    for held_out_fold in held_out_folds:
        trains = folds.trains(held_out_fold)
        # The delivered rule is tuned by leaving out whole held-out folds, whose training sets are fitted anyway.
        parts = folds.held_out_fold_of(tuning_folds) if held_out_fold == NONE_HELD_OUT else tuning_folds
        outer = number_of(trains)
        without_fold = [number_of(trains & (parts != part)) for part in parts]
        inner = [number for number in dict.fromkeys(without_fold) if number != outer]
        splits.append(Split(held_out_fold, outer, inner, without_fold))
    return np.array(list(numbers)), splits
