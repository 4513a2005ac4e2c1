"""The first form of a block: the user's columns as numbers and labels, with a cluster and a key for each row.

It is an Arrow table with the columns `number:NAME`, `label:NAME`, `cluster`, `key`, `reason`, `position` and,
if the rows have one, `id`. The cluster decides the fold. The key stands for all that the row holds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.core.hashing import combine, mix, number_bits
from earl_spark.data.columns import Level, as_labels, as_numbers, as_text, codes_of, compacted, folded, hash_text
from earl_spark.data.eligibility import Reason, flag_name, limits
from earl_spark.data.roles import Roles

POSITION = "\0position"
"""The column in which the local engine numbers the rows, to give the weights back in their order."""


def block_rows(columns: int) -> int:
    """Blocks are large enough for NumPy to be quick, and at most 64 MB as doubles."""
    return int(np.clip(8_000_000 // columns, 500, 100_000))


def to_records(table: pa.Table, roles: Roles) -> pa.Table:
    size, covariates = len(table), {*roles.covariates, *roles.by}
    reason = limits(roles.conditions, table.column, size)
    flags = {flag_name("must_treat"): reason == Reason.MUST_TREAT, flag_name("never_treat"): reason > Reason.MUST_TREAT}
    columns: dict[str, Any] = {"reason": reason}
    # One running hash for the covariates, and one for the rest. Without an id the first is the cluster,
    # so that a row's outcome has no say in its fold.
    hashes = {True: np.zeros(size, np.uint64), False: np.zeros(size, np.uint64)}
    complete = np.ones(size, bool)
    for name in sorted(roles.numbers):
        values = flags[name].astype(float) if name in roles.flags else as_numbers(table[name])
        columns[f"number:{name}"] = _compact(values)
        hashes[name in covariates] = mix(hashes[name in covariates] ^ number_bits(values))
        if roles.drop_incomplete and name in roles.covariates:
            complete &= ~np.isnan(values)
    for name in sorted(roles.labels):
        columns[f"label:{name}"] = coded = as_labels(table[name])
        codes, levels = codes_of(coded)
        spelled = pa.array(list(map(folded, levels)), pa.string())
        hashes[name in covariates] = mix(hashes[name in covariates] ^ hash_text(spelled)[codes])
        if roles.drop_incomplete and name in roles.covariates:
            complete &= codes < len(levels) - 1
    cluster = hashes[True]
    if roles.id is not None:
        text = as_text(table[roles.id])
        columns["id"] = compacted(table[roles.id])
        columns["id_missing"] = text.is_null()
        cluster = hash_text(text)
    columns |= {"cluster": cluster, "key": combine([cluster, *hashes.values()], size), "complete": complete}
    columns["position"] = table[POSITION] if POSITION in table.column_names else np.zeros(size, np.int8)
    return pa.table(columns)


def _compact(values: Array) -> Array:
    """Indicators and small counts take one byte each."""
    with np.errstate(invalid="ignore"):
        if np.array_equal(values[:64].astype(np.int8), values[:64]) and np.array_equal(values.astype(np.int8), values):
            return values.astype(np.int8)
    return values


def complete_rows(records: pa.Table) -> pa.Table:
    complete = array(records, "complete")
    return records if complete.all() else records.filter(complete)


def array(records: pa.Table, column: str) -> Array:
    return records[column].to_numpy()


def with_column(records: pa.Table, column: str, values: Array) -> pa.Table:
    kept = [name for name in records.column_names if name != column]
    return records.select(kept).append_column(column, pa.array(values))


def joined(pieces: list[pa.Table]) -> pa.Table:
    """Blocks store a column of numbers in the smallest type that holds theirs, so types may have to widen."""
    return pa.concat_tables(pieces, promote_options="permissive").unify_dictionaries().combine_chunks()


def numbers(records: pa.Table, name: str) -> Array:
    return array(records, f"number:{name}").astype(float, copy=False)


def labels(records: pa.Table, name: str) -> tuple[Array, list[Level]]:
    return codes_of(records[f"label:{name}"])


def combinations(columns: list[tuple[Array, list[Any]]]) -> tuple[Array, list[tuple[Any, ...]]]:
    """The distinct combinations of several coded columns, and each row's place among them."""
    joint = np.zeros(len(columns[0][0]), np.int64)
    for codes, levels in columns:
        _, first, joint = np.unique(joint * len(levels) + codes, return_index=True, return_inverse=True)
    return joint, [tuple(levels[codes[row]] for codes, levels in columns) for row in first]


def number_copies(records: pa.Table, salt: int = 0) -> pa.Table:
    """Gives rows with equal covariates different clusters, so that they do not all land in one fold."""
    cluster, key = array(records, "cluster"), array(records, "key")
    order = np.lexsort((key, cluster))
    copy = np.empty(len(order), np.uint64)
    copy[order] = np.arange(len(order)) - np.searchsorted(cluster[order], cluster[order])
    change = np.where(copy > 0, mix(copy + np.uint64(salt << 32)), np.uint64(0))
    return with_column(with_column(records, "cluster", cluster ^ change), "key", key ^ change)
