"""The user's tables as three views with fixed names and types. Nothing is dropped or merged yet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from earl_spark.cohorts.databases.base import Database, select_list
from earl_spark.cohorts.tables.columns import NO_NUMBER, NO_TEXT, Column, OpenTable, open_table
from earl_spark.cohorts.tables.dates import FIRST_REAL_DAY, LAST_REAL_DAY, NO_DAY, DateReader
from earl_spark.cohorts.tables.layout import CodeColumn, Layout, carried
from earl_spark.cohorts.tables.omop import FEMALE, MALE
from earl_spark.config.cohort import CohortSettings
from earl_spark.errors import InputError, Problem

AMOUNT_SCALE = 10_000
"""Amounts are summed as whole ten-thousandths, so that the order of the lines cannot change a total."""
_LONGEST_SUPPLY = 100_000
_NAME_OF_DEATH = re.compile(r"death|deceas|(\b|_)(dod|died|dth)(\b|_)", re.IGNORECASE)


@dataclass(frozen=True)
class Slot:
    """A column of codes. Its `domain` is None if each line says its own. A line is counted in its table's first."""

    column: Column
    domain: str | None
    is_first: bool
    has_amounts: bool
    has_values: bool


@dataclass(frozen=True)
class Claims:
    """The names of the views, and what their tables had. Days are counted from 1970.

    members   id, stated_id, birth_day, birth_year, sex, death_day, member0, member1, ...
    deaths    id, death_day
    spans     id, first_day, last_day
    lines     id, day, last_day, slot, domain, code, amount, supply, is_reversal, is_stay, value, line,
              cancelled_copies, index0, index1, ...

    `lines` has a row for each code of a line. `slot` is its column's position in `slots`, and `line` is a hash of all
    that the line says. A missing domain or code is empty text. A reversal has a negative amount or supply. Of
    identical lines, `cancelled_copies` says how many were reversed. A stay lasts past its first day, and is no drug.
    """

    members: str
    deaths: str | None
    spans: str
    lines: str
    slots: list[Slot]
    has_age: bool
    has_sex: bool
    has_deaths: bool
    unreadable_dates: int
    warnings: list[Problem]

    @property
    def first_slots(self) -> str:
        """As a list in SQL."""
        return ", ".join(str(number) for number, slot in enumerate(self.slots) if slot.is_first)

    @property
    def has_amounts(self) -> bool:
        return any(slot.has_amounts for slot in self.slots)

    @property
    def has_values(self) -> bool:
        return any(slot.has_values for slot in self.slots)


def open_claims(database: Database, layout: Layout, settings: CohortSettings) -> Claims:
    def reader(table: OpenTable) -> DateReader:
        return DateReader(database, table, settings.date_format)

    members = reader(open_table(database, layout.members))
    spans = reader(open_table(database, layout.enrollment))
    events = [reader(open_table(database, each.table)) for each in layout.events]
    deaths = [reader(open_table(database, table)) for table in [layout.deaths] if table is not None]
    readers = [members, spans, *events, *deaths]
    ids = _Ids(are_integers=all(each.table.columns["id"].kind in ("integer", "empty") for each in readers))
    index_roles = carried("index", settings.index_columns)
    for role, name in index_roles.items():
        if not any(role in each.table.columns for each in events):
            message = f"No table of events has the column {name!r}, which index_columns names. Check its spelling."
            raise InputError(message, code="missing_column", column=name)

    slots: list[Slot] = []
    line_queries = []
    for dates, laid_out in zip(events, layout.events, strict=True):
        line_queries.append(_lines(dates, laid_out.codes, len(slots), ids, list(index_roles)))
        slots += _slots(dates.table, laid_out.codes)
    member_roles = members.table.columns
    if settings.outcome is not None and "death_date" in layout.members.optional and "death_date" not in member_roles:
        _check_no_deaths_are_missed(members.table)
    return Claims(
        members=database.view(_members(members, ids, layout.is_omop)),
        deaths=database.view(_deaths(deaths[0], ids)) if deaths else None,
        spans=database.view(_spans(spans, ids)),
        lines=database.view(" UNION ALL ".join(line_queries)),
        slots=slots,
        has_age="birth_date" in member_roles or "birth_year" in member_roles,
        has_sex="sex" in member_roles,
        has_deaths="death_date" in member_roles or bool(deaths),
        unreadable_dates=sum(each.unreadable for each in readers),
        warnings=[warning for each in readers for warning in each.table.warnings],
    )


def _check_no_deaths_are_missed(members: OpenTable) -> None:
    if name := next(filter(_NAME_OF_DEATH.search, members.unused), None):
        raise InputError(
            f"The members have a column {name!r}, but no death_date is mapped, so a patient who dies would pass for "
            "one who left. Map death_date in their columns. If no column holds it, map it to null.",
            code="missing_setting",
            column=name,
        )


@dataclass(frozen=True)
class _Ids:
    """Tables may store one id in different types. Unless all are integers, they are compared as text."""

    are_integers: bool

    def of(self, table: OpenTable) -> str:
        return f"CAST({table.columns['id'].sql} AS BIGINT)" if self.are_integers else table.text("id")


def _real(day: str) -> str:
    return f"CASE WHEN {day} BETWEEN {FIRST_REAL_DAY} AND {LAST_REAL_DAY} THEN {day} END"


def _members(dates: DateReader, ids: _Ids, is_omop: bool) -> str:
    table = dates.table
    sex = table.text("sex")
    columns = {
        "id": ids.of(table),
        "stated_id": table.columns["id"].sql,
        "birth_day": _real(dates.day("birth_date")),
        "birth_year": table.number("birth_year"),
        "sex": f"CASE {sex} WHEN '{MALE}' THEN 'M' WHEN '{FEMALE}' THEN 'F' END" if is_omop else f"upper({sex})",
        "death_day": _real(dates.day("death_date")),
    }
    for role, column in table.columns.items():
        if role.startswith("member"):
            column.check_holds(("text", "integer", "real", "boolean", "date"), "single values")
            columns[role] = NO_TEXT if column.kind == "empty" else column.sql
    return f"SELECT {select_list(columns)} FROM {dates.source}"


def _deaths(dates: DateReader, ids: _Ids) -> str:
    columns = {"id": ids.of(dates.table), "death_day": _real(dates.day("death_date"))}
    return f"SELECT {select_list(columns)} FROM {dates.source}"


def _spans(dates: DateReader, ids: _Ids) -> str:
    # A span without an end is still open, so an end that cannot be read must not pass for none.
    end = dates.day("end", strict=True)
    columns = {
        "id": ids.of(dates.table),
        "first_day": dates.day("start"),
        "last_day": f"CASE WHEN {end} <= {LAST_REAL_DAY} THEN {end} END",
    }
    return f"SELECT {select_list(columns)} FROM {dates.source}"


def _slots(table: OpenTable, codes: Sequence[CodeColumn]) -> list[Slot]:
    # Codes without any domain still need a key in the settings.
    default = None if "domain" in table.columns else "code"
    has_amounts, has_values = "amount" in table.columns, "value" in table.columns
    return [
        Slot(table.columns[code.role], code.domain or default, at == 0, has_amounts, has_values)
        for at, code in enumerate(codes)
    ]


def _lines(dates: DateReader, codes: Sequence[CodeColumn], first_slot: int, ids: _Ids, index_roles: list[str]) -> str:
    table = dates.table
    day = _real(dates.day("date"))
    last_day, amount, supply = _last_day(dates, day), table.number("amount"), table.number("days_supply")
    by_slot = {first_slot + at: table.text(code.role) for at, code in enumerate(codes)}
    columns = {
        "id": ids.of(table),
        "day": day,
        "last_day": last_day,
        "slot": str(first_slot),
        "domain": f"coalesce({table.text('domain')}, '')",
        "code": f"coalesce({by_slot[first_slot]}, '')",
        "amount": f"CASE WHEN abs({amount}) < 1e12 THEN CAST(floor({amount} * {AMOUNT_SCALE} + 0.5) AS BIGINT) END",
        "is_reversal": f"coalesce({amount} < 0 OR {supply} < 0, false)",
        "supply": supply,
        "is_stay": _is_stay(table, codes[0], day, last_day),
        "value": table.number("value") if "value" in table.columns else NO_NUMBER,
        "line": _line_hash(dates, first_slot),
        "cancelled_copies": "0",
    }
    columns |= {role: table.text(role) for role in index_roles}
    if len(codes) == 1:
        return f"SELECT {select_list(columns)} FROM {dates.source}"
    code = "CASE slots.slot " + " ".join(f"WHEN {slot} THEN {text}" for slot, text in by_slot.items()) + " END"
    columns |= {"slot": "slots.slot", "code": f"coalesce({code}, '')"}
    return f"""
        SELECT {select_list(columns)}
        FROM {dates.source} CROSS JOIN (VALUES {", ".join(f"({slot})" for slot in by_slot)}) AS slots (slot)
        WHERE slots.slot = {first_slot} OR {code} IS NOT NULL
    """


def _last_day(dates: DateReader, day: str) -> str:
    """Null if the line does not say how long it lasts. Claims write a supply of 0 for an unknown one."""
    end = dates.day("end_date")
    last_days = [] if end == NO_DAY else [_real(end)]
    if "days_supply" in dates.table.columns:
        supply = dates.table.number("days_supply")
        is_stated = f"{supply} <> 0 AND abs({supply}) < {_LONGEST_SUPPLY}"
        last_days.append(f"CASE WHEN {is_stated} THEN {day} + CAST(ceil({supply}) AS INT) - 1 END")
    return f"coalesce({', '.join([*last_days, NO_DAY])})"


def _is_stay(table: OpenTable, first: CodeColumn, day: str, last_day: str) -> str:
    if first.domain == "drug":
        return "false"
    is_drug = f"{table.number('days_supply')} <> 0 OR lower({table.text('domain')}) = 'drug'"
    return f"coalesce({last_day} > {day}, false) AND NOT coalesce({is_drug}, false)"


def _line_hash(dates: DateReader, first_slot: int) -> str:
    # Spark's hash skips a null, so without the second test a code in one column would equal that code in the next.
    columns = dict.fromkeys(column.sql for column in dates.table.columns.values() if column.kind != "empty")
    parts = [str(first_slot), *(f"{column}, {column} IS NULL" for column in columns)]
    return dates.database.dialect.hash_of.format(", ".join(parts))
