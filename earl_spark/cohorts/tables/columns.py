"""Opens a table, and reads each of its columns as text or as numbers, whatever type it was stored in."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from string import digits

from earl_spark.cohorts.databases.base import Database, alias
from earl_spark.cohorts.tables.layout import Table
from earl_spark.data.columns import Kind
from earl_spark.data.names import name_key
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem

NO_TEXT = "CAST(NULL AS STRING)"
NO_NUMBER = "CAST(NULL AS DOUBLE)"
_NUMERIC_ROLES = ("birth_year", "days_supply", "amount", "value")


@dataclass(frozen=True)
class Column:
    """`sql` is its name in the view, and `name` the user's name for it."""

    sql: str
    name: str
    kind: Kind
    table: str

    @property
    def title(self) -> str:
        return f"Column {self.name!r} of the table {self.table}"

    def check_holds(self, kinds: Collection[Kind], what: str) -> None:
        if self.kind not in (*kinds, "empty"):
            raise InputError(
                f"{self.title} must hold {what}, but holds {self.kind} values. Convert it, or map another column.",
                code="wrong_type",
                column=self.name,
            )


@dataclass(frozen=True)
class OpenTable:
    """`columns` are keyed by role. An optional one that the table lacks is not among them.

    Where some were optional, it knows the names of the table's `unused` columns.
    """

    view: str
    columns: Mapping[str, Column]
    unused: list[str]
    warnings: list[Problem]

    def text(self, role: str) -> str:
        """The same for 7, 7.0 and " 7". Blank text is null."""
        if role not in self.columns:
            return NO_TEXT
        column = self.columns[role]
        column.check_holds(("text", "integer", "real", "boolean"), "text or whole numbers")
        as_text = f"CAST({column.sql} AS STRING)"
        if column.kind == "real":
            whole = f"CAST(TRY_CAST({column.sql} AS DECIMAL(38, 0)) AS STRING)"
            return f"CASE WHEN {column.sql} = round({column.sql}, 0) THEN {whole} ELSE {as_text} END"
        return f"nullif(trim({as_text}), '')" if column.kind == "text" else as_text

    def number(self, role: str) -> str:
        """A NaN or an infinity is null."""
        if role not in self.columns:
            return NO_NUMBER
        column = self.columns[role]
        column.check_holds(("integer", "real"), "numbers")
        number = f"CAST({column.sql} AS DOUBLE)"
        return f"CASE WHEN abs({number}) < 1e300 THEN {number} END"


def open_table(database: Database, table: Table) -> OpenTable:
    try:
        names = dict(table.required)
        all_names = database.column_names(table.data, list(names.values())) if table.optional else []
        present = set(map(name_key, all_names))
        names |= {role: name for role, name in table.optional.items() if name_key(name) in present}
        request = _request(names)
        opened = database.open(table.data, request)
    except InputError as error:
        raise InputError.of([_naming(table, problem) for problem in error.details]) from None
    positions = {name: at for at, name in enumerate(request.names)}
    columns = {
        role: Column(alias(positions[name]), name, opened.kinds[positions[name]], table.title)
        for role, name in names.items()
    }
    used = set(map(name_key, names.values()))
    unused = [name for name in all_names if name_key(name) not in used]
    return OpenTable(opened.view, columns, unused, [_naming(table, warning) for warning in opened.warnings])


def _request(names: Mapping[str, str]) -> Request:
    numbers = frozenset(name for role, name in names.items() if role in _NUMERIC_ROLES)
    passed_on = frozenset(name for role, name in names.items() if role.startswith("member"))
    text = frozenset(name for role, name in names.items() if not role.startswith("member")) - numbers
    by_asker: dict[str, list[str]] = {}
    for role, name in names.items():
        kind = role.rstrip(digits)
        asker = f"{kind}_columns" if kind in ("member", "index") else f"the cohort's {kind}"
        by_asker.setdefault(asker, []).append(name)
    return Request(by_asker, as_text=text, as_numbers=numbers, passed_on=passed_on)


def _naming(table: Table, problem: Problem) -> Problem:
    return replace(problem, message=f"In the table {table.title}: {problem.message}")
