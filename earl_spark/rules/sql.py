"""rule.sql: the recommendation as one SQL expression."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from earl_spark.core.arms import CONTROL, NO_ARM, TREATED
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import Condition
from earl_spark.data.features import Category, Codes, Feature, term_spans
from earl_spark.data.labels import typed
from earl_spark.data.sql import Spelling, total
from earl_spark.rules.definition import RuleDefinition, Threshold
from earl_spark.rules.expression import Constant, Expression, Linear, Operation, Operator, Term

_NEW_LINE = "\n    "
# A double would merge codes from this size on, so those are compared as text.
_LARGEST_EXACT = 2**53
_LOWEST_SCORE = -1e300


def sql_size(rule: RuleDefinition) -> int:
    """About how many terms the expression has."""
    return rule.functions[()].size + sum(function.size for function in rule.exceptions.values())


def rule_sql(rule: RuleDefinition, spelling: Spelling) -> str:
    spelling = _without_markers(rule, spelling)
    labels = [spelling.value(label) for label in rule.arms]
    lines = ["CASE"]
    for override, test in rule.overrides:
        truth = test.sql(spelling) if isinstance(test, Condition) else _passes(test, rule, spelling)
        if override.reason_if_unknown is not None:
            truth = spelling.is_true_or_unknown(truth)
        lines.append(f"WHEN {truth} THEN {'NULL' if override.arm == NO_ARM else labels[override.arm]}")
    if not rule.has_several_arms:
        lines += [f"WHEN {_score(rule, spelling)}{_NEW_LINE}>= 0 THEN {labels[TREATED]}", f"ELSE {labels[CONTROL]}"]
        return "\n  ".join(lines) + "\nEND\n"
    ruled_out = {each.arm: spelling.is_true_or_unknown(each.sql(spelling)) for each in rule.conditions}
    if len(ruled_out) == len(labels):
        lines.append(f"WHEN {' AND '.join(ruled_out.values())} THEN NULL")
    best = _best_arm(rule, spelling, _with_barred(ruled_out, rule, spelling))
    return f"{best}\n" if len(lines) == 1 else "\n  ".join([*lines, f"ELSE {best}"]) + "\nEND\n"


def _passes(test: Threshold, rule: RuleDefinition, spelling: Spelling) -> str:
    score = _Writer(spelling, rule.kinds, test.features).score(test.function.expression())
    return f"{score}{_NEW_LINE}> {spelling.double(test.above)}"


def _with_barred(ruled_out: dict[int | None, str], rule: RuleDefinition, spelling: Spelling) -> dict[int | None, str]:
    """By arm, where it is ruled out or barred, as in `with_barred_arms`."""
    barred: dict[int | None, str] = {arm: f"({_passes(test, rule, spelling)})" for arm, test in rule.barring.items()}

    def either() -> dict[int | None, str]:
        both = {arm: f"({ruled_out[arm]} OR {barred[arm]})" for arm in barred if arm in ruled_out}
        return ruled_out | barred | both

    if len(either()) == len(rule.arms):
        none_left = " AND ".join(either().values())
        barred = {arm: f"({truth} AND NOT ({none_left}))" for arm, truth in barred.items()}
    return either()


def _best_arm(rule: RuleDefinition, spelling: Spelling, ruled_out: Mapping[int | None, str]) -> str:
    """Databases differ on the GREATEST of a null, so an arm that is ruled out has the lowest score instead."""
    scores = [_score(rule, spelling, arm) for arm in range(len(rule.arms))]
    for arm, score in enumerate(scores):
        if arm in ruled_out:
            scores[arm] = f"CASE WHEN {ruled_out[arm]} THEN {spelling.double(_LOWEST_SCORE)} ELSE {score} END"
    highest = f",{_NEW_LINE}".join(scores)
    cases = [f"WHEN {score} THEN {spelling.value(label)}" for score, label in zip(scores[:-1], rule.arms, strict=False)]
    return "\n  ".join([f"CASE GREATEST({highest})", *cases, f"ELSE {spelling.value(rule.arms[-1])}"]) + "\nEND"


def _without_markers(rule: RuleDefinition, spelling: Spelling) -> Spelling:
    """A spelling in which each column stands for its values with null for the rule's missing_values."""
    numbers = rule.numbers | {name for name, kind in rule.kinds.items() if kind in ("integer", "real")}
    blanked = {
        name: markers.blanked_sql(spelling, name, holds_numbers=name in numbers)
        for name, markers in rule.missing_values.by_column.items()
        if rule.kinds.get(name) != "boolean"
    }
    return replace(spelling, name=lambda column: blanked.get(column) or spelling.name(column))


def _score(rule: RuleDefinition, spelling: Spelling, part: int = 0) -> str:
    """Each row's, by its own subpopulation's function."""
    writer = _Writer(spelling, rule.kinds, rule.features)
    scores = {key: writer.score(function.parts[part].expression()) for key, function in rule.exceptions.items()}
    pooled = writer.score(rule.functions[()].parts[part].expression())
    if not scores:
        return pooled
    lines = ["CASE"]
    for key, score in scores.items():
        is_member = " AND ".join(writer.has_label(name, level) for name, level in zip(rule.by, key, strict=True))
        lines += [f"WHEN {is_member}", f"THEN {score}"]
    return "\n  ".join([*lines, f"ELSE {pooled}", "END"])


@dataclass(frozen=True)
class _Writer:
    """Writes expressions on the terms of these `features`."""

    spelling: Spelling
    kinds: Mapping[str, Kind]
    features: Sequence[Feature]

    def score(self, expression: Expression) -> str:
        """A whole score, with a line for each part of its sum."""
        return total(list(self._summands(expression)), gap=_NEW_LINE)

    def has_label(self, column: str, level: Level) -> str:
        spelling = self.spelling
        kind = self.kinds[column]
        if kind == "date":
            return spelling.is_date(column, level)
        is_number = kind in ("integer", "real", "boolean")
        if level is None:
            return f"{spelling.number(column) if is_number else spelling.label(column)} IS NULL"
        if is_number and abs(value := float(typed(level, kind))) < _LARGEST_EXACT:
            return f"{spelling.number(column)} = {spelling.double(value)}"
        return f"{spelling.label(column)} = LOWER({spelling.string(level)})"

    def _summands(self, expression: Expression) -> Iterator[str]:
        if isinstance(expression, Linear):
            yield from self._linear_parts(expression.coefficients)
        elif isinstance(expression, Operation) and expression.operator is Operator.SUM:
            for operand in expression.operands:
                yield from self._summands(operand)
        else:
            yield self._write(expression)

    def _write(self, expression: Expression) -> str:
        if isinstance(expression, Constant):
            return self.spelling.double(expression.value)
        if isinstance(expression, Term):
            return self._term(expression.index)
        if isinstance(expression, Linear):
            return total(list(self._summands(expression)))
        operands = expression.operands
        match expression.operator:
            case Operator.SUM:
                return total(list(self._summands(expression)))
            case Operator.PRODUCT:
                return " * ".join(self._operand(operand) for operand in operands)
            case Operator.DIFFERENCE:
                return f"{self._operand(operands[0])} - {self._operand(operands[1])}"
            case Operator.QUOTIENT:
                return f"{self._operand(operands[0])} / {self._operand(operands[1], is_divisor=True)}"
            case Operator.SQUARE:
                return f"POWER({self._write(operands[0])}, 2)"
            case Operator.EXP:
                return self.spelling.exp(self._write(operands[0]))
            case Operator.IF_AT_MOST:
                value, limit, at_most, above = (self._write(operand) for operand in operands)
                return f"CASE WHEN {value} <= {limit} THEN {at_most} ELSE {above} END"

    def _operand(self, expression: Expression, is_divisor: bool = False) -> str:
        """In brackets, where it needs them beside an arithmetic sign."""
        loose = [Operator.SUM, Operator.DIFFERENCE, Operator.QUOTIENT]
        if is_divisor:
            loose.append(Operator.PRODUCT)
        needs_brackets = isinstance(expression, Linear) or (
            isinstance(expression, Operation) and expression.operator in loose
        )
        return f"({self._write(expression)})" if needs_brackets else self._write(expression)

    def _linear_parts(self, coef: Sequence[float]) -> Iterator[str]:
        yield self.spelling.double(coef[0])
        for feature, span in term_spans(self.features):
            amounts = coef[span.start : span.stop]
            if isinstance(feature, Category):
                if any(amounts):
                    yield self._by_label(feature, amounts)
                continue
            for position, amount in enumerate(amounts):
                if amount:
                    yield f"{self.spelling.double(amount)} * {self._term_of(feature, position)}"

    def _term(self, index: int) -> str:
        feature, span = next((feature, span) for feature, span in term_spans(self.features) if index in span)
        return self._term_of(feature, span.index(index))

    def _term_of(self, feature: Feature, position: int) -> str:
        """One of a feature's own terms."""
        if isinstance(feature, Category):
            return self._by_label(feature, [float(term == position) for term in range(len(feature.terms))])
        if isinstance(feature, Codes):
            return f"CASE WHEN {self.spelling.has_code(feature.name, feature.codes[position])} THEN 1 ELSE 0 END"
        number = self.spelling.number(feature.name)
        if position:
            return f"CASE WHEN {number} IS NULL THEN 1 ELSE 0 END"
        return f"COALESCE({number}, {self.spelling.double(feature.fill)})"

    def _by_label(self, feature: Category, term_amounts: Sequence[float]) -> str:
        """The amount of whichever term is 1. At least one of them must not be 0."""
        by_index = [0.0, *term_amounts]
        otherwise = by_index[feature.default_index]
        cases = [
            f"WHEN {self.has_label(feature.name, level)} THEN {self.spelling.double(amount)}"
            for level, amount in zip(feature.levels, by_index, strict=False)
            if amount != otherwise
        ]
        return f"CASE {' '.join(cases)} ELSE {self.spelling.double(otherwise)} END"
