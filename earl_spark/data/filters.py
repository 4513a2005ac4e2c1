"""Applies the `filter`, any Spark SQL predicate, to an Arrow table without Spark, by translating it for DuckDB.

sqlglot and DuckDB are imported on use, since a stored model without conditions is installed without them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.data.columns import ArrowColumn, plain
from earl_spark.data.names import name_key
from earl_spark.data.translation import for_duckdb, holds_iso_dates
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from sqlglot.expressions import Expr


def with_apostrophes(sql: str) -> str:
    """Each '' within text as an escaped apostrophe. sqlglot and Spark 3 would drop it, and join the two halves."""
    import sqlglot

    if "''" not in sql:
        return sql
    try:
        tokens = sqlglot.tokenize(sql, read="spark")
    except sqlglot.errors.SqlglotError:
        return sql
    characters = list(sql)
    for before, after in pairwise(tokens):
        are_text = before.token_type == after.token_type == sqlglot.TokenType.STRING
        if are_text and sql[before.end : after.start + 1] == "''":
            characters[before.end] = "\\"
    return "".join(characters)


def parse_sql(predicate: str, setting: str) -> Expr:
    import sqlglot

    try:
        return sqlglot.exp.paren(
            sqlglot.parse_one(with_apostrophes(predicate), read="spark", into=sqlglot.exp.Condition)
        )
    except (sqlglot.errors.SqlglotError, RecursionError):
        raise InputError(
            f"The {setting} {predicate!r} is not a SQL predicate. Check its quotes and brackets.", code="bad_predicate"
        ) from None


def written_name(column: Expr) -> str:
    """SQL takes a.b for column b of table a. Here it is a column with a dot in its name."""
    return ".".join(part.name for part in getattr(column, "parts", [column]))


def evaluate_predicate(predicate: str, columns: Mapping[str, ArrowColumn], size: int, what: str) -> ArrowColumn:
    """A DuckDB predicate's truth in `size` rows. The database is in memory, and can reach no file or network."""
    import duckdb

    # The extra column keeps the number of rows where the predicate names none.
    table = pa.table({**columns, "_": pa.nulls(size, pa.int8())})
    with duckdb.connect(config={"enable_external_access": False, "threads": 1}) as connection:
        connection.register("cohort", table)
        try:
            truth = pa.table(connection.sql(f"SELECT {predicate} AS truth FROM cohort"))["truth"]
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            # The database's own message may quote a cell.
            raise InputError(
                f"Cannot apply {what} ({type(error).__name__}). Check that it compares numbers with numbers and "
                "text with text. A function that only Spark has needs engine: spark.",
                code="bad_predicate",
            ) from None
    if not pa.types.is_boolean(truth.type) or len(truth) != size:
        raise InputError(
            f"{what[0].upper()}{what[1:]} is not true or false for each row. Write a comparison.", code="bad_predicate"
        )
    return truth


def filter_columns(predicate: str | None, present: Sequence[str]) -> list[str]:
    """The columns that the predicate names. As in Spark, their letter case does not matter."""
    if predicate is None:
        return []
    _, aliases = _with_aliases(predicate, present)
    return list(aliases)


def named_columns(predicate: str | None) -> list[str]:
    """As they are written, in any subquery too. There are none in a predicate that only Spark can parse."""
    from sqlglot import exp

    try:
        columns = [] if predicate is None else list(parse_sql(predicate, "filter").find_all(exp.Column))
    except InputError:
        return []
    return [written_name(column) for column in columns]


def passes_filter(predicate: str, columns: Mapping[str, ArrowColumn], size: int) -> ArrowColumn:
    """Its truth in each of `size` rows."""
    from sqlglot import exp

    tree, aliases = _with_aliases(predicate, list(columns))
    aliased = {alias: columns[name] for name, alias in aliases.items()}
    if not tree.find(exp.Interval):
        # A duration is then a number of days, as it is everywhere else.
        aliased |= {alias: plain(column) for alias, column in aliased.items() if pa.types.is_duration(column.type)}
    dates = [alias for alias, column in aliased.items() if holds_iso_dates(column)]
    return evaluate_predicate(for_duckdb(tree, "The filter", dates), aliased, size, f"the filter {predicate!r}")


def compared_values(predicate: str, present: Sequence[str]) -> dict[str, list[str | float]]:
    """By column: the text and the numbers that the predicate compares it with."""
    from sqlglot import exp

    tree, aliases = _with_aliases(predicate, present)
    names = {alias: name for name, alias in aliases.items()}
    values: dict[str, list[str | float]] = {}
    for column in tree.find_all(exp.Column):
        test = column.find_ancestor(exp.Predicate)
        for literal in [] if test is None else test.find_all(exp.Literal):
            values.setdefault(names[column.name], []).append(literal.name if literal.is_string else float(literal.name))
    return values


def without_case(predicate: str, text_columns: Collection[str]) -> str:
    """The predicate with =, <> and IN blind to letter case in these columns, as the labels of a text file are."""
    from sqlglot import exp

    tree = parse_sql(predicate, "filter")
    text_keys = {name_key(name) for name in text_columns}
    changed = False
    for test in list(tree.find_all(exp.EQ, exp.NEQ, exp.In)):
        sides = [test.this, *test.expressions] if isinstance(test, exp.In) else [test.this, test.expression]
        non_literals = [side for side in sides if not side.is_string]
        all_text = all(
            isinstance(side, exp.Column) and name_key(written_name(side)) in text_keys for side in non_literals
        )
        if non_literals and all_text:
            changed = True
            for side in sides:
                side.replace(exp.Lower(this=side.copy()))
    return tree.sql("spark") if changed else predicate


def _with_aliases(predicate: str, present: Sequence[str]) -> tuple[Expr, dict[str, str]]:
    """The parsed predicate with each column replaced by a plain alias, and each column's alias."""
    from sqlglot import exp

    tree = parse_sql(predicate, "filter")
    if tree.find(exp.Query):
        raise InputError("A filter with a subquery needs Spark and a table source.", code="needs_spark")
    present_by_key = {name_key(name): name for name in present}
    aliases: dict[str, str] = {}
    for column in list(tree.find_all(exp.Column)):
        name = written_name(column)
        if name not in present:
            name = present_by_key.get(name_key(name), name)
        alias = aliases.setdefault(name, f"c{len(aliases)}")
        column.replace(exp.column(alias))
    return tree, aliases
