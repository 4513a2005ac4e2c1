"""The second pass over the lines: which days each table of events covers, and whether its ids are the members'."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from earl_spark.cohorts.census import USABLE
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.members import Members
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.config.code_lists import plain_domain
from earl_spark.core.design import Array
from earl_spark.errors import InputError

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


@dataclass(frozen=True)
class Calendar:
    """`by_table` is keyed by title, and lacks a table with no line. `of_strangers` counts the lines of no member.

    `by_domain` is keyed by title and by the domain that the lines state, which is empty if they state none.
    """

    by_table: dict[str, Covered]
    by_domain: dict[tuple[str, str], Covered]
    overall: Covered
    of_strangers: int


def read_calendar(database: Database, claims: Claims, members: Members) -> Calendar:
    ids = database.for_lookup(database.view(f"SELECT id AS member FROM {members.view}"), members.rows)
    rows = database.rows(f"""
        SELECT slot, domain, day, count(*), count(member) FROM {claims.lines} LEFT JOIN {ids} ON member = id
        WHERE {USABLE} AND slot IN ({claims.first_slots}) GROUP BY slot, domain, day
    """)
    by_table: dict[str, Counter[int]] = defaultdict(Counter)
    by_domain: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
    of_members: Counter[str] = Counter()
    for slot, domain, day, lines, known_lines in rows:
        table = claims.slots[slot].column.table
        by_table[table][day] += lines
        by_domain[table, plain_domain(domain)][day] += lines
        of_members[table] += known_lines
    for table in sorted(by_table):
        if not of_members[table]:
            raise InputError(
                f"No id in the table {table} is among the members. Check that the tables write ids alike, in their "
                "leading zeros and letter case too.",
                code="unknown_members",
            )
    overall = sum(by_table.values(), Counter())
    return Calendar(
        by_table={table: covered_days(by_table[table]) for table in sorted(by_table)},
        by_domain={key: covered_days(lines) for key, lines in by_domain.items()},
        overall=covered_days(overall),
        of_strangers=overall.total() - of_members.total(),
    )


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
