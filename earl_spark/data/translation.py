"""Spark SQL as DuckDB's, with the same meaning. sqlglot translates the syntax, and misses some differences of values.

sqlglot is imported on use, since a stored model without conditions is installed without it.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn, kind_of, plain
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from sqlglot.expressions import Expr

_ISO_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9:.]+)?$"
# A test runs each of these on both engines. They go by sqlglot's names for its nodes.
_SAME = """
    abs addmonths and avg case cast ceil coalesce concat concatws contains count countif currentdate dateadd datediff
    datestrtodate datesub day dayofmonth dayofweek dayofyear denserank endswith exists exp extract floor greatest if
    isnan lag lead least left length ln log lower max median min month nullif or pad pow quarter rank regexplike
    replace right round rownumber sign sqrt startswith stddev stddevsamp substring sum timestampdiff timestrtotime
    timetostr trim trycast tsordsadd tsordstodate upper variance year
"""

# DuckDB rounds where Spark cuts the fraction off. It also rounds the text '1.7', which a second point makes it refuse.
_TO_INTEGER = """
    CASE WHEN REGEXP_MATCHES(TYPEOF(:x), '^(DOUBLE|FLOAT|DECIMAL)') THEN {cast}(TRUNC({cast}(:x AS DOUBLE)) AS {to})
    WHEN TYPEOF(:x) = 'VARCHAR' AND CONTAINS(CAST(:x AS TEXT), '.') THEN {cast}(CAST(:x AS TEXT) || '.' AS {to})
    ELSE {cast}(:x AS {to}) END
"""


def for_duckdb(tree: Expr, what: str, date_columns: Collection[str] = (), only_tested: bool = False) -> str:
    """`date_columns` hold dates as text. With `only_tested`, a function that is not known to agree is refused too."""
    from sqlglot import exp

    tree = tree.copy()
    for node in tree.walk():
        if _differs(node) or (only_tested and isinstance(node, exp.Func) and node.key not in _SAME.split()):
            name = node.name if isinstance(node, exp.Anonymous) else node.sql("spark").partition("(")[0].strip()
            raise InputError(
                f"{what} uses {name.upper()}, which may give other values without Spark. Set engine: spark.",
                code="needs_spark",
            )
    _read_text_as_dates(tree, date_columns)
    # The innermost come first, since each is replaced by copies of what is in it.
    for cast in reversed(list(tree.find_all(exp.Cast))):
        _keep_meaning(cast)
    return tree.sql("duckdb")


def holds_iso_dates(column: ArrowColumn) -> bool:
    """As the dates of a text file or a statistical file are read."""
    return kind_of(column.type) == "text" and bool(pc.all(pc.match_substring_regex(plain(column), _ISO_DATE)).as_py())


def _differs(node: Expr) -> bool:
    """Whether DuckDB would run it, and give a wrong value."""
    if node.key == "datediff":
        # DuckDB counts the turns of the year, and Spark whole years.
        return node.text("unit").upper() not in ("", "DAY")
    # DuckDB's week starts on another day, and it samples whole blocks of rows.
    return node.key == "tablesample" or (node.key == "anonymous" and node.name.upper() == "WEEKDAY")


def _keep_meaning(cast: Expr) -> None:
    import sqlglot
    from sqlglot import exp

    to = cast.args["to"]
    if to.is_type("decimal") and not to.expressions:
        cast.set("to", exp.DataType.build("decimal(10, 0)"))
    elif to.is_type(*exp.DataType.SIGNED_INTEGER_TYPES):
        sql = _TO_INTEGER.format(cast="TRY_CAST" if cast.key == "trycast" else "CAST", to=to.sql("duckdb"))
        template = sqlglot.parse_one(sql.replace(":x", "earl_operand"), read="duckdb")
        for operand in list(template.find_all(exp.Column)):
            operand.replace(cast.this.copy())
        cast.replace(exp.paren(template))


def _read_text_as_dates(tree: Expr, date_columns: Collection[str]) -> None:
    """Spark does so where text meets a date or an interval, and DuckDB does not."""
    from sqlglot import exp

    keys = {name.casefold() for name in date_columns}
    for column in list(tree.find_all(exp.Column)):
        operation = column.parent
        if column.name.casefold() not in keys or not isinstance(operation, exp.Predicate | exp.Add | exp.Sub):
            continue
        if any(_is_of_dates(node) for node in operation.walk()):
            column.replace(exp.cast(column.copy(), "timestamp"))


def _is_of_dates(node: Expr) -> bool:
    from sqlglot import exp

    if isinstance(node, exp.Cast):
        return node.to.is_type(*exp.DataType.TEMPORAL_TYPES)
    return node.key in ("interval", "tsordsadd", "tsordstodate", "dateadd", "datesub", "datestrtodate", "currentdate")
