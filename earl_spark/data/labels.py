"""How a label is spelled, so that it is known again in a column of another type or letter case."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.core.design import Array
from earl_spark.data.columns import Kind, Level, as_text, hash_text
from earl_spark.errors import InputError

LabelValue = bool | int | float | str
"""A label as its column holds it."""

_LARGEST_NUMBER = 1e300


def caseless(level: Level) -> Level:
    """Labels that differ only in letter case, or in the spaces around them, are one label."""
    return None if level is None else level.strip(" ").lower()


def level_hashes(levels: pa.Array) -> Array:
    """A hash of each level made caseless. Arrow is far quicker, but outside ASCII its lower case is not Python's."""
    if pc.all(pc.string_is_ascii(levels), min_count=0).as_py():
        return hash_text(pc.ascii_lower(pc.ascii_trim(levels, " ")))
    return hash_text(pa.array([caseless(level) for level in levels.to_pylist()], pa.string()))


def all_caseless(levels: Sequence[Level]) -> tuple[Level, ...]:
    return tuple(caseless(level) for level in levels)


def level_order(level: Level) -> tuple[bool, float, str]:
    """A key to sort by: numerals by value, then text, then missing."""
    text = caseless(level) or ""
    value = float(text) if text.isascii() and text.isdigit() else np.inf
    return level is None, value, text


def spell(value: object, kind: Kind) -> Level:
    """How a column of this kind would spell `value`, or None if it cannot hold it."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if kind not in ("integer", "real", "boolean"):
        return text
    number = _as_number(text)
    if number is None:
        return None
    if kind == "boolean":
        return str(number == 1).lower() if number in (0, 1) else None
    if number == number.to_integral_value():
        return str(int(number))
    return None if kind == "integer" else as_text(pa.array([float(number)]))[0].as_py()


def _as_number(text: str) -> Decimal | None:
    numeral = {"true": "1", "false": "0"}.get(text.casefold(), text)
    try:
        number = Decimal(numeral)
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number) <= _LARGEST_NUMBER else None


def index_by_spelling(levels: Sequence[Level], kind: Kind, column: str) -> dict[Level, int]:
    """Each level's index in `levels`, keyed by its caseless spelling in a column of this kind.

    A level that such a column cannot hold is left out.
    """
    indices: dict[Level, int] = {}
    for index, level in enumerate(levels):
        spelled = None if level is None else caseless(spell(level, kind))
        if spelled is None and level is not None:
            continue
        if spelled in indices:
            raise InputError(
                f"Column {column!r} holds numbers, which cannot tell the rule's labels {level!r} and "
                f"{levels[indices[spelled]]!r} apart. Read the column as text.",
                code="ambiguous_labels",
                column=column,
            )
        indices[spelled] = index
    return indices


def find_label(wanted: object, levels: Sequence[Level], kind: Kind) -> Level:
    """The level that a setting means: its exact spelling, or the only one that differs by case or as a number."""
    exact = spell(wanted, kind)
    if exact in levels:
        return exact
    text = str(wanted).strip().casefold()
    number = spell(wanted, "real")
    alike = [
        level
        for level in levels
        if level is not None and (level.strip().casefold() == text or (number and spell(level, "real") == number))
    ]
    return alike[0] if len(alike) == 1 else None


def typed(level: str, kind: Kind) -> LabelValue:
    if kind == "boolean":
        return level == "true"
    if kind == "integer":
        return int(level)
    return float(level) if kind == "real" else level
