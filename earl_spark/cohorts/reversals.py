"""Nets reversed claims. A fill that was never picked up is no exposure, and a voided claim is no event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from earl_spark.cohorts.census import USABLE, Entry
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.cohort import CohortSettings

STANDING_COPIES = "count(*) - max(cancelled_copies)"
"""An aggregate of identical lines. A claim that was paid, reversed and paid again has two, of which one stands."""
_LINE_COLUMNS = "id, day, last_day, slot, domain, code, amount, is_reversal, is_stay, value, line"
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
    slots = ", ".join(map(str, sorted({entry.slot for entry in entries if entry.reversals})))
    is_known = "true" if as_of is None else f"day <= {as_of}"
    # Naming the slots spares the tables that have no reversal from being read again.
    in_doubt = f"(SELECT * FROM {claims.lines} WHERE {USABLE} AND slot IN ({slots}) AND {is_known}) AS in_doubt"
    affected = database.view(f"SELECT DISTINCT {_SAME_CODE} FROM {in_doubt} WHERE is_reversal")
    lines = database.view(
        f"SELECT * FROM {in_doubt} JOIN {database.for_lookup(affected, reversals)} USING ({_SAME_CODE})"
    )
    judged = _judged(_with_repeats(_with_sizes(database.by_member(lines)), settings), settings)
    left_out = "count(CASE WHEN is_cancelled OR is_repeat THEN 1 END)"
    # One narrow table, named once: Spark prints a cached table's whole plan wherever it is used.
    cancelled = database.keep(f"""
        SELECT id, slot, line, {left_out} AS cancelled_copies,
            count(*) AS all_copies, count(CASE WHEN is_cancelled AND is_reversal THEN 1 END) AS pairs
        FROM {judged} GROUP BY id, slot, line HAVING {left_out} > 0
    """)
    ((rows, pairs),) = database.rows(
        f"SELECT count(*), sum(CASE WHEN slot IN ({claims.first_slots}) THEN pairs END) FROM {cancelled}"
    )
    kept = ", ".join([_LINE_COLUMNS, *carried("index", settings.index_columns)])
    netted = database.view(f"""
        SELECT {kept}, coalesce(cancelled_copies, 0) AS cancelled_copies
        FROM (SELECT {kept} FROM {claims.lines}) AS lines
        LEFT JOIN {database.for_lookup(cancelled, rows)} USING (id, slot, line)
        WHERE coalesce(cancelled_copies < all_copies, true)
    """)
    return replace(claims, lines=netted), int(pairs or 0)


def _with_sizes(lines: str) -> str:
    """Adds the `size` of each line's claim, and the `care_day`: the last so far with a line that is no reversal.

    The opposite supply takes back the last fill even if the amount differs, as it does where a fee is kept.
    """
    last_care_day = "max(CASE WHEN NOT is_reversal THEN day END)"
    same_fill = f"{_SAME_CODE}, care_day, abs(supply)"
    last_size = f"max(CASE WHEN NOT is_reversal THEN own_size END) OVER (PARTITION BY {same_fill})"
    return f"""(
        SELECT *, coalesce(CASE WHEN supply < 0 AND NOT follows_own_size THEN {last_size} END, own_size) AS size
        FROM (
            SELECT *, {last_care_day} OVER (PARTITION BY {_SAME_CODE} ORDER BY day) AS care_day,
                {last_care_day} OVER (PARTITION BY {_SAME_CODE}, own_size ORDER BY day) IS NOT NULL AS follows_own_size
            FROM (SELECT *, coalesce(abs(amount), 0) AS own_size FROM {lines}) AS unsigned_lines
        ) AS dated
    ) AS sized"""


def _with_repeats(lines: str, settings: CohortSettings) -> str:
    """Adds `is_repeat`, for the copies of a reversal that would cancel an earlier fill.

    A claim can be paid and reversed twice in a day, so a reversal has as many real copies as it has payments.
    """
    copy_number = f"row_number() OVER (PARTITION BY {_SAME_CODE}, line ORDER BY day)"
    times_paid = f"count(CASE WHEN NOT is_reversal THEN 1 END) OVER (PARTITION BY {_SAME_CLAIM}, care_day)"
    is_repeat = f"{copy_number} > greatest({times_paid}, 1)" if settings.duplicate_lines == "once" else "false"
    return f"(SELECT *, {is_repeat} AS is_repeat FROM {lines}) AS with_repeats"


def _judged(lines: str, settings: CohortSettings) -> str:
    """Adds `is_cancelled`. The balance counts the lines that stand, and a line is cancelled if it later falls."""
    # The two databases hash lines differently, so the hash only breaks the ties that cannot matter.
    ties = ("amount", "last_day", "value", *carried("index", settings.index_columns), "line")
    order = ", ".join(["day", "is_reversal", *(f"{column} NULLS LAST" for column in ties)])
    in_order = f"PARTITION BY {_SAME_CLAIM} ORDER BY place"
    change = "CASE WHEN is_repeat THEN 0 WHEN is_reversal THEN -1 ELSE 1 END"
    return f"""(
        SELECT *, NOT is_repeat AND CASE WHEN is_reversal THEN balance >= least(lowest_before, 0)
            ELSE coalesce(lowest_after < balance, false) END AS is_cancelled
        FROM (
            SELECT *,
                min(balance) OVER ({in_order} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_before,
                min(balance) OVER ({in_order} DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS lowest_after
            FROM (
                SELECT *, sum({change}) OVER ({in_order}) AS balance
                FROM (
                    SELECT *, row_number() OVER (PARTITION BY {_SAME_CLAIM} ORDER BY {order}) AS place FROM {lines}
                ) AS numbered
            ) AS balanced
        ) AS compared
    ) AS judged"""
