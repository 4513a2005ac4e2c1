"""A score as a tree of arithmetic on a rule's terms. Spark columns and SQL are both written from it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from enum import Enum, auto


@dataclass(frozen=True)
class Constant:
    value: float


@dataclass(frozen=True)
class Term:
    """A term in the user's own units, with any missing value filled in. Term 0 would be the intercept."""

    index: int


@dataclass(frozen=True)
class Linear:
    """The intercept, plus each term times its coefficient. As one node, it lets a category be one lookup."""

    coefficients: tuple[float, ...]


class Operator(Enum):
    SUM = auto()
    PRODUCT = auto()
    DIFFERENCE = auto()
    QUOTIENT = auto()
    SQUARE = auto()
    EXP = auto()
    # Its operands are a value, a limit, the result where the value is at most the limit, and the result elsewhere.
    IF_AT_MOST = auto()


@dataclass(frozen=True)
class Operation:
    operator: Operator
    operands: tuple[Expression, ...]


Expression = Constant | Term | Linear | Operation


def apply(operator: Operator, *operands: Expression | float) -> Operation:
    """A bare number stands for its Constant."""
    return Operation(
        operator, tuple(part if isinstance(part, Expression) else Constant(float(part)) for part in operands)
    )


def nodes(expression: Expression) -> Iterator[Expression]:
    """Each node, before its operands."""
    yield expression
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from nodes(operand)


def numbers_in(expression: Expression) -> list[float]:
    """The constants and coefficients, in the order of `nodes`."""
    numbers: list[float] = []
    for node in nodes(expression):
        if isinstance(node, Constant):
            numbers.append(node.value)
        elif isinstance(node, Linear):
            numbers += node.coefficients
    return numbers


def shape_of(expression: Expression) -> Hashable:
    """Equal for expressions that differ only in their numbers."""
    if isinstance(expression, Operation):
        return expression.operator, tuple(shape_of(operand) for operand in expression.operands)
    return expression if isinstance(expression, Term) else type(expression).__name__
