"""rule.sql: the recommendation as one SQL expression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from earl_spark.data import sql
from earl_spark.data.columns import Kind, Level, typed
from earl_spark.data.features import Category, Feature, Number
from earl_spark.rules.rule import Curve, Label, Rule, coefficient_tables

_NEW_LINE = "\n    "


def sql_size(rule: Rule) -> int:
    """About how many terms the expression has."""
    linear, curved = coefficient_tables(rule)
    return int(linear.size + curved.size * linear.shape[1])


def rule_sql(rule: Rule, dialect: sql.Dialect) -> str:
    writer = _Writer(cache(partial(sql.identifier, dialect=dialect)), rule.kinds)
    treated, control, lines = _literal(rule.treated), _literal(rule.control), []
    for condition in sorted(rule.conditions, key=lambda own: own.setting != "never_treat"):
        never = condition.setting == "never_treat"
        test = condition.sql(writer.name)
        lines.append(f"WHEN COALESCE({test}, TRUE) THEN {control}" if never else f"WHEN {test} THEN {treated}")
    if (usual := rule.usual_care) is not None:
        log_odds = sql.total(list(writer.linear(usual.features, usual.coefficients)), _NEW_LINE)
        lines.append(f"WHEN {log_odds}{_NEW_LINE}> {sql.double(usual.bound)} THEN {treated}")
        lines.append(f"WHEN {log_odds}{_NEW_LINE}< {sql.double(-usual.bound)} THEN {control}")

    def score(linear: Sequence[float], curved: Sequence[float]) -> str:
        bent = [] if rule.curve is None else writer.curved(rule.features, rule.curve, curved)
        return sql.total([*writer.linear(rule.features, linear), *bent], _NEW_LINE)

    pooled, *others = map(score, *coefficient_tables(rule))
    cases = [
        f"\n  WHEN {writer.member(rule.by, key)}\n  THEN {own}"
        for key, own in zip(list(rule.groups)[1:], others, strict=True)
    ]
    chosen = f"CASE{''.join(cases)}\n  ELSE {pooled}\n  END" if cases else pooled
    return "\n  ".join(["CASE", *lines, f"WHEN {chosen}{_NEW_LINE}>= 0 THEN {treated}", f"ELSE {control}"]) + "\nEND\n"


def _literal(label: Label) -> str:
    return (
        sql.string(label)
        if isinstance(label, str)
        else sql.double(label)
        if isinstance(label, float)
        else str(label).upper()
    )


@dataclass(frozen=True)
class _Writer:
    name: sql.Namer
    kinds: dict[str, Kind]

    def linear(self, features: Sequence[Feature], coef: Sequence[float]) -> Iterator[str]:
        yield sql.double(coef[0])
        rest = iter(coef[1:])
        for feature in features:
            own = [next(rest) for _ in feature.terms]
            if isinstance(feature, Number):
                yield from (
                    f"{sql.double(size)} * {term}" for size, term in zip(own, self.terms(feature), strict=True) if size
                )
            elif any(own):
                yield self.lookup(feature, own)

    def terms(self, feature: Feature) -> list[str]:
        if isinstance(feature, Category):
            return [self.lookup(feature, list(own)) for own in np.eye(len(feature.terms))]
        cell = sql.number(self.name(feature.name))
        both = f"COALESCE({cell}, {sql.double(feature.fill)})", f"CASE WHEN {cell} IS NULL THEN 1 ELSE 0 END"
        return list(both[: len(feature.terms)])

    def lookup(self, feature: Category, coef: list[float]) -> str:
        amounts = [0.0, *coef]
        rest = amounts[feature.unknown_place]
        cases = [
            f"WHEN {self.has(feature.name, level)} THEN {sql.double(amount)}"
            for level, amount in zip(feature.levels, amounts, strict=False)
            if amount != rest
        ]
        return f"CASE {' '.join(cases)} ELSE {sql.double(rest)} END"

    def has(self, column: str, level: Level) -> str:
        kind, name = self.kinds[column], self.name(column)
        value = None if level is None else typed(level, kind)
        # A double would merge codes past 2^53, so those are compared as text.
        if kind in ("integer", "real", "boolean") and abs(float(value or 0)) < 2**53:
            return f"{sql.number(name)} " + ("IS NULL" if value is None else f"= {sql.double(float(value))}")
        cell = f"REPLACE({sql.label(name)}, ' 00:00:00', '')" if kind == "date" else sql.label(name)
        return f"{cell} IS NULL" if level is None else f"{cell} = LOWER({sql.string(level)})"

    def member(self, by: Sequence[str], key: Sequence[Level]) -> str:
        return " AND ".join(map(self.has, by, key))

    def curved(self, features: Sequence[Feature], curve: Curve, coef: Sequence[float]) -> list[str]:
        terms, kernel = [term for feature in features for term in self.terms(feature)], curve.kernel
        z = [
            f"(({terms[term - 1]} - {sql.double(center)}) / {sql.double(unit)})"
            for term, center, unit in zip(curve.order, curve.center, curve.unit, strict=True)
        ]
        if kernel.kind == "polynomial":
            basis = [" * ".join(z[j] for j in product) for product in kernel.products]
        else:
            gaps = [
                [f"POWER({own} - {sql.double(at)}, 2)" for own, at in zip(z, point, strict=True)]
                for point in kernel.landmarks
            ]
            basis = [f"EXP({sql.double(-gamma)} * ({sql.total(own)}))" for gamma in kernel.parameters for own in gaps]
        return [f"{sql.double(size)} * {own}" for size, own in zip(coef, basis, strict=True) if size]
