"""Names and values as SQL that Spark and DuckDB read alike. Only the quotes around an odd name differ."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Literal

Dialect = Literal["spark", "ansi"]
Namer = Callable[[str], str]


def identifier(name: str, dialect: Dialect) -> str:
    from sqlglot.dialects import BigQuery, DuckDB

    # Both engines take some bare words for functions, even where a column has that name.
    reserved = {*DuckDB.Generator.RESERVED_KEYWORDS, *BigQuery.Generator.RESERVED_KEYWORDS, *_ALSO_RESERVED}
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and name.lower() not in reserved:
        return name
    quote = "`" if dialect == "spark" else '"'
    return quote + name.replace(quote, 2 * quote) + quote


_ALSO_RESERVED = (
    *("anti", "asof", "authorization", "binary", "collation", "columns", "concurrently", "describe", "freeze"),
    *("generated", "glob", "ilike", "isnull", "lambda", "map", "notnull", "overlaps", "pivot", "positional", "semi"),
    *("show", "similar", "summarize", "try_cast", "unpack", "unpivot", "user", "verbose"),
)


def string(text: str) -> str:
    """Engines differ on quotes and backslashes, and Spark expands ${...}, so these are written by their codes."""
    parts = re.split(r"(['\\\x00-\x1f]|\$(?=\{))", text)
    written = [f"CHR({ord(part)})" if place % 2 else f"'{part}'" for place, part in enumerate(parts) if part]
    return "''" if not written else written[0] if len(written) == 1 else f"({' || '.join(written)})"


def double(value: float) -> str:
    """With an exponent, since both engines take a bare 0.1 for a decimal."""
    text = repr(float(value))
    text = text if "e" in text else text + "e0"
    return f"({text})" if text.startswith("-") else text


def number(cell: str) -> str:
    """A column as a double, with null for NaN."""
    return f"NULLIF(CAST({cell} AS DOUBLE), CAST('NaN' AS DOUBLE))"


def label(cell: str) -> str:
    """A column as a folded label, with null for an empty one."""
    return f"NULLIF(LOWER(TRIM(CAST({cell} AS STRING))), '')"


def total(parts: Sequence[str], gap: str = " ") -> str:
    """Long sums are bracketed in halves, since a chain of a thousand additions overflows a parser's stack."""
    if len(parts) <= 32:
        return f"{gap}+ ".join(parts)
    half = len(parts) // 2
    return f"({total(parts[:half], gap)}){gap}+ ({total(parts[half:], gap)})"
