"""A pandas column of any dtype as an Arrow column. docs/data.md has a table of the readings."""

from __future__ import annotations

from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Integral, Real
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from earl_spark.data.columns import ArrowColumn, kind_of
from earl_spark.data.missing import Markers
from earl_spark.errors import InputError

_REFUSED_BY_ARROW = (pa.ArrowException, OverflowError, TypeError, ValueError)
_NUMBERS = (Real, Decimal, np.bool_)
_DURATIONS = (timedelta, np.timedelta64)
_DATES = (date, np.datetime64)
_SPELLED_OUT = (str, UUID, Enum, pd.Interval, pd.Period)
_LISTS = (list, tuple, set, frozenset, np.ndarray)


def pandas_column(values: pd.Series, name: str, markers: Markers, as_text: bool) -> ArrowColumn:
    """With `as_text`, objects may mix numbers and text. The `markers` are not counted as a mixture."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return pandas_column(values.sparse.to_dense(), name, markers, as_text)
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(values, name)
    if isinstance(dtype, pd.IntervalDtype | pd.PeriodDtype) or dtype == np.dtype(object):
        return _objects(values.astype(object), name, markers, as_text)
    if dtype in (np.dtype(np.float16), np.dtype(np.longdouble)):
        values = values.astype(float)
    try:
        return pa.array(values, from_pandas=True)
    except _REFUSED_BY_ARROW:
        raise InputError(
            f"Column {name!r} has the dtype {dtype}, which cannot be read. Convert it to numbers or text.",
            code="wrong_type",
            column=name,
        ) from None


def with_none(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """A copy as objects."""
    objects = values.astype(object)
    objects[is_missing] = None
    return objects


def _categorical(values: pd.Series, name: str) -> pa.DictionaryArray:
    categories = pandas_column(pd.Series(values.cat.categories), name, Markers(), as_text=True)
    if isinstance(categories, pa.ChunkedArray):
        categories = categories.combine_chunks()
    codes = values.cat.codes.to_numpy()
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), categories, ordered=bool(values.cat.ordered))


def _objects(values: pd.Series, name: str, markers: Markers, as_text: bool) -> ArrowColumn:
    """Arrow goes by the first object that it meets: it would cut the hours off a time that follows a date."""
    if pd.api.types.infer_dtype(values) == "string":
        return pa.array(values, from_pandas=True)
    spellings = set(markers.spellings)
    is_missing = values.isna().to_numpy()
    types = set(map(type, values[~is_missing]))
    if spellings and len(types) > 1:
        is_marker = [isinstance(value, str) and value.strip().lower() in spellings for value in values]
        is_missing = is_missing | np.array(is_marker)
        types = set(map(type, values[~is_missing]))
    cells = with_none(values.to_numpy(), is_missing)

    def all_are(kinds: tuple[type, ...]) -> bool:
        return all(issubclass(each, kinds) for each in types)

    with suppress(*_REFUSED_BY_ARROW):
        if types <= {date}:
            return pa.array(cells)
        # NumPy's durations count as integers, so they come first.
        if all_are(_DURATIONS):
            return pa.array(pd.to_timedelta(cells), from_pandas=True)
        if all_are(_NUMBERS):
            return _numbers(cells, types)
        if all_are(_DATES):
            return pa.array(pd.to_datetime(cells), from_pandas=True)
        if all_are(_SPELLED_OUT) or (as_text and all_are((*_SPELLED_OUT, *_NUMBERS))):
            return _spelled_out(cells)
        if all_are(_LISTS):
            return _lists(cells)
        if len(types) == 1:
            return pa.array(cells)
    names = ", ".join(sorted(each.__name__ for each in types))
    fault = f"mixes types ({names})" if len(types) > 1 else f"holds objects ({names}) that cannot be read"
    raise InputError(
        f"Column {name!r} {fault}. Convert it, or list a value that stands for a missing one in missing_values.",
        code="wrong_type",
        column=name,
    )


def _lists(cells: np.ndarray) -> pa.Array:
    """Lists of whole numbers beside lists of text, or both in one, all become text."""
    with suppress(*_REFUSED_BY_ARROW):
        lists = pa.array(cells, from_pandas=True)
        if kind_of(lists.type) == "codes":
            return lists
    spelled = [None if cell is None else [_code(code) for code in cell if not pd.isna(code)] for cell in cells]
    return pa.array(spelled, pa.list_(pa.string()))


def _code(code: object) -> str:
    """pandas holds whole numbers as floats in a list that has a null. Other floats are measurements."""
    if isinstance(code, str | Integral) or (isinstance(code, float | np.floating) and float(code).is_integer()):
        return _spelling(code)
    raise TypeError("not a code")


def _numbers(cells: np.ndarray, types: set[type]) -> pa.Array:
    if len(types) == 1:
        with suppress(*_REFUSED_BY_ARROW):
            return pa.array(cells)
    if all(issubclass(each, Integral | np.bool_) for each in types):
        try:
            return pa.array([None if cell is None else int(cell) for cell in cells], pa.int64())
        except OverflowError:
            # Only an id or a code is so long, and a double would merge it with others.
            return _spelled_out(cells)
    if any(isinstance(cell, Integral) and float(cell) != int(cell) for cell in cells):
        return _spelled_out(cells)
    return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())


def _spelled_out(cells: np.ndarray) -> pa.Array:
    return pa.array([None if cell is None else _spelling(cell) for cell in cells], pa.string())


def _spelling(cell: object) -> str:
    if isinstance(cell, Enum):
        return str(cell.value)
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)
