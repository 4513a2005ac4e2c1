"""Writes an expression as a Spark column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

from pyspark.sql import Column
from pyspark.sql import functions as F

from earl_spark.data.features import Category, Codes, Feature, term_spans
from earl_spark.rules.expression import Constant, Expression, Linear, Operator, Term


class ColumnWriter:
    """Writes one expression on the features' `values`.

    `row_numbers` is an array that takes the place of the expression's numbers, in the order of `numbers_in`, in the
    rows where it is not null. So one column serves all the subpopulations whose expressions have one shape.
    """

    def __init__(
        self, features: Sequence[Feature], values: Mapping[Feature, Column], row_numbers: Column | None = None
    ) -> None:
        self._spans = list(term_spans(features))
        self._values = values
        self._row_numbers = row_numbers
        self._numbers_written = 0

    def write(self, expression: Expression) -> Column:
        first = self._numbers_written
        if isinstance(expression, Constant):
            self._numbers_written += 1
            return self._number(first, F.lit(expression.value))
        if isinstance(expression, Linear):
            self._numbers_written += len(expression.coefficients)
            return self._linear(expression.coefficients, first)
        if isinstance(expression, Term):
            feature, span = next((feature, span) for feature, span in self._spans if expression.index in span)
            return self._term(feature, span.index(expression.index))
        return _applied(expression.operator, [self.write(operand) for operand in expression.operands])

    def _number(self, position: int | Column, default: Column) -> Column:
        return default if self._row_numbers is None else F.coalesce(self._row_numbers[position], default)

    def _term(self, feature: Feature, position: int) -> Column:
        """One of a feature's own terms."""
        if isinstance(feature, Codes):
            return F.when(F.array_contains(self._values[feature], position), 1.0).otherwise(0.0)
        if isinstance(feature, Category):
            return (self._level_index(feature) == position + 1).cast("double")
        value = self._values[feature]
        return value.isNull().cast("double") if position else F.coalesce(value, F.lit(feature.fill))

    def _level_index(self, feature: Category) -> Column:
        return F.coalesce(self._values[feature], F.lit(feature.default_index))

    def _linear(self, coef: Sequence[float], first: int) -> Column:
        parts = [self._number(first, F.lit(coef[0]))]
        for feature, span in self._spans:
            if isinstance(feature, Codes):
                if span:
                    parts.append(self._sum_over_codes(feature, coef[span.start : span.stop], first + span.start))
                continue
            if isinstance(feature, Category):
                index = self._level_index(feature)
                by_level = _array([0.0, *coef[span.start : span.stop]])
                amount = self._number(index + (first + span.start - 1), by_level[index])
                parts.append(F.when(index > 0, amount).otherwise(0.0))
                continue
            for position, term in enumerate(span):
                parts.append(self._number(first + term, F.lit(coef[term])) * self._term(feature, position))
        return _sum(parts)

    def _sum_over_codes(self, feature: Codes, amounts: Sequence[float], first: int) -> Column:
        by_code = _array(list(amounts))

        def with_code(total: Column, index: Column) -> Column:
            return total + self._number(index + first, by_code[index])

        return F.coalesce(F.aggregate(self._values[feature], F.lit(0.0), with_code), F.lit(0.0))


def _applied(operator: Operator, operands: list[Column]) -> Column:
    match operator:
        case Operator.SUM:
            return _sum(operands)
        case Operator.PRODUCT:
            return reduce(mul, operands)
        case Operator.DIFFERENCE:
            return operands[0] - operands[1]
        case Operator.QUOTIENT:
            return operands[0] / operands[1]
        case Operator.SQUARE:
            return F.pow(operands[0], 2)
        case Operator.EXP:
            return F.exp(operands[0])
        case Operator.IF_AT_MOST:
            value, limit, at_most, above = operands
            return F.when(value <= limit, at_most).otherwise(above)


def _array(values: list[float]) -> Column:
    """Parsed from text, which is one call to the JVM and not one for each value."""
    return F.expr("array(" + ", ".join(f"{value!r}D" for value in values) + ")")


def _sum(parts: list[Column]) -> Column:
    """A balanced tree, since a chain of a thousand additions overflows Spark's stack."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:])
