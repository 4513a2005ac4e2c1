"""How the tables record deaths: to the day or the month, until when, and how long after coverage has ended."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.members import Members

_LONGEST_MONTH, _YEAR = 31, 365
_MOST_MONTHS_OF_GRACE = 2
# With fewer deaths than this, their dates show no pattern.
_ENOUGH_DEATHS = 10
# Records of death have stopped where so many were to be expected, and none came.
_MISSED_DEATHS = 20


@dataclass(frozen=True)
class DeathRecords:
    """So many `deaths` are dated from the `first_day` to the `last_day`."""

    deaths: int
    first_day: int
    last_day: int

    def stop_before(self, day: int) -> bool:
        """Deaths often come from a register that lags behind the claims."""
        covered = self.last_day - self.first_day
        return covered >= _YEAR and self.deaths * (day - self.last_day) / covered >= _MISSED_DEATHS


def with_dated_deaths(database: Database, members: Members) -> tuple[Members, DeathRecords | None]:
    """Where deaths are dated to the first of their month, they are moved to its end.

    Otherwise whoever started and died in one month would seem to have died first, and leave the cohort.
    """
    death_date = database.dialect.date_of_day.format("death_day")
    ((deaths, on_the_first, days, first_day, last_day),) = database.rows(f"""
        SELECT count(death_day), count(CASE WHEN dayofmonth({death_date}) = 1 THEN 1 END), count(DISTINCT death_day),
            min(death_day), max(death_day)
        FROM {members.view}
    """)
    if deaths < _ENOUGH_DEATHS:
        return members, None
    if on_the_first < 0.9 * deaths or days < 3:
        return members, DeathRecords(deaths, first_day, last_day)
    month_end = database.dialect.day_of_date.format(f"last_day({death_date})")
    moved = f"CASE WHEN dayofmonth({death_date}) = 1 THEN {month_end} ELSE death_day END"
    view = database.view(f"SELECT {members.columns}, {moved} AS death_day FROM {members.view}")
    return replace(members, view=view, dated_by_month=on_the_first), DeathRecords(
        deaths, first_day, last_day + _LONGEST_MONTH - 1
    )


def find_grace_days(database: Database, members: Members, periods: str) -> int:
    """For how long after the last of a member's `periods` a death still counts.

    Many plans close coverage some weeks before a death. But if those who left die no more in the first month than in
    later ones, these are ordinary deaths, and to count them without the survivors' time would overstate the risk.
    """
    rows = database.rows(f"""
        SELECT floor((death_day - covered_to - 1) / {_LONGEST_MONTH}), count(*)
        FROM (SELECT id, max(last_day) AS covered_to FROM {periods} GROUP BY id) AS coverage
        JOIN {members.view} USING (id)
        WHERE death_day - covered_to BETWEEN 1 AND {2 * _MOST_MONTHS_OF_GRACE * _LONGEST_MONTH} GROUP BY 1
    """)
    by_month = {int(month): deaths for month, deaths in rows}
    later = sum(deaths for month, deaths in by_month.items() if month >= _MOST_MONTHS_OF_GRACE)
    if later < _ENOUGH_DEATHS:
        return _MOST_MONTHS_OF_GRACE * _LONGEST_MONTH
    usual = later / _MOST_MONTHS_OF_GRACE
    # Three standard errors of a month's count less the mean of two.
    most_by_chance = usual + 3 * sqrt(1.5 * usual)
    in_excess = [month + 1 for month in range(_MOST_MONTHS_OF_GRACE) if by_month.get(month, 0) > most_by_chance]
    return max(in_excess, default=0) * _LONGEST_MONTH
