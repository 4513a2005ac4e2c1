"""Nets reversed claims. A fill that was never picked up is no exposure, and a voided claim is no event."""

from __future__ import annotations

from dataclasses import replace

from earl_spark.cohorts.census import USABLE
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.tables.claims import LINE_COLUMNS, Claims
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.cohort import CohortSettings

# A reversal repeats its claim, with the opposite amount.
_SAME_CLAIM = "id, slot, domain, code, size"


def without_reversed(
    database: Database, claims: Claims, settings: CohortSettings, reversals: int, as_of: int | None
) -> tuple[Claims, int]:
    """The claims less each of so many `reversals` and the line that it cancels, and the number of such pairs.

    A reversal cancels the latest line like it, on its own day or before, that is not cancelled yet. One that finds
    none is an adjustment, whose amount stays.
    """
    if not reversals:
        return claims, 0
    index_columns = list(carried("index", settings.index_columns))
    columns = ", ".join([*LINE_COLUMNS, *index_columns])
    sized = database.view(f"SELECT *, coalesce(abs(amount), 0) AS size FROM {claims.lines} WHERE {USABLE}")
    is_known = "true" if as_of is None else f"day <= {as_of}"
    # Nothing here is kept. Spark prints each plan, and every level of cached tables doubles the length of that text.
    affected = database.view(
        f"SELECT DISTINCT {_SAME_CLAIM}, 1 AS is_affected FROM {sized} WHERE is_reversal AND {is_known}"
    )
    affected = database.for_lookup(affected, reversals)
    # The two databases hash lines differently, so the hash only breaks the ties that cannot matter.
    order = ", ".join(f"{column} NULLS LAST" for column in ("last_day", "value", *index_columns, "line"))
    in_order = f"PARTITION BY {_SAME_CLAIM} ORDER BY place"
    # The balance counts the lines that stand. A line is cancelled if the balance later falls below its own.
    judged = database.view(f"""
        SELECT {columns}, CASE WHEN is_reversal THEN balance >= least(lowest_before, 0)
            ELSE coalesce(lowest_after < balance, false) END AS is_cancelled
        FROM (
            SELECT *,
                min(balance) OVER ({in_order} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_before,
                min(balance) OVER ({in_order} DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_after
            FROM (
                SELECT *, sum(CASE WHEN is_reversal THEN -1 ELSE 1 END) OVER ({in_order}) AS balance
                FROM (
                    SELECT *, row_number() OVER (PARTITION BY {_SAME_CLAIM} ORDER BY day, is_reversal, {order}) AS place
                    FROM {sized} JOIN {affected} USING ({_SAME_CLAIM}) WHERE {is_known}
                ) AS numbered
            ) AS balanced
        ) AS compared
    """)
    ((pairs,),) = database.rows(
        f"SELECT count(*) FROM {judged} WHERE is_cancelled AND is_reversal AND slot IN ({claims.first_slots})"
    )
    lines = database.view(f"""
        SELECT {columns} FROM {sized} LEFT JOIN {affected} USING ({_SAME_CLAIM}) WHERE is_affected IS NULL
        UNION ALL SELECT {columns} FROM {judged} WHERE NOT is_cancelled
    """)
    return replace(claims, lines=lines), pairs
