"""Counts the clusters, and the rows of each fold and arm. It also spreads rows that no id tells apart."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.fields import SplittingKind
from earl_spark.config.settings import Settings
from earl_spark.core.blocks import Sums, add_all, count_by, renumbered, rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.hashing import assign_folds
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array, block_rows, by_hash, joined, number_copies, with_column
from earl_spark.engines.base import Blocks, itself
from earl_spark.errors import InputError

MIN_CLUSTERS = 10
_MIN_UNITS = 4
MIN_TRAINING_ROWS_IN_ARM = 3
# The clusters of about this many rows are counted in one task.
_CENSUS_ROWS = 4_000_000


@dataclass(frozen=True)
class Census(Sums):
    """`rows` and `mass` are (folds, K), and count rows of positive weight. A `crowded` cluster fills a block."""

    clusters: int
    squared_sizes: float
    crowded: int
    rows: Array
    mass: Array


@dataclass(frozen=True)
class _Piece:
    """A block's distinct clusters in one bucket, and their `sizes`. One piece of each block has its `counts` too."""

    clusters: Array
    sizes: Array
    counts: Census | None


@dataclass(frozen=True)
class _CensusTask:
    encoding: Encoding
    folds: int
    seed: int
    buckets: int

    def route(self, records: pa.Table) -> Iterator[tuple[int, _Piece]]:
        cluster = array(records, "cluster")
        sample_weight = self.encoding.sample_weights(records)
        fold_and_arm = assign_folds(cluster, self.folds, self.seed), self.encoding.arms(records)
        counts: Census | None = Census(
            clusters=0,
            squared_sizes=0.0,
            crowded=0,
            rows=count_by(fold_and_arm, self._shape, sample_weight > 0).astype(int),
            mass=count_by(fold_and_arm, self._shape, sample_weight),
        )
        clusters, sizes = np.unique(cluster, return_counts=True)
        # Small whole numbers sort fastest.
        for bucket, members in rows_by_value((clusters % np.uint64(self.buckets)).astype(np.int16)):
            yield bucket, _Piece(clusters[members], sizes[members].astype(np.int32), counts)
            counts = None

    def count(self, _: int, pieces: list[_Piece]) -> Census:
        clusters = np.concatenate([piece.clusters for piece in pieces])
        sizes = np.bincount(renumbered(clusters), np.concatenate([piece.sizes for piece in pieces]))
        crowded = int((sizes > block_rows(len(self.encoding.roles.kinds))).sum())
        of_clusters = Census(
            len(sizes), float(sizes @ sizes), crowded, rows=np.zeros(self._shape, int), mass=np.zeros(self._shape)
        )
        return add_all([of_clusters, *(piece.counts for piece in pieces if piece.counts is not None)])

    @property
    def _shape(self) -> tuple[int, int]:
        return self.folds, self.encoding.arm_count


def census_columns(settings: Settings) -> list[str]:
    """The few columns of the records that a census reads."""
    columns = ["cluster", f"label:{settings.treatment}"]
    if settings.cluster not in (None, settings.id):
        columns.append("unit")
    return [*columns, f"number:{settings.sample_weight}"] if settings.sample_weight else columns


def take_census(records: Blocks[pa.Table], encoding: Encoding, rows: int, settings: Settings) -> Census:
    task = _CensusTask(encoding, settings.folds, settings.seed, buckets=rows // _CENSUS_ROWS + 1)
    return records.regroup(task.route, task.count, task.buckets).sum(itself)


def count_distinct(
    records: Blocks[pa.Table], hashes: Callable[[pa.Table], Array], encoding: Encoding, rows: int, settings: Settings
) -> int:
    """How many different `hashes` the rows have."""
    relabelled = records.map(lambda block: with_column(block, "cluster", hashes(block)))
    return take_census(relabelled, encoding, rows, settings).clusters


def spread_copies(records: Blocks[pa.Table], buckets: int, census: Census) -> Blocks[pa.Table]:
    """With no id, rows that have the same covariates are told apart by numbering them."""
    if census.crowded:
        return records.map(_number_within_block)
    return records.regroup(partial(by_hash, column="cluster", buckets=buckets), _number_together, buckets)


def _number_together(_: int, pieces: list[pa.Table]) -> pa.Table:
    return number_copies(joined(pieces))


def _number_within_block(records: pa.Table) -> pa.Table:
    """For too many copies for one task. Salted by the block's own content, they still spread over the folds."""
    return number_copies(records, salt=int(array(records, "key").sum() >> np.uint64(33)))


def check_census(census: Census, encoding: Encoding, settings: Settings) -> None:
    if census.clusters < MIN_CLUSTERS:
        what = "rows" if settings.id is None else f"distinct values of the id {settings.id!r}"
        raise InputError(
            f"There are only {census.clusters} {what}. Folds and intervals need {MIN_CLUSTERS} or more.",
            code="too_few_clusters",
            column=settings.id,
        )
    training_rows = training_folds(settings.splitting, settings.folds) @ census.rows
    if training_rows.min() < MIN_TRAINING_ROWS_IN_ARM:
        _, arm = np.unravel_index(np.argmin(training_rows), training_rows.shape)
        raise InputError(
            f"Too few {encoding.arm_names[arm]} patients in {settings.treatment!r} for folds: {settings.folds}. "
            f"Each fold's models need {MIN_TRAINING_ROWS_IN_ARM} to learn from. Use a larger cohort or a finer id, "
            "or group that arm with another.",
            code="too_few_in_arm",
            column=settings.treatment,
        )


def check_units(units: int, settings: Settings) -> None:
    if units < _MIN_UNITS:
        raise InputError(
            f"The cluster {settings.cluster!r} has only {units} distinct values, and intervals need {_MIN_UNITS} or "
            "more. Choose a finer column, or list this one in covariates instead.",
            code="too_few_clusters",
            column=settings.cluster,
        )


def training_folds(splitting: SplittingKind, folds: int) -> Array:
    """(models, folds): marks the folds that each nuisance model learns from."""
    if splitting == "none":
        return np.ones((1, folds), bool)
    one_fold = np.eye(folds, dtype=bool)
    return one_fold if splitting == "paper" else ~one_fold
