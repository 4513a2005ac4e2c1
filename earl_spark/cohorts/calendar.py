"""The second pass over the lines: which days each table of events covers, and whether its ids are the members'."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from earl_spark.cohorts.census import USABLE
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.members import Members
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.errors import InputError

# Lines that lie so far from all the others, and are so few of them, have slips in their dates.
_STRAY_GAP, _STRAY_SHARE = 90, 0.001


@dataclass(frozen=True)
class Covered:
    """The first and the last day with a line, but for strays."""

    first_day: int
    last_day: int


@dataclass(frozen=True)
class Calendar:
    """`by_table` is keyed by title, and lacks a table with no line. `of_strangers` counts the lines of no member."""

    by_table: dict[str, Covered]
    overall: Covered
    of_strangers: int


def read_calendar(database: Database, claims: Claims, members: Members) -> Calendar:
    ids = database.for_lookup(database.view(f"SELECT id AS member FROM {members.view}"), members.rows)
    rows = database.rows(f"""
        SELECT slot, day, count(*), count(member) FROM {claims.lines} LEFT JOIN {ids} ON member = id
        WHERE {USABLE} AND slot IN ({claims.first_slots}) GROUP BY slot, day
    """)
    by_day: dict[str, Counter[int]] = defaultdict(Counter)
    of_members: Counter[str] = Counter()
    for slot, day, lines, known_lines in rows:
        table = claims.slots[slot].column.table
        by_day[table][day] = lines
        of_members[table] += known_lines
    for table in sorted(by_day):
        if not of_members[table]:
            raise InputError(
                f"No id in the table {table} is among the members. Check that the tables write ids alike, in their "
                "leading zeros and letter case too.",
                code="unknown_members",
            )
    overall = sum(by_day.values(), Counter())
    by_table = {table: _covered(by_day[table]) for table in sorted(by_day)}
    return Calendar(by_table, _covered(overall), of_strangers=overall.total() - of_members.total())


def _covered(lines_by_day: Mapping[int, int]) -> Covered:
    backwards = {-day: lines for day, lines in lines_by_day.items()}
    return Covered(first_day=-_last_day(backwards), last_day=_last_day(lines_by_day))


def _last_day(lines_by_day: Mapping[int, int]) -> int:
    most_strays = _STRAY_SHARE * sum(lines_by_day.values())
    last_day = later_day = max(lines_by_day)
    later_lines = 0
    for day in sorted(lines_by_day, reverse=True):
        if later_lines > most_strays:
            break
        if later_day - day > _STRAY_GAP:
            last_day = day
        later_day = day
        later_lines += lines_by_day[day]
    return last_day
