"""Reads one Arrow column as numbers or as labels, the same way in training and in scoring."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.core.design import Array
from earl_spark.core.hashing import text_hashes

ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray
Kind = Literal["integer", "real", "boolean", "text", "date", "codes", "empty", "other"]
"""What a column holds. `codes` are lists of text or whole numbers. An `empty` one is all nulls, and fits any use."""
NUMERIC = ("integer", "real", "boolean", "empty")
CODE_KINDS = ("text", "integer", "empty")
Level = str | None
"""A label's canonical spelling, or None for a missing one."""

SECONDS_IN_A_DAY = 86_400
TICKS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def kind_of(dtype: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(dtype):
        return kind_of(dtype.value_type)
    if types.is_integer(dtype):
        return "integer"
    if types.is_floating(dtype) or types.is_decimal(dtype) or types.is_duration(dtype):
        return "real"
    if types.is_boolean(dtype):
        return "boolean"
    if types.is_string(dtype) or types.is_large_string(dtype) or str(dtype) == "string_view":
        return "text"
    if types.is_date(dtype) or types.is_timestamp(dtype):
        return "date"
    if types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype):
        return "codes" if kind_of(dtype.value_type) in CODE_KINDS else "other"
    return "empty" if types.is_null(dtype) else "other"


def is_category(dtype: pa.DataType) -> bool:
    """Whether it declares its values to be labels, as pandas' category does. Ordered numbers stay numbers."""
    return pa.types.is_dictionary(dtype) and not (dtype.ordered and kind_of(dtype) in NUMERIC)


def plain(column: ArrowColumn) -> pa.Array:
    """The column in one piece, and not dictionary-encoded. Durations become numbers of days."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        column = pc.divide(ticks, float(SECONDS_IN_A_DAY * TICKS_IN_A_SECOND[column.type.unit]))
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def compacted(column: ArrowColumn) -> pa.Array:
    """A copy that shares no buffer with a larger column, which pickling would carry along."""
    return pa.concat_arrays([plain(column)])


def as_numbers(column: ArrowColumn) -> Array:
    """Doubles, with NaN for missing values."""
    column = plain(column)
    if pa.types.is_decimal(column.type):
        # Arrow's direct cast can miss the nearest double.
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def as_text(column: ArrowColumn) -> pa.Array:
    """Each value's canonical spelling, so that 1, 1.0 and Decimal("1.00") are one label. NaN is null."""
    column = plain(column)
    if pa.types.is_decimal(column.type):
        trailing_zeros = r"(\.\d*[1-9])0+$|\.0+$"
        return pc.replace_substring_regex(column.cast(pa.string()), trailing_zeros, r"\1")
    if pa.types.is_floating(column.type):
        values = as_numbers(column)
        is_whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        as_integers = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(pa.string())
        as_reals = pa.array(values, from_pandas=True).cast(pa.string())
        return pc.if_else(is_whole, as_integers, as_reals)
    if pa.types.is_timestamp(column.type):
        text = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$", "")
    return column.cast(pa.string())


def as_labels(column: ArrowColumn) -> pa.DictionaryArray:
    """The column as codes into canonical labels. Only the distinct values are spelled out. A blank one is null."""
    column = plain(column)
    if kind_of(column.type) in ("empty", "text"):
        column = column.cast(pa.string())
    coded = column.dictionary_encode()
    trimmed = pc.utf8_trim(as_text(coded.dictionary), " ")
    spelled = pc.if_else(pc.equal(trimmed, ""), None, trimmed).dictionary_encode()
    return pa.DictionaryArray.from_arrays(spelled.indices.take(coded.indices), spelled.dictionary)


def codes_of(labels: ArrowColumn) -> tuple[Array, list[Level]]:
    """For a result of `as_labels`: each row's index (n,) in a list of levels, and that list, which ends with None."""
    if isinstance(labels, pa.ChunkedArray):
        labels = labels.unify_dictionaries().combine_chunks()
    levels = labels.dictionary.to_pylist()
    codes = labels.indices.fill_null(len(levels)).to_numpy()
    return codes, [*levels, None]


def hash_text(text: pa.Array) -> Array:
    """A 64-bit hash (n,) of each string. Folds come from these, so they must never change."""
    text = text.cast(pa.large_string()).fill_null("\0")
    _, offsets, characters = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return text_hashes(np.frombuffer(characters or b"", np.uint8), bounds)
