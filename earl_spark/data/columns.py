"""Reads one Arrow column as numbers or as labels, the same way in training and in scoring."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.core.design import Array
from earl_spark.core.hashing import text_hashes
from earl_spark.errors import InputError

Kind = Literal["integer", "real", "boolean", "text", "date", "empty", "other"]
NUMERIC = ("integer", "real", "boolean", "empty")
Level = str | None
"""A label's canonical spelling, or None for a missing one."""

# A level or a group with fewer rows could point to a patient, so it is never named.
MIN_CELL = 11


def counted(rows: int) -> str:
    """A count for a message that may leave the lake."""
    return f"under {MIN_CELL}" if 0 < rows < MIN_CELL else f"{rows:,}"


def folded(level: Level) -> Level:
    """Labels that differ only in letter case, or in the spaces around them, are one label."""
    return None if level is None else level.strip(" ").lower()


def kind_of(dtype: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(dtype):
        return kind_of(dtype.value_type)
    tests: dict[Kind, bool] = {
        "integer": types.is_integer(dtype),
        "real": types.is_floating(dtype) or types.is_decimal(dtype),
        "boolean": types.is_boolean(dtype),
        "text": types.is_string(dtype) or types.is_large_string(dtype) or str(dtype) == "string_view",
        "date": types.is_date(dtype) or types.is_timestamp(dtype),
        "empty": types.is_null(dtype),
    }
    return next((kind for kind, holds in tests.items() if holds), "other")


def plain(column: Any) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def compacted(column: Any) -> pa.Array:
    """A copy that shares no buffer with a larger column, which pickling would carry along."""
    return pa.concat_arrays([plain(column)])


def as_numbers(column: Any) -> Array:
    """Doubles, with NaN for missing values."""
    column = plain(column)
    if pa.types.is_decimal(column.type):
        # Arrow's direct cast can miss the nearest double.
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def as_text(column: Any) -> pa.Array:
    """Each value's canonical spelling, so that 1, 1.0 and Decimal("1.00") are one label. NaN is null."""
    column = plain(column)
    if pa.types.is_decimal(column.type):
        return pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    if pa.types.is_floating(column.type):
        values = as_numbers(column)
        whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(whole, integers, pa.array(values, from_pandas=True).cast(pa.string()))
    if pa.types.is_timestamp(column.type):
        text = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$", "")
    return column.cast(pa.string())


def as_labels(column: Any) -> pa.DictionaryArray:
    """The column as codes into canonical labels. Only the distinct values are spelled out."""
    column = plain(column)
    coded = (column.cast(pa.string()) if kind_of(column.type) in ("empty", "text") else column).dictionary_encode()
    trimmed = pc.utf8_trim(as_text(coded.dictionary), " ")
    spelled = pc.if_else(pc.equal(trimmed, ""), None, trimmed).dictionary_encode()
    return pa.DictionaryArray.from_arrays(spelled.indices.take(coded.indices), spelled.dictionary)


def codes_of(labels: Any) -> tuple[Array, list[Level]]:
    """For a result of `as_labels`: each row's place in a list of levels, which ends with None."""
    if isinstance(labels, pa.ChunkedArray):
        labels = labels.unify_dictionaries().combine_chunks()
    return labels.indices.fill_null(len(labels.dictionary)).to_numpy(), [*labels.dictionary.to_pylist(), None]


def hash_text(text: pa.Array) -> Array:
    text = text.cast(pa.large_string()).fill_null("\0")
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return text_hashes(np.frombuffer(data or b"", np.uint8), bounds)


def spell(value: Any, kind: Kind) -> Level:
    """How a column of this kind would spell `value`, or None if it cannot hold it."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if kind not in ("integer", "real", "boolean"):
        return text
    try:
        number = Decimal({"true": "1", "false": "0"}.get(text.casefold(), text))
    except InvalidOperation:
        return None
    if kind == "boolean" or not number.is_finite() or abs(number) > 1e300:
        return {0: "false", 1: "true"}.get(number) if number.is_finite() else None  # type: ignore[call-overload]
    if number == number.to_integral_value():
        return str(int(number))
    return None if kind == "integer" else as_text(pa.array([float(number)]))[0].as_py()


def respell(levels: Sequence[Level], kind: Kind, name: str) -> dict[Level, int]:
    """Where each level stands in `levels`, keyed by its folded spelling in a column of this kind."""
    places: dict[Level, int] = {}
    for place, level in enumerate(levels):
        spelled = None if level is None else folded(spell(level, kind))
        if spelled is None and level is not None:
            continue
        if spelled in places:
            raise InputError(
                f"Column {name!r} holds numbers, which cannot tell the rule's labels {level!r} and "
                f"{levels[places[spelled]]!r} apart. Read the column as text."
            )
        places[spelled] = place
    return places


def typed(level: str, kind: Kind) -> bool | int | float | str:
    """A label as its column holds it."""
    if kind == "boolean":
        return level == "true"
    return int(level) if kind == "integer" else float(level) if kind == "real" else level
