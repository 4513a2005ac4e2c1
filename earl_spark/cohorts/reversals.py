"""Nets reversed claims. A fill that was never picked up is no exposure, and a voided claim is no event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from earl_spark.cohorts.census import USABLE, Entry
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.tables.claims import LINE_COLUMNS, Claims
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.cohort import CohortSettings

# A reversal repeats its claim, with the opposite amount. `size` is an amount without its sign.
_SAME_CODE = "id, slot, domain, code"
_SAME_CLAIM = f"{_SAME_CODE}, size"


def without_reversed(
    database: Database, claims: Claims, settings: CohortSettings, entries: Sequence[Entry], as_of: int | None
) -> tuple[Claims, int]:
    """The claims less each reversal and the line that it cancels, and the number of such pairs.

    A reversal cancels the latest line like it, on its own day or before, that is not cancelled yet. One that finds
    none is an adjustment, whose amount stays.
    """
    reversals = sum(entry.reversals for entry in entries)
    if not reversals:
        return claims, 0
    index_columns = list(carried("index", settings.index_columns))
    columns = ", ".join([*LINE_COLUMNS, *index_columns])
    slots = ", ".join(map(str, sorted({entry.slot for entry in entries if entry.reversals})))
    is_known = "true" if as_of is None else f"day <= {as_of}"
    # Naming the slots spares the tables that have no reversal from being read again.
    in_doubt = f"SELECT * FROM {claims.lines} WHERE {USABLE} AND slot IN ({slots}) AND {is_known}"
    affected = database.keep(f"SELECT DISTINCT {_SAME_CODE}, 1 AS is_affected FROM ({in_doubt}) AS t WHERE is_reversal")
    affected = database.for_lookup(affected, reversals)
    lines = database.by_member(database.view(f"SELECT * FROM ({in_doubt}) AS t JOIN {affected} USING ({_SAME_CODE})"))
    lines = database.view(_with_sizes(lines, columns))
    if settings.duplicate_lines == "once":
        lines = database.view(_without_repeated_reversals(lines))
    judged = database.keep(_judged(lines, columns, index_columns))
    ((pairs,),) = database.rows(
        f"SELECT count(*) FROM {judged} WHERE is_cancelled AND is_reversal AND slot IN ({claims.first_slots})"
    )
    netted = database.view(f"""
        SELECT {columns} FROM {claims.lines} LEFT JOIN {affected} USING ({_SAME_CODE})
        WHERE {USABLE} AND is_affected IS NULL
        UNION ALL SELECT {columns} FROM {judged} WHERE NOT is_cancelled
    """)
    return replace(claims, lines=netted), pairs


def _with_sizes(lines: str, columns: str) -> str:
    """Adds the `size` of each line's claim, and the `care_day`: the last so far with a line that is no reversal.

    The opposite supply takes back the last fill even if the amount differs, as it does where a fee is kept.
    """
    last_care_day = "max(CASE WHEN NOT is_reversal THEN day END)"
    last_size = f"max(CASE WHEN NOT is_reversal THEN size END) OVER (PARTITION BY {_SAME_CODE}, care_day, abs(supply))"
    return f"""
        SELECT {columns}, care_day,
            CASE WHEN supply < 0 AND NOT follows_its_size THEN coalesce({last_size}, size) ELSE size END AS size
        FROM (
            SELECT *, {last_care_day} OVER (PARTITION BY {_SAME_CODE} ORDER BY day) AS care_day,
                {last_care_day} OVER (PARTITION BY {_SAME_CLAIM} ORDER BY day) IS NOT NULL AS follows_its_size
            FROM (SELECT *, coalesce(abs(amount), 0) AS size FROM {lines}) AS sized
        ) AS dated
    """


def _without_repeated_reversals(lines: str) -> str:
    """A claim can be paid and reversed twice in a day. Further copies of a reversal would cancel an earlier fill."""
    return f"""
        SELECT * FROM (
            SELECT *, row_number() OVER (PARTITION BY {_SAME_CLAIM}, care_day, line ORDER BY day) AS copy_number,
                count(CASE WHEN NOT is_reversal THEN 1 END) OVER (PARTITION BY {_SAME_CLAIM}, care_day) AS times_paid
            FROM {lines}
        ) AS copies
        WHERE copy_number <= greatest(times_paid, 1)
    """


def _judged(lines: str, columns: str, index_columns: Sequence[str]) -> str:
    """Adds `is_cancelled`. The balance counts the lines that stand, and a line is cancelled if it later falls."""
    # The two databases hash lines differently, so the hash only breaks the ties that cannot matter.
    ties = ", ".join(f"{column} NULLS LAST" for column in ("amount", "last_day", "value", *index_columns, "line"))
    in_order = f"PARTITION BY {_SAME_CLAIM} ORDER BY place"
    return f"""
        SELECT {columns}, CASE WHEN is_reversal THEN balance >= least(lowest_before, 0)
            ELSE coalesce(lowest_after < balance, false) END AS is_cancelled
        FROM (
            SELECT *,
                min(balance) OVER ({in_order} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_before,
                min(balance) OVER ({in_order} DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_after
            FROM (
                SELECT *, sum(CASE WHEN is_reversal THEN -1 ELSE 1 END) OVER ({in_order}) AS balance
                FROM (
                    SELECT *, row_number() OVER (PARTITION BY {_SAME_CLAIM} ORDER BY day, is_reversal, {ties}) AS place
                    FROM {lines}
                ) AS numbered
            ) AS balanced
        ) AS compared
    """
