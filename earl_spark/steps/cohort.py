"""Source → cohort: one pass over the source, which stores its records and profiles them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.hashing import assign_folds
from earl_spark.data.checks import profile_problems, with_rows
from earl_spark.data.encoding import Encoding, choose_encoding, encoding_notes
from earl_spark.data.leaks import check_leaks
from earl_spark.data.profile import Profile, merge_spellings, profile_block
from earl_spark.data.records import array, block_rows, complete_rows, joined, number_copies, to_records, with_column
from earl_spark.data.roles import Roles, assign_roles, request_for
from earl_spark.engines.base import Blocks, Engine
from earl_spark.errors import InputError, listing, refuse

if TYPE_CHECKING:
    from earl_spark.rules.rule import UsualCare
    from earl_spark.steps.incumbent import Incumbent

MIN_CLUSTERS = 10
_MIN_TRAINING_ROWS_IN_ARM = 3
_SMALL_CLUSTER = 50
_CENSUS_ROWS = 4_000_000


class Census(NamedTuple):
    """`rows` and `mass` are by fold and arm, and count rows of positive weight. `crowded` clusters fill a block."""

    clusters: int
    crowded: int
    rows: Array
    mass: Array


@dataclass(frozen=True)
class Cohort:
    records: Blocks[pa.Table]
    profile: Profile
    encoding: Encoding
    census: Census
    notes: list[str]
    usual_care: UsualCare | None = None

    @property
    def sampled_by(self) -> str:
        """The hash that samples are drawn by. Unlike a row's key, an id does not change with the columns' units."""
        small = self.profile.rows <= _SMALL_CLUSTER * self.census.clusters and not self.census.crowded
        return "cluster" if small else "key"


def read_cohort(engine: Engine, data: Any, settings: Settings, incumbent: Incumbent | None = None) -> Cohort:
    """With an `incumbent`, the records also hold what it recommends."""
    request = request_for(settings)
    opened = engine.open(data, request if incumbent is None else request | incumbent.request)
    roles = assign_roles(settings, {name: opened.kinds[name] for name in request.names})
    # The census reads only a few columns, so they are stored apart.
    design = [
        "cluster",
        f"label:{roles.treatment}",
        *(f"number:{name}" for name in [settings.sample_weight] if name),
    ]
    pack = partial(_pack, roles=roles, design=design, incumbent=incumbent)
    stored = opened.blocks.keep(("records", "design", "found"), pack)
    found = stored["found"].sum(lambda block: block) or {}
    profile, respelled = merge_spellings(with_rows(found.get("profile"), settings), roles)
    refuse(profile_problems(profile, roles, settings))
    encoding = choose_encoding(profile, roles, settings)
    notes = check_leaks(profile.sample.records, encoding, settings) + encoding_notes(profile, encoding)
    if respelled:
        notes.append(f"Labels that differ only in letter case were read as one in {listing(respelled)}.")
    if incumbent is not None:
        notes += incumbent.notes(found["surprises"])

    census = _take_census(stored["design"], encoding, profile.rows, settings)
    if roles.id is None and census.clusters < profile.rows:
        spread = _spread_copies(stored["records"], profile.rows // block_rows(len(roles.kinds)) + 1, census)
        stored = spread.keep(("records", "design"), lambda records: (records, records.select(design)))
        census = _take_census(stored["design"], encoding, profile.rows, settings)
    _check_census(census, settings)
    return Cohort(stored["records"], profile, encoding, census, notes)


def _pack(table: pa.Table, roles: Roles, design: list[str], incumbent: Incumbent | None) -> tuple[Any, ...]:
    records, surprises = to_records(table, roles), None
    if incumbent is not None:
        given, surprises = incumbent.decide(table, array(records, "cluster"))
        records = with_column(records, "given", given)
    records = complete_rows(records)
    profile = profile_block(records, roles, len(table) - len(records))
    return records, records.select(design), {"profile": profile, "surprises": surprises}


def _take_census(blocks: Blocks[pa.Table], encoding: Encoding, rows: int, settings: Settings) -> Census:
    buckets, folds, seed = rows // _CENSUS_ROWS + 1, settings.folds, settings.seed
    crowd = block_rows(len(encoding.roles.kinds))

    def route(records: pa.Table) -> Any:
        cluster = array(records, "cluster")
        treated = encoding.treatments(records)
        weight = encoding.weights(records)
        cell = 2 * assign_folds(cluster, folds, seed) + treated
        counts = [np.bincount(cell, amount, 2 * folds).reshape(folds, 2) for amount in (weight > 0, weight)]
        yield -1, counts
        distinct, sizes = np.unique(cluster, return_counts=True)
        for bucket, where in positions((distinct % np.uint64(buckets)).astype(np.int16)):
            yield bucket, (distinct[where], sizes[where].astype(np.int32))

    def count(bucket: int, pieces: list[Any]) -> Census:
        first, second = zip(*pieces, strict=True)
        if bucket < 0:
            return Census(0, 0, np.sum(first, axis=0).astype(int), np.sum(second, axis=0))
        sizes = np.bincount(np.unique(np.concatenate(first), return_inverse=True)[1], np.concatenate(second))
        return Census(len(sizes), int((sizes > crowd).sum()), np.zeros((folds, 2), int), np.zeros((folds, 2)))

    return blocks.regroup(route, count, buckets + 1).sum(lambda census: census)


def _spread_copies(records: Blocks[pa.Table], buckets: int, census: Census) -> Blocks[pa.Table]:
    """With no id, rows that have the same covariates are told apart by numbering them."""
    if census.crowded:
        # Too many copies for one task. Numbered within each block, they still spread over the folds.
        return records.map(lambda block: number_copies(block, salt=int(array(block, "key").sum() >> np.uint64(33))))
    return records.regroup(
        partial(by_hash, column="cluster", buckets=buckets),
        lambda _, pieces: number_copies(joined(pieces)),
        buckets,
    )


def by_hash(records: pa.Table, column: str, buckets: int) -> Any:
    hashes = array(records, column).astype(np.uint64)
    return ((bucket, records.take(where)) for bucket, where in positions(hashes % np.uint64(buckets)))


def _check_census(census: Census, settings: Settings) -> None:
    if census.clusters < MIN_CLUSTERS:
        what = "rows" if settings.id is None else f"distinct values of the id {settings.id!r}"
        raise InputError(f"There are only {census.clusters} {what}. Folds and intervals need {MIN_CLUSTERS} or more.")
    arms = census.rows.sum(axis=0)
    training = {"cross_fit": arms - census.rows, "paper": census.rows, "none": arms}[settings.splitting]
    if training.min() < _MIN_TRAINING_ROWS_IN_ARM:
        arm = "treated" if np.argmin(training) % 2 else "control"
        raise InputError(
            f"Too few {arm} patients in {settings.treatment!r} for folds: {settings.folds}. Each fold's models need "
            f"{_MIN_TRAINING_ROWS_IN_ARM} to learn from. Use a larger cohort, or a finer id."
        )
