"""Applies a Spark SQL predicate to an Arrow table without Spark, by translating it for DuckDB."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from earl_spark.errors import InputError


def predicate_columns(predicate: str, present: Sequence[str]) -> list[str]:
    """The columns that the predicate names. As in Spark, their letter case does not matter."""
    return list(_resolved(predicate, present)[1])


def keep_rows(table: pa.Table, predicate: str) -> pa.Table:
    import duckdb

    tree, aliases = _resolved(predicate, table.column_names)
    columns = {alias: table[name] for name, alias in aliases.items()} or {"any": table.column(0)}
    with duckdb.connect(config={"enable_external_access": False}) as connection:
        connection.register("cohort", pa.table(columns))
        try:
            kept = pa.table(connection.sql(f"SELECT {tree.sql('duckdb')} AS kept FROM cohort"))["kept"]
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            # The database's own message may quote a cell.
            raise InputError(
                f"Cannot apply the filter {predicate!r} ({type(error).__name__}). Check that it compares numbers "
                "with numbers and text with text, or set engine: spark."
            ) from None
    if not pa.types.is_boolean(kept.type):
        raise InputError(f"The filter {predicate!r} is not true or false. Write a comparison.")
    return table.filter(kept)


def _resolved(predicate: str, present: Sequence[str]) -> tuple[Any, dict[str, str]]:
    """The parsed predicate, with each column replaced by a plain alias."""
    import sqlglot
    from sqlglot import exp

    try:
        tree = exp.paren(sqlglot.parse_one(predicate, read="spark", into=exp.Condition))
    except sqlglot.errors.SqlglotError:
        raise InputError(f"The filter {predicate!r} is not a SQL predicate. Check its quotes and brackets.") from None
    if tree.find(exp.Query):
        raise InputError("A filter with a subquery needs Spark. Set engine: spark.")
    folded = {name.casefold(): name for name in present}
    aliases: dict[str, str] = {}
    for column in list(tree.find_all(exp.Column)):
        written = ".".join(part.name for part in column.parts)
        name = written if written in present else folded.get(written.casefold(), written)
        column.replace(exp.column(aliases.setdefault(name, f"c{len(aliases)}")))
    return tree, aliases
