"""The first form of a block: the user's columns as numbers and labels, with a cluster and a key for each row.

Records are an Arrow table with these columns:

    number:NAME, label:NAME   each of the user's columns, as its roles need it
    codes:NAME                a column of code lists, as `CodeLists.to_arrow` gives it
    cluster                   a hash that decides the fold: of the id, or without one, of the covariates
    key                       a hash of all that the row holds, but for what only the checks, the report and errors use
    content                   a hash of that too, if there is any
    reason                    the Reason by which eligibility decides the row, if it does
    complete                  False where `missing: drop` leaves the row out
    position                  where the row stood in a table of the local engine
    id, id_missing            only if the rows have an id
    unit, unit_missing        a hash of the column that standard errors cluster on, if that is not the id

Later steps may add columns: `completed` outcomes, an incumbent's arms, or the predictions of an earlier run.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.hashing import combine, mix, number_bits
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.code_lists import CodeLists, count_name
from earl_spark.data.columns import ArrowColumn, Level, as_labels, as_numbers, as_text, codes_of, compacted, hash_text
from earl_spark.data.eligibility import allowed_arms, flag_name, judge
from earl_spark.data.labels import level_hashes
from earl_spark.data.periods import days_between
from earl_spark.data.roles import Roles

POSITION = "\0position"
"""The column in which the local engine numbers the rows, to give the weights back in their order."""

Coded = tuple[Array, list[Level]]
"""A column of labels: each row's index (n,) in a list of levels, and that list, which ends with None."""

# Blocks are large enough for NumPy to be quick, and at most 64 MB as doubles.
_BLOCK_CELLS = 8_000_000
_FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 500, 100_000
# While it is encoded, a code in a list takes the memory of this many cells.
_CELLS_OF_A_CODE = 3


def block_rows(columns: int, codes_in_a_row: float = 0) -> int:
    cells = columns + _CELLS_OF_A_CODE * codes_in_a_row
    return int(np.clip(_BLOCK_CELLS // cells, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


class _RowHashes:
    """Two running hashes (n,): of the covariates, and of the other columns that an estimate depends on."""

    def __init__(self, roles: Roles, size: int) -> None:
        self._covariate_names = {*roles.covariates, *roles.by}
        self._only_reported = roles.only_reported
        self.of_covariates = np.zeros(size, np.uint64)
        self.of_others = np.zeros(size, np.uint64)

    def add(self, name: str, words: Array) -> None:
        if name in self._covariate_names:
            self.of_covariates = mix(self.of_covariates ^ words)
        elif name not in self._only_reported:
            self.of_others = mix(self.of_others ^ words)


def to_records(table: pa.Table, roles: Roles) -> pa.Table:
    size = len(table)
    eligibility = judge(roles.conditions, roles.arm_count, table.column, size)
    flags = {flag_name(setting): flag for setting, flag in eligibility.flags.items()}
    required = set(roles.covariates) if roles.drop_incomplete else set()
    columns: dict[str, Array | ArrowColumn] = {"reason": eligibility.reasons}
    hashes = _RowHashes(roles, size)
    # These stay out of the key, so that adding them changes no sample, and so no estimate.
    extras = []
    complete = np.ones(size, bool)

    for name in sorted(roles.numbers):
        values = flags[name].astype(float) if name in flags else _read_numbers(table, name, roles)
        columns[f"number:{name}"] = _in_fewest_bytes(values)
        if name in (*roles.negative_controls, roles.death, roles.death_time):
            extras.append(number_bits(values))
        else:
            hashes.add(name, number_bits(values))
        if name in required:
            complete &= ~np.isnan(values)
    for name in sorted(roles.labels):
        columns[f"label:{name}"] = coded = as_labels(table[name])
        # An event is in the key by its Status, however the table spells it.
        if roles.follow_up is None or name != roles.follow_up.event.name:
            hashes.add(name, _row_hashes(coded))
        if name in required:
            complete &= coded.is_valid().to_numpy(zero_copy_only=False)

    for name in sorted(roles.code_lists):
        lists = CodeLists.read(table[name])
        columns[f"codes:{name}"] = lists.to_arrow()
        columns[f"number:{count_name(name)}"] = lists.sizes.astype(np.int32)
        hashes.add(name, lists.row_hashes())

    if roles.id is None:
        # Only the covariates count, so that a row's outcome has no say in its fold.
        cluster = hashes.of_covariates
    else:
        id_text = as_text(table[roles.id])
        columns["id"] = compacted(table[roles.id])
        columns["id_missing"] = id_text.is_null()
        cluster = hash_text(id_text)
    columns["cluster"] = cluster
    columns["key"] = combine([cluster, hashes.of_covariates, hashes.of_others], size)
    if roles.cluster is not None:
        unit_labels = as_labels(table[roles.cluster])
        columns["unit"] = _row_hashes(unit_labels)
        columns["unit_missing"] = unit_labels.is_null()
        extras.append(columns["unit"])
    if extras:
        columns["content"] = combine([columns["key"], *extras], size)
    columns["complete"] = complete
    columns["position"] = table[POSITION] if POSITION in table.column_names else np.zeros(size, np.int8)
    return pa.table(columns)


def _read_numbers(table: pa.Table, name: str, roles: Roles) -> Array:
    follow_up = roles.follow_up
    if follow_up is not None and name == follow_up.event.name:
        return _with_competing_deaths(follow_up.event.statuses(table[name]), table, roles)
    if follow_up is not None and name == roles.outcome and follow_up.period is not None:
        return days_between(follow_up.period, table)
    return as_numbers(table[name])


def _with_competing_deaths(statuses: Array, table: pa.Table, roles: Roles) -> Array:
    """Death never censors: a row whose follow-up ends in it can no longer have the event."""
    if roles.death is None or roles.death_time is None:
        return statuses
    is_dead_by_then = as_numbers(table[roles.death_time]) <= _read_numbers(table, roles.outcome, roles)
    ends_in_death = (statuses == Status.CENSORED) & (as_numbers(table[roles.death]) == 1) & is_dead_by_then
    return np.where(ends_in_death, Status.COMPETING, statuses)


def _in_fewest_bytes(values: Array) -> Array:
    """Indicators and small counts take one byte each. The first few values rule out most other columns."""
    with np.errstate(invalid="ignore"):
        fits = all(np.array_equal(part.astype(np.int8), part) for part in (values[:64], values))
    return values.astype(np.int8) if fits else values


def complete_rows(records: pa.Table) -> pa.Table:
    complete = array(records, "complete")
    return records if complete.all() else records.filter(complete)


def array(records: pa.Table, column: str) -> Array:
    return records[column].to_numpy()


def allowed_in(records: pa.Table, roles: Roles) -> Array | None:
    return allowed_arms(roles.conditions, roles.arm_count, lambda setting: numbers(records, flag_name(setting)))


def units(records: pa.Table) -> Array:
    """The hash (n,) of what standard errors cluster on."""
    return array(records, "unit" if "unit" in records.column_names else "cluster")


def numbers(records: pa.Table, name: str) -> Array:
    return array(records, f"number:{name}").astype(float, copy=False)


def labels(records: pa.Table, name: str) -> Coded:
    return codes_of(records[f"label:{name}"])


def code_lists(records: pa.Table, name: str) -> CodeLists:
    return CodeLists.stored(records[f"codes:{name}"])


def label_hashes(records: pa.Table, name: str) -> tuple[Array, Array]:
    """As `labels`, with a hash in place of each level."""
    return _hashed(records[f"label:{name}"].unify_dictionaries().combine_chunks())


def _hashed(coded: pa.DictionaryArray) -> tuple[Array, Array]:
    levels = pa.concat_arrays([coded.dictionary, pa.nulls(1, coded.dictionary.type)])
    return coded.indices.fill_null(len(coded.dictionary)).to_numpy(), level_hashes(levels)


def _row_hashes(coded: pa.DictionaryArray) -> Array:
    codes, hashes = _hashed(coded)
    return hashes[codes]


def is_missing(column: Coded) -> Array:
    codes, levels = column
    return codes == len(levels) - 1


def with_column(records: pa.Table, column: str, values: Array) -> pa.Table:
    others = [name for name in records.column_names if name != column]
    return records.select(others).append_column(column, pa.array(values))


def joined(pieces: list[pa.Table]) -> pa.Table:
    """Blocks store a column of numbers in the smallest type that holds theirs, so types may have to widen."""
    return pa.concat_tables(pieces, promote_options="permissive").unify_dictionaries().combine_chunks()


def by_hash(records: pa.Table, column: str, buckets: int) -> Iterator[tuple[int, pa.Table]]:
    """Deals the rows into buckets, so that rows with the same hash in `column` meet in one."""
    hashes = array(records, column).astype(np.uint64)
    for bucket, rows in rows_by_value(hashes % np.uint64(buckets)):
        yield bucket, records.take(rows)


def label_combinations(columns: Sequence[Coded]) -> tuple[Array, list[tuple[Level, ...]]]:
    """Each row's index (n,) among the distinct combinations of several columns, and those combinations."""
    joint = np.zeros(len(columns[0][0]), np.int64)
    for codes, levels in columns:
        _, first_rows, joint = np.unique(joint * len(levels) + codes, return_index=True, return_inverse=True)
    return joint, [tuple(levels[codes[row]] for codes, levels in columns) for row in first_rows]


def number_copies(records: pa.Table, salt: int = 0) -> pa.Table:
    """Gives rows with equal covariates different clusters, so that they do not all land in one fold.

    The first copy keeps its hashes. Those of the others are mixed with the copy's number and the `salt`.
    """
    cluster = array(records, "cluster")
    key = array(records, "key")
    order = np.lexsort((key, cluster))
    first_of_cluster = np.searchsorted(cluster[order], cluster[order])
    copy_number = np.empty(len(order), np.uint64)
    copy_number[order] = np.arange(len(order)) - first_of_cluster
    change = np.where(copy_number > 0, mix(copy_number + np.uint64(salt << 32)), np.uint64(0))
    records = with_column(records, "cluster", cluster ^ change)
    return with_column(records, "key", key ^ change)
