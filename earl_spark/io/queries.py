"""Runs `source: {sql: ...}` without Spark. The query is translated for DuckDB, and the files in it are read as sources.

sqlglot and DuckDB are imported on use, since a stored model without conditions is installed without them.
"""

from __future__ import annotations

import glob
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.data.filters import with_apostrophes
from earl_spark.data.labels import LabelValue
from earl_spark.data.request import Request
from earl_spark.data.translation import for_duckdb, holds_iso_dates
from earl_spark.errors import InputError
from earl_spark.io.datasets import at_one_version, no_such_source, open_dataset
from earl_spark.io.formats import SUFFIXES, has_cells, is_small_file, is_unknown_to_spark
from earl_spark.io.table_formats import DELTA
from earl_spark.io.tables import read_whole

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection
    from pyarrow.dataset import Dataset
    from sqlglot.expressions import Expr, Table

_FORMATS = {*SUFFIXES, *SUFFIXES.values(), DELTA}
# Those who know DuckDB write these around a path.
_READER = re.compile(r"read_(?P<format>csv|parquet|json|xlsx)(_auto)?", re.IGNORECASE)


def run_query(query: str, sought: Mapping[str, Sequence[LabelValue]] | None = None) -> pa.Table:
    """`sought` is as a Request has it, for the files' own columns."""
    import duckdb
    from sqlglot import exp

    tree = _parsed(query)
    files: dict[str, pa.Table | Dataset] = {}
    for table in _tables(tree):
        source = _source_of(table, query)
        if source is None:
            raise InputError(
                f"source.sql reads {table.sql('spark')}, and only Spark has a catalog. Set engine: spark, or name a "
                "file, as in FROM parquet.`lake/cohort` or FROM 'cohort.csv'. A reader's function takes only a path.",
                code="needs_spark",
            )
        name = f"earl_file_{len(files)}"
        files[name] = _opened(source, Request({}, sought=sought or {}))
        table.set("this", exp.to_identifier(name))
        table.set("db", None)
    translated = for_duckdb(tree, "source.sql", _date_columns(files.values()), only_tested=True)
    with memory_database() as connection:
        for name, rows in files.items():
            connection.register(name, rows)
        try:
            return pa.table(connection.sql(translated))
        except (duckdb.BinderException, duckdb.CatalogException, duckdb.ParserException) as error:
            # These are about names and syntax, so their first line is safe to show.
            cause = str(error).strip().splitlines()[0]
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            cause = f"{type(error).__name__}. Check that it compares numbers with numbers and text with text"
    raise InputError(
        f"Cannot run source.sql here: {cause.rstrip('.!')}. Correct it, or set engine: spark.",
        code="bad_source",
    )


def memory_database(spill_folder: str | None = None) -> DuckDBPyConnection:
    """It can reach no file or network itself, but for what does not fit in memory."""
    import duckdb

    connection = duckdb.connect(config={} if spill_folder is None else {"temp_directory": spill_folder})
    connection.execute("SET enable_external_access = false")
    if not hasattr(pa.types, "is_string_view"):
        # DuckDB cannot hand a filter to so old a pyarrow.
        connection.execute("SET disabled_optimizers = 'filter_pushdown,join_filter_pushdown'")
    return connection


def is_beyond_spark(query: str) -> bool:
    """Whether it names a file in a way, or of a format, that only the local engine takes."""
    try:
        tables = _tables(_parsed(query))
    except InputError:
        return False
    sources = [(table, source) for table in tables if (source := _source_of(table, query)) is not None]
    # A schema of the catalog may be named like a format.
    return any(not table.db or (is_unknown_to_spark(source) and is_small_file(source)) for table, source in sources)


def _date_columns(files: Iterable[pa.Table | Dataset]) -> list[str]:
    tables = [rows for rows in files if isinstance(rows, pa.Table)]
    return [field.name for table in tables for at, field in enumerate(table.schema) if holds_iso_dates(table[at])]


def _parsed(query: str) -> Expr:
    import sqlglot

    try:
        statements = [
            statement for statement in sqlglot.parse(with_apostrophes(query), read="spark") if statement is not None
        ]
    except (sqlglot.errors.SqlglotError, RecursionError):
        statements = []
    if len(statements) != 1 or not isinstance(statements[0], sqlglot.exp.Query):
        raise InputError("source.sql is not one SELECT query. Check its quotes and brackets.", code="bad_source")
    return statements[0]


def _tables(tree: Expr) -> list[Table]:
    """Those that the query does not define itself."""
    from sqlglot import exp

    defined = {each.alias.casefold() for each in tree.find_all(exp.CTE)}
    return [table for table in tree.find_all(exp.Table) if table.db or table.name.casefold() not in defined]


def _source_of(table: Table, query: str) -> Source | None:
    """None unless it is a file: parquet.`path` as Spark has it, or 'path' or read_parquet('path') as DuckDB has."""
    from sqlglot import exp

    named = table.this
    if isinstance(named, exp.Func):
        reader = _READER.fullmatch(named.name if isinstance(named, exp.Anonymous) else named.sql_name())
        arguments = list(named.iter_expressions())
        if reader and len(arguments) == 1 and arguments[0].is_string:
            return Source(path=arguments[0].name, format=reader["format"])
        return None
    if table.catalog or not table.name:
        return None
    if table.db:
        is_path = named.args.get("quoted") and table.db.lower() in _FORMATS
        return Source(path=table.name, format=table.db) if is_path else None
    # The tree does not tell quotes from the backticks around a table of the catalog.
    is_path = named.args.get("quoted") and f"`{table.name}`" not in query
    return Source(path=table.name) if is_path else None


def _opened(source: Source, request: Request) -> pa.Table | Dataset:
    """Of a dataset, DuckDB reads only the columns and partitions that the query needs."""
    path = str(source.path)
    if "*" not in path:
        source = at_one_version(source)
        return read_whole(source, request) if has_cells(source) else open_dataset(source)
    files = sorted(glob.glob(path, recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    parts = [read_whole(at_one_version(source.model_copy(update={"path": file})), request) for file in files]
    if not parts:
        raise no_such_source(source)
    try:
        return pa.concat_tables(parts, promote_options="permissive")
    except pa.ArrowException:
        raise InputError(
            f"The files {path} give one column different types. Write them with one schema.", code="bad_source"
        ) from None
