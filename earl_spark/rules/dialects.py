"""A rule's SQL in each dialect.

Spark and DuckDB read the same text, but for the quotes around an odd name and for lists. For a warehouse, a Spelling
first avoids what that database lacks or reads otherwise, and sqlglot then translates the types, functions and quotes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, get_args

from earl_spark.data.columns import Kind
from earl_spark.data.labels import LabelValue
from earl_spark.data.sql import EACH_CODE, Spelling, identifier, is_plain, quoted
from earl_spark.errors import InputError, listing
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.sql import rule_sql

Dialect = Literal["spark", "ansi", "snowflake", "bigquery", "postgres", "tsql"]

_SNOWFLAKE_RESERVED = """
    account connect connection database gscluster increment issue localtime localtimestamp minus organization regexp
    revoke rlike row sample schema start trigger view whenever
"""
# PostgreSQL raises an error where a double underflows. e^−300 is as good as 0, and leaves room for a coefficient.
_SMALLEST_EXPONENT = -300


def dialect_sql(rule: RuleDefinition, dialect: Dialect) -> str:
    if dialect == "spark":
        return rule_sql(rule, Spelling(cache(partial(identifier, quote="`"))))
    if dialect == "ansi":
        return rule_sql(rule, _DuckDb(cache(partial(identifier, quote='"'))))
    if dialect not in _WAREHOUSES:
        raise InputError(
            f"The dialect must be one of {listing(get_args(Dialect))}, not {dialect!r}.", code="bad_setting"
        )
    import sqlglot

    warehouse = _WAREHOUSES[dialect]
    tree = sqlglot.parse_one(rule_sql(rule, warehouse(warehouse.identifier, rule.kinds)))
    return tree.sql(dialect, unsupported_level=sqlglot.ErrorLevel.RAISE) + "\n"


class _DuckDb(Spelling):
    def has_code(self, column: str, code: str) -> str:
        return f"LIST_CONTAINS([{self.is_code(EACH_CODE, code)} FOR {EACH_CODE} IN {self.name(column)}], TRUE)"


@dataclass(frozen=True)
class _Warehouse(Spelling):
    """SQL that sqlglot reads. `kinds` lacks the columns that only a condition uses, which may be of any type."""

    kinds: dict[str, Kind]

    @staticmethod
    def identifier(name: str) -> str:
        return quoted(name, '"')

    def number(self, column: str) -> str:
        if self.kinds.get(column) == "integer":
            return self.as_double(column)
        if self.kinds.get(column) == "real":
            return self.without_nan(self.as_double(column))
        return self.boolean_or_number(column)

    def as_double(self, column: str) -> str:
        return f"CAST({self.name(column)} AS DOUBLE)"

    def without_nan(self, double: str) -> str:
        return f"NULLIF({double}, CAST('NaN' AS DOUBLE))"

    def boolean_or_number(self, column: str) -> str:
        """No cast takes both to a double, but both can go through their text."""
        text = f"LOWER(CAST({self.name(column)} AS TEXT))"
        return f"CAST(NULLIF(REPLACE(REPLACE({text}, 'true', '1'), 'false', '0'), 'nan') AS DOUBLE)"

    def trimmed_text(self, column: str) -> str:
        return f"TRIM(CAST({self.name(column)} AS TEXT))"

    def has_code(self, column: str, code: str) -> str:
        elements = f"UNNEST({self.name(column)}) AS codes({EACH_CODE})"
        return f"EXISTS(SELECT 1 FROM {elements} WHERE {self.is_code(EACH_CODE, code)})"

    def is_date(self, column: str, date: str | None) -> str:
        """Each warehouse writes a time as text in its own way, so they are compared as times."""
        if date is None:
            return f"{self.name(column)} IS NULL"
        return f"CAST({self.name(column)} AS TIMESTAMP) = CAST({self.string(date)} AS TIMESTAMP)"


class _Postgres(_Warehouse):
    def exp(self, exponent: str) -> str:
        return f"EXP(GREATEST({exponent}, {_SMALLEST_EXPONENT}))"


class _Snowflake(_Warehouse):
    @staticmethod
    def identifier(name: str) -> str:
        """Snowflake keeps a plain name in capitals, so in quotes it would no longer match."""
        if is_plain(name):
            return quoted(name.upper(), '"') if name.lower() in _SNOWFLAKE_RESERVED.split() else name
        return quoted(name.upper() if name.isascii() and name.isidentifier() else name, '"')

    def double(self, value: float) -> str:
        """A bare numeral is a decimal here, and decimals round their quotients."""
        return f"CAST({super().double(value)} AS DOUBLE)"

    def boolean_or_number(self, column: str) -> str:
        """Snowflake's text of a double drops digits."""
        return self.without_nan(f"CAST(CAST({self.name(column)} AS VARIANT) AS DOUBLE)")

    def has_code(self, column: str, code: str) -> str:
        """Snowflake cannot flatten a list within an expression."""
        return f"ARRAY_SIZE(FILTER({self.name(column)}, {EACH_CODE} -> {self.is_code(EACH_CODE, code)})) > 0"


class _BigQuery(_Warehouse):
    @staticmethod
    def identifier(name: str) -> str:
        if any(character in "`\\." or not character.isprintable() for character in name):
            raise InputError(
                f"BigQuery cannot have a column named {name!r}. Rename it, and train again.",
                code="bad_column_name",
                column=name,
            )
        return quoted(name, '"')

    def without_nan(self, double: str) -> str:
        """Here NaN is not equal to itself."""
        return f"CASE WHEN IS_NAN({double}) THEN NULL ELSE {double} END"

    def trimmed_text(self, column: str) -> str:
        """Left to itself, this TRIM also takes tabs and line ends."""
        return f"TRIM(CAST({self.name(column)} AS TEXT), ' ')"


class _TSql(_Warehouse):
    """T-SQL has no NaN, its booleans are the numbers 0 and 1, and a test is not a value."""

    def number(self, column: str) -> str:
        return self.as_double(column)

    def safe_string(self, text: str) -> str:
        return f"N'{text}'"

    def trimmed_text(self, column: str) -> str:
        return f"TRIM(CAST({self.name(column)} AS NVARCHAR(4000)))"

    def has_code(self, column: str, code: str) -> str:
        """T-SQL has no lists, so the column holds a JSON array."""
        return f"EXISTS(SELECT 1 FROM OPENJSON({self.name(column)}) AS codes WHERE {self.is_code('codes.value', code)})"

    def like_pattern(self, pattern: str) -> str:
        """A bracket would open a set of characters."""
        return self.string(pattern.replace("[", "[[]"))

    def value(self, label: LabelValue) -> str:
        return super().value(int(label) if isinstance(label, bool) else label)

    def is_known_to_be(self, test: str, truth: bool) -> str:
        return f"CASE WHEN {test if truth else f'NOT {test}'} THEN 1 ELSE 0 END = 1"

    def is_true_or_unknown(self, test: str) -> str:
        return f"CASE WHEN NOT {test} THEN 0 ELSE 1 END = 1"


_WAREHOUSES: dict[str, type[_Warehouse]] = {
    "snowflake": _Snowflake,
    "bigquery": _BigQuery,
    "postgres": _Postgres,
    "tsql": _TSql,
}
