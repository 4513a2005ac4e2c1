"""The first pass over the lines: every distinct code, with counts of its lines and of their flaws."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.cohorts.tables.dates import day_number
from earl_spark.cohorts.tables.omop import NO_CONCEPT
from earl_spark.config.code_lists import plain_code, plain_domain
from earl_spark.errors import InputError

USABLE = "id IS NOT NULL AND day IS NOT NULL"
ICD10_FIRST_DAY = day_number(date(2015, 10, 1))
"""Claims in the United States are coded in ICD-10 from this day, and in ICD-9 before it."""
_MOST_CODES = 2_000_000


@dataclass(frozen=True, slots=True)
class Entry:
    """A code as it is written in one slot. `domain` and `code` are its plain forms, and empty if it has none.

    `lines` have an id and a date. The counts from `without_end` on are among those.
    """

    slot: int
    written_domain: str
    written_code: str
    domain: str
    code: str
    lines: int
    without_id: int
    without_date: int
    without_end: int
    ending_early: int
    without_amount: int
    reversals: int
    before_icd10: int
    first_day: int | None
    last_day: int | None


def take_census(database: Database, claims: Claims, is_omop: bool) -> list[Entry]:
    rows = database.rows(f"""
        SELECT slot, domain, code,
            count(CASE WHEN {USABLE} THEN 1 END),
            count(CASE WHEN id IS NULL THEN 1 END),
            count(CASE WHEN id IS NOT NULL AND day IS NULL THEN 1 END),
            count(CASE WHEN {USABLE} AND last_day IS NULL THEN 1 END),
            count(CASE WHEN {USABLE} AND last_day < day AND NOT is_reversal THEN 1 END),
            count(CASE WHEN {USABLE} AND amount IS NULL THEN 1 END),
            count(CASE WHEN {USABLE} AND is_reversal THEN 1 END),
            count(CASE WHEN {USABLE} AND day < {ICD10_FIRST_DAY} THEN 1 END),
            min(CASE WHEN id IS NOT NULL THEN day END),
            max(CASE WHEN id IS NOT NULL THEN day END)
        FROM {claims.lines} GROUP BY slot, domain, code LIMIT {_MOST_CODES + 1}
    """)
    if len(rows) > _MOST_CODES:
        raise InputError(
            f"The events have more than {_MOST_CODES:,} distinct codes. Check that code and domain are mapped to "
            "columns of codes, and not to ids.",
            code="too_many_codes",
        )
    entries = []
    for slot, written_domain, written_code, *counts in sorted(rows, key=lambda row: row[:3]):
        _check_is_whole(claims, slot, written_code)
        domain = claims.slots[slot].domain or plain_domain(written_domain)
        has_code = domain and not (is_omop and written_code == NO_CONCEPT)
        code = plain_code(written_code) if has_code else ""
        entries.append(Entry(slot, written_domain, written_code, domain, code, *counts))
    return entries


def _check_is_whole(claims: Claims, slot: int, code: str) -> None:
    column = claims.slots[slot].column
    if column.kind == "real" and "." in code:
        raise InputError(
            f"{column.title} holds codes as numbers with decimals, so 250.10 cannot be told from 250.1. "
            "Store them as text.",
            code="wrong_type",
            column=column.name,
        )
