"""A rule as native Spark expressions. Only a kernel's part of the score is a pandas UDF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.data.columns import Level, respell, typed
from earl_spark.data.eligibility import FORCED, REASONS, Reason
from earl_spark.data.features import Feature, Number
from earl_spark.engines.spark.source import spark_kind
from earl_spark.rules.rule import Curve, Rule, all_features, coefficient_tables
from earl_spark.rules.scoring import added_columns, check_kinds, column_places, group_places, infinite_message, renames

# Up to this many labels are compared one by one. More are looked up in a broadcast table.
_FEW_LEVELS = 24
_KEY_TYPES = {"integer": T.LongType(), "real": T.DoubleType(), "boolean": T.BooleanType()}


def score_frame(rule: Rule, frame: Any, observation: Any = None) -> Any:
    """An `observation` gets the counts for `surprise_notes`, and then the number of rows, as the job runs."""
    names, places = frame.columns, column_places(rule, frame.columns)
    # Plain names, so that no column of the user's can clash with those of a lookup table.
    plain = [f"c{place}" for place in range(len(names))]
    types = [field.dataType for field in frame.schema]
    table = _Table(
        frame.toDF(*plain), {n: plain[at] for n, at in places.items()}, {n: types[at] for n, at in places.items()}
    )
    kinds = {name: spark_kind(dtype) for name, dtype in table.types.items()}
    check_kinds(rule, kinds)

    (linear, curved), group, own = coefficient_tables(rule), F.lit(None).cast("int"), None
    if len(linear) > 1:
        rows = {key: (row, linear[row].tolist()) for key, row in group_places(rule, kinds).items()}
        fields = [T.StructField("row", T.IntegerType()), T.StructField("coef", T.ArrayType(T.DoubleType()))]
        found = table.looked_up(rule.by, rows, T.StructType(fields))
        group, own = found["row"], found["coef"]
    values = {feature: table.read(feature) for feature in all_features(rule)}
    score = _linear(rule.features, values, linear[0], own)
    if rule.curve is not None:
        terms = [term for feature in rule.features for term in _terms(feature, values[feature])]
        score += _curved(rule.curve, curved)(F.coalesce(group, F.lit(0)), *terms)

    reason, fallback = _reason(rule, table, values), group.isNull() & F.lit(bool(rule.by))
    odd = [F.lit(False) if isinstance(f, Number) and f.indicator else value.isNull() for f, value in values.items()]
    scored = table.frame
    if reals := {f.name: value for f, value in values.items() if isinstance(f, Number) and kinds[f.name] == "real"}:
        score = F.when(_finite(reals), score)
        reason = reason if rule.usual_care is None else F.when(_finite(reals), reason)
    if observation is not None:
        flags = [*odd, fallback, reason == Reason.NEVER_TREAT_UNKNOWN.value, F.lit(True)]
        scored = scored.observe(observation, *(F.count(F.when(flag, 1)).alias(f"n{j}") for j, flag in enumerate(flags)))
    scored = scored.select(*plain, score.alias("score"), fallback.alias("fallback"), reason.alias("reason"))
    free = F.col("reason") == Reason.SCORE.value
    treats = F.when(free, F.col("score") >= 0).otherwise(F.col("reason").isin(np.flatnonzero(FORCED == 1).tolist()))
    added = {
        "score": F.when(free, F.col("score")),
        "recommended": F.when(treats, F.lit(rule.treated)).otherwise(F.lit(rule.control)),
        "fallback": F.col("fallback"),
        "reason": F.array(*map(F.lit, REASONS))[F.col("reason")],
    }
    renamed = renames(rule, names)
    kept = [F.col(alias).alias(renamed.get(name, name)) for alias, name in zip(plain, names, strict=True)]
    return scored.select(*kept, *(added[name].alias(name) for name in added_columns(rule)))


@dataclass
class _Table:
    """The rows under plain `aliases`. Each lookup joins one more column to `frame`."""

    frame: Any
    aliases: dict[str, str]
    types: dict[str, Any]
    lookups: int = 0

    def key(self, name: str) -> _Key:
        return _Key(F.col(self.aliases[name]), self.types[name])

    def looked_up(self, by: Sequence[str], rows: dict[tuple[Level, ...], Any], dtype: Any) -> Any:
        self.lookups += 1
        keys, name = [self.key(own) for own in by], f"lookup{self.lookups}"
        fields = [T.StructField(f"{name}_{j}", key.dtype) for j, key in enumerate(keys)]
        data = [(*(key.value(level) for key, level in zip(keys, own, strict=True)), rows[own]) for own in rows]
        table = self.frame.sparkSession.createDataFrame(data, T.StructType([*fields, T.StructField(name, dtype)]))
        matches = [key.cell.eqNullSafe(F.col(field.name)) for key, field in zip(keys, fields, strict=True)]
        self.frame = self.frame.join(F.broadcast(table), reduce(and_, matches), "left")
        return F.col(name)

    def read(self, feature: Feature) -> Any:
        """A number's value, or the place of a category's label. Null where there is none."""
        name, kind = feature.name, spark_kind(self.types[feature.name])
        if isinstance(feature, Number):
            value = F.col(self.aliases[name]).cast("double")
            return F.nanvl(value, F.lit(None).cast("double")) if kind == "real" else value
        places = respell(feature.levels, kind, name)
        if len(places) > _FEW_LEVELS:
            return self.looked_up([name], {(level,): at for level, at in places.items()}, T.IntegerType())
        return self.key(name).place(places)


def _terms(feature: Feature, value: Any) -> list[Any]:
    if isinstance(feature, Number):
        return [F.coalesce(value, F.lit(feature.fill)), value.isNull().cast("double")][: len(feature.terms)]
    place = F.coalesce(value, F.lit(feature.unknown_place))
    return [(place == term + 1).cast("double") for term in range(len(feature.terms))]


def _linear(features: Sequence[Feature], values: dict[Feature, Any], pooled: Array, own: Any = None) -> Any:
    """`own` is an array of the coefficients of the row's subpopulation, and null where it has none."""

    def coefficient(term: Any, fallback: Any) -> Any:
        return F.lit(fallback) if own is None else F.coalesce(own[term], F.lit(fallback))

    parts, term = [coefficient(0, float(pooled[0]))], 1
    for feature in features:
        sizes = pooled[term : term + len(feature.terms)].tolist()
        if isinstance(feature, Number):
            parts += [
                coefficient(term + j, sizes[j]) * value for j, value in enumerate(_terms(feature, values[feature]))
            ]
        else:
            place = F.coalesce(values[feature], F.lit(feature.unknown_place))
            parts.append(
                F.when(place > 0, coefficient(place + (term - 1), _doubles([0.0, *sizes])[place])).otherwise(0.0)
            )
        term += len(sizes)
    return _sum(parts)


def _curved(curve: Curve, coef: Array) -> Any:
    def scores(group, *terms):  # type: ignore[no-untyped-def]
        table, found = np.column_stack(terms), np.zeros(len(group))
        for own, rows in positions(group.to_numpy()):
            found[rows] = curve.scores(table[rows], coef[own])
        return pd.Series(found)

    return F.pandas_udf(scores, "double")  # type: ignore[call-overload]


def _reason(rule: Rule, table: _Table, values: dict[Feature, Any]) -> Any:
    tests = {own.setting: F.expr(own.sql(table.aliases.__getitem__)) for own in rule.conditions}
    cases: dict[Reason, Any] = {}
    if "never_treat" in tests:
        cases |= {Reason.NEVER_TREAT: tests["never_treat"], Reason.NEVER_TREAT_UNKNOWN: tests["never_treat"].isNull()}
    if "must_treat" in tests:
        cases[Reason.MUST_TREAT] = tests["must_treat"]
    if (usual := rule.usual_care) is not None:
        log_odds = _linear(usual.features, values, np.array(usual.coefficients))
        cases |= {Reason.USUALLY_TREATED: log_odds > usual.bound, Reason.USUALLY_UNTREATED: log_odds < -usual.bound}
    return F.coalesce(*(F.when(test, reason.value) for reason, test in cases.items()), F.lit(Reason.SCORE.value))


class _Key:
    """A column of labels, and the labels' folded spellings as values that Spark can compare with it."""

    def __init__(self, cell: Any, dtype: Any) -> None:
        self.kind, self.exact = spark_kind(dtype), isinstance(dtype, T.DecimalType)
        self.dtype = T.StringType() if self.exact else _KEY_TYPES.get(self.kind, T.StringType())
        self.cell = cell.cast(self.dtype)
        if self.exact:
            # As text, because a double would merge long codes.
            self.cell = F.regexp_replace(self.cell, r"(\.[0-9]*[1-9])0+$|\.0+$|E-[0-9]+(?<=^0E-[0-9]{1,2})$", "$1")
        elif self.kind == "real":
            self.cell = F.nanvl(self.cell, F.lit(None))
        elif self.kind == "date":
            self.cell = F.regexp_replace(self.cell, r" 00:00:00$", "")
        elif self.kind == "text":
            self.cell = F.when(F.trim(cell) != "", F.lower(F.trim(cell)))

    def value(self, level: Level) -> Any:
        if level is None:
            return None
        return format(Decimal(level), "f") if self.exact else typed(level, self.kind)

    def place(self, places: dict[Level, int]) -> Any:
        chain = F.when(F.lit(False), 0)
        for level, place in places.items():
            chain = chain.when(self.cell.isNull() if level is None else self.cell == F.lit(self.value(level)), place)
        return chain


def _finite(numbers: dict[str, Any]) -> Any:
    """True, or an error that names an infinite column.

    One test serves all the columns. A test for each makes a method too long for the JVM to compile.
    """
    sizes = [F.abs(value) for value in numbers.values()]
    place = F.array_position(F.array(*sizes), float("inf")).cast("int")
    messages = F.array(*(F.lit(f"InputError: {infinite_message(name)}\n") for name in numbers))
    infinite = F.greatest(F.lit(0.0), *sizes) == float("inf")
    return F.when(infinite, F.raise_error(F.element_at(messages, place)).cast("boolean")).otherwise(True)


def _doubles(values: list[float]) -> Any:
    return F.expr("array(" + ", ".join(f"{value!r}D" for value in values) + ")")


def _sum(parts: list[Any]) -> Any:
    """A balanced tree, since a chain of a thousand additions overflows Spark's stack."""
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:]) if half else parts[0]
