"""For which days a table of claims is complete, judged by how many lines it has on each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array

ENOUGH_LINES = 1000
"""With fewer lines than this, a quiet stretch can be chance, and tells nothing of whether the claims are complete."""
_MONTH, _QUARTER = 30, 91
# Slips in dates and late adjustments make a thin tail: under this share of the usual volume, and of all the lines.
_STRAY_VOLUME, _STRAY_SHARE = 0.03, 0.02
# Claims arrive late. The last weeks are incomplete where they have under this share of the quarter before.
_COMPLETE_VOLUME = 0.5


@dataclass(frozen=True)
class Covered:
    """The first and the last day for which some lines are complete, and those of any `hole` between them."""

    first_day: int
    last_day: int
    hole: tuple[int, int] | None = None


def covered_days(lines_by_day: Mapping[int, int]) -> Covered:
    """From the first line to the last, less a thin tail at either end and any last weeks that are still arriving."""
    first_day, last_day = min(lines_by_day), max(lines_by_day)
    daily = np.bincount(np.array(list(lines_by_day)) - first_day, list(lines_by_day.values()))
    if daily.sum() < ENOUGH_LINES:
        return Covered(first_day, last_day)
    strays_before, strays_after = _stray_days(daily[::-1]), _stray_days(daily)
    late = _incomplete_days(daily[strays_before : len(daily) - strays_after])
    return Covered(first_day + strays_before, last_day - strays_after - late, _hole(daily, first_day))


def _hole(daily: Array, first_day: int) -> tuple[int, int] | None:
    """Over a quarter without a line, between quarters that have lines on most days."""
    days = np.flatnonzero(daily)
    for at in np.flatnonzero(np.diff(days) > _QUARTER):
        start, stop = days[at] + 1, days[at + 1]
        around = daily[max(start - _QUARTER, 0) : start], daily[stop : stop + _QUARTER]
        if min(map(np.count_nonzero, around)) > _QUARTER / 2:
            return first_day + int(start), first_day + int(stop) - 1
    return None


def _stray_days(daily: Array) -> int:
    """How many of the last days hold only strays. `daily` counts the lines of each day."""
    monthly = np.convolve(daily, np.ones(_MONTH))[: len(daily)]
    # The volume of the month of a median line, so that years of silence do not lower it.
    by_volume = np.argsort(monthly)
    usual = monthly[by_volume][np.searchsorted(daily[by_volume].cumsum(), daily.sum() / 2)] / _MONTH
    could_be_strays = np.count_nonzero(daily[::-1].cumsum() <= _STRAY_SHARE * daily.sum())
    return _quiet_days(daily[len(daily) - could_be_strays :], _STRAY_VOLUME * usual)


def _incomplete_days(daily: Array) -> int:
    last_quarter, quarter_before = daily[-_QUARTER:], daily[-2 * _QUARTER : -_QUARTER]
    if len(quarter_before) < _QUARTER or quarter_before.sum() < ENOUGH_LINES / 2:
        return 0
    return _quiet_days(last_quarter, _COMPLETE_VOLUME * quarter_before.mean())


def _quiet_days(daily: Array, least_volume: float) -> int:
    """The length of the last stretch of days that falls farthest short of so many lines a day. It may be 0."""
    shortfalls = np.cumsum(least_volume - daily[::-1])
    return int(np.argmax(np.append(0, shortfalls)))
