"""The second pass over the lines: which days each table of events covers, and whether its ids are the members'."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass

from earl_spark.cohorts.census import USABLE
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.members import Members
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.config.code_lists import plain_domain
from earl_spark.core.completeness import Covered, covered_days
from earl_spark.errors import InputError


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
