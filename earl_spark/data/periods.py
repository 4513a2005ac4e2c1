"""A time followed that is given by the columns of its start and its end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.config.periods import Period
from earl_spark.core.design import Array
from earl_spark.data.columns import SECONDS_IN_A_DAY, ArrowColumn, as_labels, as_numbers, codes_of, kind_of, plain
from earl_spark.errors import InputError

# No other order of day and month can be meant by these.
CLEAR_FORMATS = (
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M"),
    *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%dT%H:%M:%S.%f%z"),
    *("%Y-%m-%d %H:%M:%S%z", "%Y/%m/%d", "%Y%m%d", "%d%b%Y", "%d-%b-%Y", "%d%b%Y:%H:%M:%S"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
# Excel, SAS, Stata and R number today's days below this. A larger number is a date such as 20240131, or no day at all.
_LARGEST_DAY_NUMBER = 100_000
# The end of 2200, in days since 1970. A later date is a slip, or stands for none, as 9999-12-31 does.
_LAST_REAL_DATE = 84_371


@dataclass(frozen=True)
class _Moments:
    """`days` (n,) count from 1970 where `is_date` (n,), and otherwise from an origin that is not known."""

    days: Array
    is_date: Array


def days_between(period: Period, table: pa.Table) -> Array:
    """(n,), with NaN where either end is missing."""
    start = _moments(_by_the_clock(table[period.start]), period.start, period)
    end = _moments(_by_the_clock(table[period.end], like=table[period.start]), period.end, period)
    days = end.days - start.days
    if np.any((start.is_date != end.is_date) & ~np.isnan(days)):
        raise InputError(
            f"Of {period.start!r} and {period.end!r}, one holds dates and the other numbers of days. Convert one.",
            code="wrong_type",
        )
    # A double counts the days since 1970 to under a millisecond, and that error must not decide a tie at the horizon.
    return np.round(days * SECONDS_IN_A_DAY, 3) / SECONDS_IN_A_DAY


def _by_the_clock(column: ArrowColumn, like: ArrowColumn | None = None) -> pa.Array:
    """In the time zone of the column that it is to be `like`. From midnight to midnight is then whole days."""
    column = plain(column)
    if getattr(column.type, "tz", None) is None:
        return column
    zone = (like is not None and getattr(like.type, "tz", None)) or column.type.tz
    return pc.local_timestamp(column.cast(pa.timestamp(column.type.unit, zone)))


def _moments(column: pa.Array, name: str, period: Period) -> _Moments:
    if kind_of(column.type) == "date":
        microseconds = column.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        moments = _Moments(as_numbers(microseconds) / 1e6 / SECONDS_IN_A_DAY, np.ones(len(column), bool))
    else:
        moments = _written_moments(column, name, period)
    if np.any(moments.days[moments.is_date] > _LAST_REAL_DATE):
        raise InputError(
            f"Column {name!r} has dates after the year 2200. If they stand for no end, put the end of the data there.",
            code="bad_values",
            column=name,
        )
    return moments


def _written_moments(column: pa.Array, name: str, period: Period) -> _Moments:
    codes, levels = codes_of(as_labels(column))
    texts = pd.Series(levels, dtype=object)
    days = pd.to_numeric(texts, errors="coerce").to_numpy(float, copy=True)
    is_date = texts.notna().to_numpy() & (~(np.abs(days) <= _LARGEST_DAY_NUMBER) | (period.format is not None))
    # The format is for text. The other column may have come from a file's own dates, which are read as 2024-01-31.
    formats = CLEAR_FORMATS if period.format is None else (period.format, *CLEAR_FORMATS[:2])
    days[is_date] = _parsed(texts[is_date], formats)
    if np.isnan(days[is_date]).any():
        remedy = 'Write dates as 2024-01-31, or set time.format, such as "%d/%m/%Y"'
        if period.format is not None:
            remedy = f"They must all fit time.format, {period.format!r}"
        raise InputError(
            f"Column {name!r} holds values that are no dates, or unclear ones. {remedy}. "
            "If a date such as 9999-12-31 stands for no end, put the end of the data there.",
            code="wrong_type",
            column=name,
        )
    return _Moments(days[codes], is_date[codes])


def _parsed(texts: pd.Series, formats: tuple[str, ...]) -> Array:
    """Days since 1970 by the first format that fits, or NaN."""
    days = np.full(len(texts), np.nan)
    # 2024131 would fit %Y%m%d in two ways.
    is_short_number = texts.str.fullmatch(r"\d{1,7}").to_numpy(bool)
    for date_format in formats:
        waiting = np.isnan(days) & ~(is_short_number & (date_format == "%Y%m%d"))
        if waiting.any():
            dates = pd.to_datetime(texts[waiting], format=date_format, errors="coerce", utc=True)
            times = dates.dt.tz_localize(None).to_numpy().astype("datetime64[ms]")
            days[waiting] = (times - np.datetime64(0, "ms")) / np.timedelta64(1, "D")
    return days
