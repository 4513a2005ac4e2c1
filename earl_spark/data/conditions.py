"""Predicates that are saved with a rule: a small part of SQL, which means the same in Python, Spark and rule.sql.

A condition is parsed and written out anew, so nothing else in its text is ever run.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from earl_spark.core.design import Array
from earl_spark.data import sql
from earl_spark.data.columns import NUMERIC, Kind, plain
from earl_spark.data.filters import evaluate_sql, parse_sql, written_name
from earl_spark.errors import InputError

UNKNOWN = -1
MAX_CHARACTERS = 100_000
_COMPARISONS = {"eq": "=", "neq": "<>", "lt": "<", "lte": "<=", "gt": ">", "gte": ">="}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*"}
_FOLDING = ("lower", "upper", "trim")
_ALLOWED = "comparisons, AND, OR, NOT, IN, BETWEEN, LIKE, IS NULL, + - * /, ABS and COALESCE"


@dataclass(frozen=True)
class Condition:
    """`template` is its SQL, with places in `columns` between NULs. `numbers` and `labels` say how it reads them."""

    setting: str
    text: str
    template: str
    columns: tuple[str, ...]
    numbers: tuple[str, ...]
    labels: tuple[str, ...]

    def sql(self, name: sql.Namer) -> str:
        return re.sub("\0([0-9]+)\0", lambda found: name(self.columns[int(found[1])]), self.template)

    def truth(self, read: Callable[[str], Any], size: int) -> Array:
        """1, 0 or UNKNOWN for each row. `read` gives an Arrow column by name."""
        aliases = {name: f"c{place}" for place, name in enumerate(self.columns)}
        columns = {alias: plain(read(name)) for name, alias in aliases.items()}
        found = evaluate_sql(self.sql(aliases.__getitem__), columns, size, f"{self.setting} {self.text!r}")
        return np.asarray(found.cast("int8").fill_null(UNKNOWN))

    def misfits(self, kinds: Mapping[str, Kind]) -> list[str]:
        return [
            f"{self.setting} compares column {name!r} with {what}, but it holds {kinds[name]} values. {remedy}."
            for names, allowed, what, remedy in (
                (self.numbers, NUMERIC, "a number", "Compare it with 'text', or convert it"),
                (self.labels, ("text", "empty"), "text", "Compare it with a number, or convert it"),
            )
            for name in names
            if kinds[name] not in allowed
        ]


def parse_condition(text: str, setting: str) -> Condition:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{setting} is longer than {MAX_CHARACTERS:,} characters. Put the result in a column.")
    writer = _Writer(setting)
    try:
        template = writer.truth(parse_sql(text, setting))
    except RecursionError:
        raise InputError(f"{setting} is nested too deeply. Use IN, or put the result in a column.") from None
    numbers, labels = (tuple(name for name, uses in writer.uses.items() if use in uses) for use in ("number", "label"))
    return Condition(setting, text, template, tuple(writer.uses), numbers, labels)


@dataclass
class _Writer:
    """Writes a node of sqlglot's tree as a truth value, a number or a label."""

    setting: str
    uses: dict[str, set[str]] = field(default_factory=dict)

    def column(self, node: Any, use: str) -> str:
        self.uses.setdefault(written_name(node), set()).add(use)
        return f"\0{list(self.uses).index(written_name(node))}\0"

    def truth(self, node: Any) -> str:
        key = node.key
        if key == "paren":
            return self.truth(node.this)
        if key in ("and", "or"):
            return "(" + f" {key.upper()} ".join(map(self.truth, node.flatten())) + ")"
        if key == "not":
            return f"(NOT {self.truth(node.this)})"
        return f"({'NOT ' * bool(node.args.get('negate'))}{self.test(node)})"

    def test(self, node: Any) -> str:
        key = node.key
        if key in _COMPARISONS:
            return f" {_COMPARISONS[key]} ".join(self.alike(node.this, node.expression))
        if key == "between" and not node.args.get("symmetric"):
            return "{} BETWEEN {} AND {}".format(*self.alike(node.this, node.args["low"], node.args["high"]))
        if key == "in" and node.expressions:
            first, *others = self.alike(node.this, *node.expressions)
            return f"{first} IN ({', '.join(others)})"
        if key in ("like", "ilike") and node.expression.is_string and "\\" not in node.expression.name:
            return f"{self.label(node.this)} LIKE LOWER({sql.string(node.expression.name)})"
        if key == "is" and node.expression.key == "null" and node.this.key == "column":
            return f"COALESCE({sql.label(self.column(node.this, 'any'))}, 'nan') = 'nan'"
        if key == "is" and node.expression.key == "boolean":
            return f"COALESCE({self.truth(node.this)} = {str(node.expression.this).upper()}, FALSE)"
        if key in ("column", "boolean", "coalesce"):
            return f"{self.number(node)} <> 0"
        raise self.refusal(node)

    def alike(self, *nodes: Any) -> list[str]:
        texts = any(own.is_string or own.key in _FOLDING for node in nodes for own in node.walk())
        return [self.label(node) if texts else self.number(node) for node in nodes]

    def number(self, node: Any) -> str:
        key = node.key
        if key == "column":
            return sql.number(self.column(node, "number"))
        if key == "boolean" or (key == "literal" and not node.is_string and np.isfinite(float(node.this))):
            return sql.double(float(node.this))
        if key in ("paren", "neg", "abs"):
            return f"{ {'paren': '', 'neg': '-', 'abs': 'ABS'}[key] }({self.number(node.this)})"
        if key in _ARITHMETIC:
            return f"({self.number(node.this)} {_ARITHMETIC[key]} {self.number(node.expression)})"
        if key == "div":
            return f"({self.number(node.this)} / NULLIF({self.number(node.expression)}, 0))"
        if key == "coalesce":
            return f"COALESCE({', '.join(map(self.number, [node.this, *node.expressions]))})"
        raise self.refusal(node)

    def label(self, node: Any) -> str:
        if node.key == "column":
            return sql.label(self.column(node, "label"))
        if node.is_string and not re.match(r"\d{4}-\d\d-\d\d", node.name):
            return f"LOWER({sql.string(node.name.strip(' '))})"
        if node.key in ("paren", *_FOLDING) and not node.args.get("expression"):
            return self.label(node.this)
        if node.key == "coalesce":
            return f"COALESCE({', '.join(map(self.label, [node.this, *node.expressions]))})"
        raise self.refusal(node)

    def refusal(self, node: Any) -> InputError:
        return InputError(
            f"{self.setting} cannot use {node.sql('spark')[:80]!r} there. It takes {_ALLOWED}, on numbers or on text, "
            "and no dates. Put anything else in a column of the table."
        )
