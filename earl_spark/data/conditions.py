"""Predicates that are saved with a rule: a small part of SQL, which means the same in Python, Spark and rule.sql.

A condition is parsed and written out anew, so nothing else in its text is ever run.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from earl_spark.core.design import Array
from earl_spark.data.columns import NUMERIC, ArrowColumn, Kind, plain
from earl_spark.data.filters import compared_values, evaluate_predicate, parse_sql, written_name
from earl_spark.data.sql import Spelling
from earl_spark.errors import InputError, Problem

if TYPE_CHECKING:
    from sqlglot.expressions import Expr

FALSE, TRUE, UNKNOWN = 0, 1, -1
_MAX_CHARACTERS = 100_000
# These are keyed by sqlglot's names for its nodes.
_COMPARISONS = {"eq": "=", "neq": "<>", "lt": "<", "lte": "<=", "gt": ">", "gte": ">="}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*"}
_PREFIXES = {"paren": "", "neg": "-", "abs": "ABS"}
# Labels are always compared without case or outer spaces, so these functions have nothing left to do.
_FOLDING = ("lower", "upper", "trim")
_ALLOWED = "comparisons, AND, OR, NOT, IN, BETWEEN, LIKE, IS NULL, + - * /, ABS and COALESCE"

# A condition is written out for every block of rows, and a long one is slow to parse.
_parsed = lru_cache(maxsize=8)(parse_sql)


@dataclass(frozen=True)
class Condition:
    """The `text` that a user gave for a `setting`. Of its `columns`, it reads some as `numbers`, some as `labels`.

    Of several arms, it may be the one that rules out an `arm`.
    """

    setting: str
    text: str
    columns: tuple[str, ...]
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    arm: int | None = None

    def sql(self, spelling: Spelling) -> str:
        return _Writer(self.setting, spelling).truth(_parsed(self.text, self.setting))

    def truth(self, read_column: Callable[[str], ArrowColumn], size: int) -> Array:
        """TRUE, FALSE or UNKNOWN for each of `size` rows."""
        aliases = {name: f"c{index}" for index, name in enumerate(self.columns)}
        columns = {alias: plain(read_column(name)) for name, alias in aliases.items()}
        predicate = self.sql(Spelling(aliases.__getitem__))
        truth = evaluate_predicate(predicate, columns, size, f"{self.setting} {self.text!r}")
        return np.asarray(truth.cast("int8").fill_null(UNKNOWN))

    @property
    def texts(self) -> dict[str, list[str]]:
        """By column: the text that it is compared with."""
        compared = compared_values(self.text, self.columns)
        return {name: [value for value in compared.get(name, []) if isinstance(value, str)] for name in self.labels}

    @property
    def ranged(self) -> list[str]:
        """The columns that it holds to a range, and not to single values."""
        nodes = _parsed(self.text, self.setting).walk()
        tests = [node for node in nodes if node.key in ("lt", "lte", "gt", "gte", "between")]
        names = {written_name(part) for test in tests for part in test.walk() if part.key == "column"}
        return [name for name in self.columns if name in names]

    def misfits(self, kinds: Mapping[str, Kind]) -> list[Problem]:
        """A problem for each column that does not hold what it is compared with."""
        not_numbers = [name for name in self.numbers if kinds[name] not in NUMERIC]
        not_text = [name for name in self.labels if kinds[name] not in ("text", "empty")]
        problems = [self._misfit(name, kinds[name], "a number", "'text'") for name in not_numbers]
        return problems + [self._misfit(name, kinds[name], "text", "a number") for name in not_text]

    def _misfit(self, name: str, kind: Kind, compared_with: str, instead: str) -> Problem:
        message = (
            f"{self.setting} compares column {name!r} with {compared_with}, but it holds {kind} values. "
            f"Compare it with {instead}, or convert it."
        )
        return Problem("wrong_type", name, message)


def parse_condition(text: str, setting: str, arm: int | None = None) -> Condition:
    """Refuses what is not allowed, and finds the columns."""
    if len(text) > _MAX_CHARACTERS:
        raise InputError(
            f"{setting} is longer than {_MAX_CHARACTERS:,} characters. Put the result in a column.",
            code="bad_predicate",
        )
    writer = _Writer(setting, Spelling(name=str))
    try:
        writer.truth(_parsed(text, setting))
    except RecursionError:
        raise InputError(
            f"{setting} is nested too deeply. Use IN, or put the result in a column.", code="bad_predicate"
        ) from None
    return Condition(
        setting=setting,
        text=text,
        columns=tuple(writer.uses),
        numbers=tuple(name for name, uses in writer.uses.items() if "number" in uses),
        labels=tuple(name for name, uses in writer.uses.items() if "label" in uses),
        arm=arm,
    )


def can_be_unknown(text: str) -> bool:
    """Of a valid condition. It cannot be if each column is within an IS NULL, or a COALESCE with a default."""
    from sqlglot import expressions

    def is_guarded(column: Expr) -> bool:
        coalesce = column.find_ancestor(expressions.Coalesce)
        defaults = [] if coalesce is None else coalesce.expressions
        has_default = any(isinstance(each, expressions.Literal | expressions.Boolean) for each in defaults)
        return has_default or column.find_ancestor(expressions.Is) is not None

    return not all(map(is_guarded, _parsed(text, "never_treat").find_all(expressions.Column)))


@dataclass
class _Writer:
    """Writes a node of sqlglot's tree as a truth value, a number or a label. `uses` notes how each column is read."""

    setting: str
    spelling: Spelling
    uses: dict[str, set[str]] = field(default_factory=dict)

    def truth(self, node: Expr) -> str:
        if node.key == "paren":
            return self.truth(node.this)
        if node.key in ("and", "or"):
            operands = [self.truth(operand) for operand in node.flatten()]
            return "(" + f" {node.key.upper()} ".join(operands) + ")"
        if node.key == "not":
            return f"(NOT {self.truth(node.this)})"
        if node.args.get("negate"):
            return f"(NOT {self._test(node)})"
        return f"({self._test(node)})"

    def _test(self, node: Expr) -> str:
        if node.key in _COMPARISONS:
            left, right = self._comparable(node.this, node.expression)
            return f"{left} {_COMPARISONS[node.key]} {right}"
        if node.key == "between" and not node.args.get("symmetric"):
            value, low, high = self._comparable(node.this, node.args["low"], node.args["high"])
            return f"{value} BETWEEN {low} AND {high}"
        if node.key == "in" and node.expressions:
            value, *options = self._comparable(node.this, *node.expressions)
            return f"{value} IN ({', '.join(options)})"
        # Engines differ on what a backslash in a pattern means.
        if node.key in ("like", "ilike") and node.expression.is_string and "\\" not in node.expression.name:
            return f"{self._label(node.this)} LIKE LOWER({self.spelling.like_pattern(node.expression.name)})"
        if node.key == "is" and node.expression.key == "null" and node.this.key == "column":
            # Read as a label, a column of any type is missing where it is null, blank or NaN.
            return f"COALESCE({self.spelling.label(self._column(node.this, 'any'))}, 'nan') = 'nan'"
        if node.key == "is" and node.expression.key == "boolean":
            return self.spelling.is_known_to_be(self.truth(node.this), node.expression.this)
        if node.key in ("column", "boolean", "coalesce"):
            return f"{self._number(node)} <> 0"
        raise self._refusal(node)

    def _comparable(self, *nodes: Expr) -> list[str]:
        """All as labels if there is text in any, and otherwise all as numbers."""
        has_text = any(part.is_string or part.key in _FOLDING for node in nodes for part in node.walk())
        return [self._label(node) if has_text else self._number(node) for node in nodes]

    def _number(self, node: Expr) -> str:
        if node.key == "column":
            return self.spelling.number(self._column(node, "number"))
        is_numeral = node.key == "literal" and not node.is_string and np.isfinite(float(node.this))
        if node.key == "boolean" or is_numeral:
            return self.spelling.double(float(node.this))
        if node.key in _PREFIXES:
            return f"{_PREFIXES[node.key]}({self._number(node.this)})"
        if node.key in _ARITHMETIC:
            return f"({self._number(node.this)} {_ARITHMETIC[node.key]} {self._number(node.expression)})"
        if node.key == "div":
            return f"({self._number(node.this)} / NULLIF({self._number(node.expression)}, 0))"
        if node.key == "coalesce":
            return f"COALESCE({', '.join(map(self._number, [node.this, *node.expressions]))})"
        raise self._refusal(node)

    def _label(self, node: Expr) -> str:
        if node.key == "column":
            return self.spelling.label(self._column(node, "label"))
        if node.is_string and not re.match(r"\d{4}-\d\d-\d\d", node.name):
            return f"LOWER({self.spelling.string(node.name.strip(' '))})"
        if node.key in ("paren", *_FOLDING) and not node.args.get("expression"):
            return self._label(node.this)
        if node.key == "coalesce":
            return f"COALESCE({', '.join(map(self._label, [node.this, *node.expressions]))})"
        raise self._refusal(node)

    def _column(self, node: Expr, use: str) -> str:
        name = written_name(node)
        self.uses.setdefault(name, set()).add(use)
        return name

    def _refusal(self, node: Expr) -> InputError:
        return InputError(
            f"{self.setting} cannot use {node.sql('spark')[:80]!r} there. It takes {_ALLOWED}, on numbers or on text, "
            "and no dates. Put anything else in a column of the table.",
            code="bad_predicate",
        )
