"""Reads a data frame in R's .rds or .rda as cells of text. The file is parsed as data, and nothing in it is run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from earl_spark.data.columns import SECONDS_IN_A_DAY
from earl_spark.errors import InputError
from earl_spark.io.cells import Cells, SourceFile, as_dates, cell_text, choose_member, refusing_damage, value_labels
from earl_spark.io.pandas_columns import with_none

if TYPE_CHECKING:
    from rdata.parser import RObject

_CLASSES = ("data.frame", "factor", "ordered", "Date", "POSIXct", "difftime", "integer64", "haven_labelled")
_UNITS_IN_A_DAY = {"secs": SECONDS_IN_A_DAY, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_MISSING_INTEGER64 = np.iinfo(np.int64).min


@dataclass(frozen=True)
class _Classed:
    """An object of one of _CLASSES, as R stores it. rdata's own conversions drop dates and labels."""

    r_class: str
    content: Any
    attributes: Mapping[str, Any]


def read_r(file: SourceFile) -> Cells:
    if find_spec("rdata") is None:
        raise InputError(
            f"The source {file.path} is an R data file. Install earl-spark[r], or save it as Parquet or CSV.",
            code="needs_extra",
        )
    with refusing_damage(file, "an R data file"):
        frames = dict(_data_frames(file))
        if not frames:
            raise InputError(f"The R data file {file.path} holds no data frame. Save one in it.", code="bad_source")
        chosen = choose_member(file, list(frames), lambda name: [str(column) for column in frames[name].content])
        return _frame_cells(frames[chosen], file)


def _data_frames(file: SourceFile) -> Iterator[tuple[str, _Classed]]:
    import rdata

    parsed = rdata.parser.parse_data(file.content)
    encoding = file.encoding or parsed.extra.encoding or "utf-8"
    constructors: dict[str | bytes, Callable[..., _Classed]] = {
        r_class: partial(_Classed, r_class) for r_class in _CLASSES
    }
    convert = partial(rdata.conversion.convert, constructor_dict=constructors, default_encoding=encoding)
    if parsed.object.info.type.name == "LIST":
        objects = {}
        for name, stored in _pairs(parsed.object):
            # A workspace also holds functions and models, some of which rdata cannot convert.
            with suppress(Exception):
                objects[str(convert(name))] = convert(stored)
    else:
        objects = {"data": convert(parsed.object)}
    for key, converted in objects.items():
        if isinstance(converted, _Classed) and converted.r_class == "data.frame":
            yield key, converted


def _pairs(node: RObject) -> Iterator[tuple[RObject, RObject]]:
    """The names and objects of an .rda, which is a linked list."""
    while node.info.type.name == "LIST" and node.tag is not None:
        yield node.tag, node.value[0]
        node = node.value[1]


def _frame_cells(frame: _Classed, file: SourceFile) -> Cells:
    """A column that holds lists or a matrix has no cells, and is left out. Asking for it is then an error."""
    names: list[str] = []
    columns = []
    labels = {}
    categories = set()
    # The names come from the attribute, so that two columns with one name are noticed.
    for name in frame.attributes["names"]:
        stored = frame.content[name]
        values = _values(stored)
        if values is None:
            continue
        r_class = stored.r_class if isinstance(stored, _Classed) else None
        if r_class == "factor":
            categories.add(len(names))
        elif r_class == "haven_labelled" and hasattr(codes := stored.attributes.get("labels"), "coords"):
            labels[len(names)] = value_labels(dict(zip(codes.values, codes.coords["dim_0"].values, strict=True)))
        names.append(cell_text(name))
        columns.append([cell_text(value, file.encoding) for value in values])
    return replace(Cells.of(names, columns), labels=labels, categories=frozenset(categories))


def _values(stored: object) -> np.ndarray | None:
    """(n,), with None, NaN or NaT where R has NA."""
    if not isinstance(stored, _Classed):
        return _vector(stored)
    values = _vector(stored.content)
    attributes = stored.attributes
    if values is None or stored.r_class == "data.frame":
        return None
    if stored.r_class in ("factor", "ordered"):
        # The codes count from 1.
        levels = np.array([None, *attributes["levels"]], object)
        return levels[np.nan_to_num(values.astype(float)).astype(int)]
    if stored.r_class == "Date":
        return as_dates(np.floor(values.astype(float)) * SECONDS_IN_A_DAY, "1970")
    if stored.r_class == "POSIXct":
        return _clock_times(values.astype(float), zone=str(next(iter(attributes.get("tzone", ())), "")))
    if stored.r_class == "difftime":
        return values.astype(float) / _UNITS_IN_A_DAY[str(attributes["units"][0])]
    if stored.r_class == "integer64":
        integers = np.ascontiguousarray(values, float).view(np.int64)
        return with_none(integers, integers == _MISSING_INTEGER64)
    return _without_declared_missing(values, attributes)


def _vector(stored: object) -> np.ndarray | None:
    if isinstance(stored, np.ma.MaskedArray):
        vector = with_none(stored.data, np.ma.getmaskarray(stored))
    elif hasattr(stored, "shape"):
        vector = np.asarray(stored)
    else:
        return None
    # scale() leaves a matrix of one column.
    return vector.ravel() if vector.size == len(vector) else None


def _clock_times(seconds: np.ndarray, zone: str) -> np.ndarray:
    """As R shows them, if the column names its time zone."""
    if zone in ("", "UTC", "GMT"):
        return as_dates(seconds, "1970")
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None).round("ms").to_numpy()


def _without_declared_missing(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """haven keeps the missing values that an SPSS file declared."""
    is_missing = pd.Series(values).isin(np.asarray(attributes.get("na_values", []))).to_numpy()
    if "na_range" in attributes:
        low, high = attributes["na_range"]
        is_missing = is_missing | ((low <= values.astype(float)) & (values.astype(float) <= high))
    return with_none(values, is_missing)
