"""Joins spans of days across gaps: those of enrollment, and those of a drug's refills."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.deaths import find_grace_days
from earl_spark.cohorts.members import Members
from earl_spark.cohorts.span import Span
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.cohorts.tables.dates import LAST_REAL_DAY
from earl_spark.config.cohort import CohortSettings

_NO_END = LAST_REAL_DAY + 1
_HAS_START = "id IS NOT NULL AND first_day IS NOT NULL"


@dataclass(frozen=True)
class Enrollment:
    """`periods` is a view of id, first_day and last_day, in which no two of a member's overlap. The rest are counts."""

    periods: str
    rows: int
    without_start: int
    ending_early: int
    still_open: int
    overlapping: int


def joined_periods(spans: str, gap_days: int) -> str:
    """A query of id, first_day, last_day and `overlapping`, from a view of the first three. A gap is uncovered days."""
    return f"""
        SELECT id, min(first_day) AS first_day, max(last_day) AS last_day,
            count(CASE WHEN first_day <= covered_to THEN 1 END) AS overlapping
        FROM (
            SELECT *, sum(CASE WHEN first_day - covered_to - 1 <= {gap_days} THEN 0 ELSE 1 END)
                OVER (PARTITION BY id ORDER BY first_day) AS period_number
            FROM (
                SELECT id, first_day, last_day, max(last_day) OVER (
                    PARTITION BY id ORDER BY first_day ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
                ) AS covered_to
                FROM {spans}
            ) AS in_order
        ) AS numbered
        GROUP BY id, period_number
    """


def read_enrollment(
    database: Database, claims: Claims, members: Members, settings: CohortSettings, span: Span, looks_ahead: bool
) -> Enrollment:
    """Within the `span` of the data. Unless it `looks_ahead`, nobody is followed, so the end does not matter."""
    ((without_start, ending_early, still_open),) = database.rows(f"""
        SELECT count(CASE WHEN NOT ({_HAS_START}) THEN 1 END),
            count(CASE WHEN {_HAS_START} AND last_day < first_day THEN 1 END),
            count(CASE WHEN {_HAS_START} AND last_day IS NULL THEN 1 END)
        FROM {claims.spans}
    """)
    spans = database.view(f"""
        SELECT id, first_day, coalesce(last_day, {_NO_END}) AS last_day FROM {claims.spans}
        WHERE {_HAS_START} AND coalesce(last_day, {_NO_END}) >= first_day
    """)
    joined = database.keep(joined_periods(spans, settings.enrollment_gap_days))
    ((rows, overlapping),) = database.rows(f"SELECT count(*), coalesce(sum(overlapping), 0) FROM {joined}")
    source, last_day = joined, "last_day"
    if looks_ahead and claims.has_deaths:
        if (grace_days := settings.follow_up.death_grace_days) is None:
            grace_days = find_grace_days(database, members, joined)
        source = f"{joined} LEFT JOIN (SELECT id, death_day FROM {members.view}) AS deaths USING (id)"
        is_soon_after = f"death_day - last_day BETWEEN 1 AND {grace_days}"
        is_last = "last_day = max(last_day) OVER (PARTITION BY id)"
        last_day = (
            f"CASE WHEN {is_soon_after} AND {is_last} AND death_day <= {span.last_day} THEN death_day ELSE last_day END"
        )
    if looks_ahead:
        last_day = f"least({last_day}, {span.last_day})"
    periods = database.view(
        f"SELECT id, greatest(first_day, {span.first_day}) AS first_day, {last_day} AS last_day FROM {source}"
    )
    return Enrollment(periods, rows, without_start, ending_early, still_open, int(overlapping))
