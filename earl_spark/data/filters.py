"""Applies the `filter`, any Spark SQL predicate, to an Arrow table without Spark, by translating it for DuckDB."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pyarrow as pa

from earl_spark.data.names import name_key
from earl_spark.errors import InputError


def parse_sql(predicate: str, what: str) -> Any:
    import sqlglot

    try:
        return sqlglot.exp.paren(sqlglot.parse_one(predicate, read="spark", into=sqlglot.exp.Condition))
    except (sqlglot.errors.SqlglotError, RecursionError):
        raise InputError(f"The {what} {predicate!r} is not a SQL predicate. Check its quotes and brackets.") from None


def written_name(column: Any) -> str:
    return ".".join(part.name for part in column.parts)


def evaluate_sql(expression: str, columns: Mapping[str, Any], size: int, what: str) -> Any:
    """A DuckDB expression over Arrow columns. The database is in memory, and can reach no file or network."""
    import duckdb

    with duckdb.connect(config={"enable_external_access": False, "threads": 1}) as connection:
        connection.register("cohort", pa.table({**columns, "_": pa.nulls(size, pa.int8())}))
        try:
            found = pa.table(connection.sql(f"SELECT {expression} AS found FROM cohort"))["found"]
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            # The database's own message may quote a cell.
            raise InputError(
                f"Cannot apply {what} ({type(error).__name__}). Check that it compares numbers with numbers and "
                "text with text. A function that only Spark has needs engine: spark."
            ) from None
    if not pa.types.is_boolean(found.type) or len(found) != size:
        raise InputError(f"{what[0].upper()}{what[1:]} is not true or false for each row. Write a comparison.")
    return found


def filter_columns(predicate: str, present: Sequence[str]) -> list[str]:
    """The columns that the predicate names. As in Spark, their letter case does not matter."""
    return list(_resolved(predicate, present)[1])


def keep_rows(table: pa.Table, predicate: str) -> pa.Table:
    tree, aliases = _resolved(predicate, table.column_names)
    columns = {alias: table[name] for name, alias in aliases.items()}
    return table.filter(evaluate_sql(tree.sql("duckdb"), columns, len(table), f"the filter {predicate!r}"))


def without_case(predicate: str, labels: Collection[str]) -> str:
    """The predicate with =, <> and IN blind to letter case in these columns, as the labels of a text file are."""
    from sqlglot import exp

    tree, keys, changed = parse_sql(predicate, "filter"), set(map(name_key, labels)), False
    for test in list(tree.find_all(exp.EQ, exp.NEQ, exp.In)):
        sides = [test.this, *(test.expressions if isinstance(test, exp.In) else [test.expression])]
        named = [isinstance(side, exp.Column) and name_key(written_name(side)) in keys for side in sides]
        if any(named) and all(own or side.is_string for own, side in zip(named, sides, strict=True)):
            changed = True
            for side in sides:
                side.replace(exp.Lower(this=side.copy()))
    return str(tree.sql("spark")) if changed else predicate


def _resolved(predicate: str, present: Sequence[str]) -> tuple[Any, dict[str, str]]:
    """The parsed predicate, with each column replaced by a plain alias."""
    from sqlglot import exp

    tree, keys = parse_sql(predicate, "filter"), {name_key(name): name for name in present}
    if tree.find(exp.Query):
        raise InputError("A filter with a subquery needs Spark and a table source.")
    aliases: dict[str, str] = {}
    for column in list(tree.find_all(exp.Column)):
        written = written_name(column)
        name = written if written in present else keys.get(name_key(written), written)
        column.replace(exp.column(aliases.setdefault(name, f"c{len(aliases)}")))
    return tree, aliases
