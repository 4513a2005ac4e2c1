"""Names and values as SQL that Spark and DuckDB read alike. `rules/dialects.py` adapts this to other databases."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from earl_spark.data.labels import LabelValue

_ALSO_RESERVED = """
    anti asof authorization binary collation columns concurrently describe freeze generated glob ilike isnull lambda
    map notnull overlaps pivot positional semi show similar summarize try_cast unpack unpivot user verbose
"""
# Engines differ on quotes, backslashes and control characters, and Spark expands ${...}.
_UNSAFE_CHARACTER = re.compile(r"(['\\\x00-\x1f]|\$(?=\{))")
_LONGEST_CHAIN = 32
EACH_CODE = "listed_code"


@cache
def _reserved_words() -> frozenset[str]:
    from sqlglot.dialects import BigQuery, DuckDB

    # Both engines take some bare words for functions, even where a column has that name.
    keywords = [*DuckDB.Generator.RESERVED_KEYWORDS, *BigQuery.Generator.RESERVED_KEYWORDS]
    return frozenset(keywords + _ALSO_RESERVED.split())


def is_plain(name: str) -> bool:
    """Whether the name can stand without quotes."""
    return bool(re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)) and name.lower() not in _reserved_words()


def quoted(name: str, quote: str) -> str:
    return quote + name.replace(quote, 2 * quote) + quote


def identifier(name: str, quote: str) -> str:
    return name if is_plain(name) else quoted(name, quote)


def total(parts: Sequence[str], gap: str = " ") -> str:
    """Long sums are bracketed in halves, since a chain of a thousand additions overflows a parser's stack."""
    if len(parts) <= _LONGEST_CHAIN:
        return f"{gap}+ ".join(parts)
    half = len(parts) // 2
    return f"({total(parts[:half], gap)}){gap}+ ({total(parts[half:], gap)})"


@dataclass(frozen=True)
class Spelling:
    """Writes each kind of piece that a rule's SQL is made of. `name` gives the SQL for a column's name."""

    name: Callable[[str], str]

    def string(self, text: str) -> str:
        """An unsafe character is written by its code."""
        parts = [
            f"CHR({ord(part)})" if index % 2 else self.safe_string(part)
            for index, part in enumerate(_UNSAFE_CHARACTER.split(text))
            if part
        ]
        if len(parts) > 1:
            return f"({' || '.join(parts)})"
        return parts[0] if parts else self.safe_string("")

    def safe_string(self, text: str) -> str:
        return f"'{text}'"

    def like_pattern(self, pattern: str) -> str:
        return self.string(pattern)

    def double(self, value: float) -> str:
        """With an exponent, since both engines take a bare 0.1 for a decimal."""
        text = repr(float(value))
        if "e" not in text:
            text += "e0"
        return f"({text})" if text.startswith("-") else text

    def value(self, label: LabelValue) -> str:
        if isinstance(label, str):
            return self.string(label)
        return self.double(label) if isinstance(label, float) else str(label).upper()

    def number(self, column: str) -> str:
        """A column as a double, with null for NaN."""
        return f"NULLIF(CAST({self.name(column)} AS DOUBLE), CAST('NaN' AS DOUBLE))"

    def label(self, column: str) -> str:
        """A column as a caseless label, with null for a blank one."""
        return f"NULLIF(LOWER({self.trimmed_text(column)}), '')"

    def trimmed_text(self, column: str) -> str:
        return f"TRIM(CAST({self.name(column)} AS STRING))"

    def has_code(self, column: str, code: str) -> str:
        """Whether a column of lists has this code. Spark and DuckDB share no way to ask that, and this is Spark's."""
        return f"EXISTS({self.name(column)}, {EACH_CODE} -> {self.is_code(EACH_CODE, code)})"

    def is_code(self, element: str, code: str) -> str:
        """`element` is SQL, and not a column's name."""
        return f"LOWER({replace(self, name=str).trimmed_text(element)}) = LOWER({self.string(code)})"

    def is_date(self, column: str, date: str | None) -> str:
        """Whether a column of dates or times holds this one, or with None is null."""
        text = f"REPLACE({self.label(column)}, ' 00:00:00', '')"
        return f"{text} IS NULL" if date is None else f"{text} = LOWER({self.string(date)})"

    def is_known_to_be(self, test: str, truth: bool) -> str:
        return f"COALESCE({test} = {str(truth).upper()}, FALSE)"

    def is_true_or_unknown(self, test: str) -> str:
        return f"COALESCE({test}, TRUE)"

    def exp(self, exponent: str) -> str:
        return f"EXP({exponent})"
