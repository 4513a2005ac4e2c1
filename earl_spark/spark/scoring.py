"""A rule as native Spark expressions. No row reaches Python."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.data.columns import Kind, Level, respell, typed
from earl_spark.data.features import Number
from earl_spark.data.roles import find_columns
from earl_spark.rule import Rule, coefficient_table
from earl_spark.scoring import added_columns, check_kinds, group_places, infinite_message, renames
from earl_spark.spark.source import column, spark_kinds

# Up to this many labels are compared one by one. More are looked up in a broadcast table.
_FEW_LEVELS = 24
_KEY_TYPES = {"integer": T.LongType(), "real": T.DoubleType(), "boolean": T.BooleanType()}


def score_frame(rule: Rule, frame: Any, observation: Any = None) -> Any:
    """An `observation` gets the counts for `surprise_notes`, as the job runs."""
    names, kinds = frame.columns, spark_kinds(frame)
    find_columns({"the rule": rule.columns}, names)
    check_kinds(rule, kinds)
    types = {field.name: field.dataType for field in frame.schema}
    # Plain names, so that no column of the user's can clash with those of a lookup table.
    frame, cells = (
        frame.toDF(*(f"c{j}" for j in range(len(names)))),
        {n: F.col(f"c{j}") for j, n in enumerate(names)},
    )

    def looked_up(by: Sequence[str], rows: dict[tuple[Level, ...], Any], dtype: Any, name: str) -> Any:
        nonlocal frame
        keys = [_Key(cells[own], kinds[own], types[own]) for own in by]
        fields = [T.StructField(f"{name}_{j}", key.dtype) for j, key in enumerate(keys)]
        data = [(*(key.value(level) for key, level in zip(keys, own, strict=True)), rows[own]) for own in rows]
        table = frame.sparkSession.createDataFrame(data, T.StructType([*fields, T.StructField(name, dtype)]))
        matches = [key.cell.eqNullSafe(F.col(field.name)) for key, field in zip(keys, fields, strict=True)]
        frame = frame.join(F.broadcast(table), reduce(and_, matches), "left")
        return F.col(name)

    coef, own_rule = coefficient_table(rule), F.lit(None).cast("array<double>")
    if len(coef) > 1:
        rows = {key: coef[row].tolist() for key, row in group_places(rule, kinds).items()}
        own_rule = looked_up(rule.by, rows, T.ArrayType(T.DoubleType()), "own_rule")

    def coefficient(term: Any, pooled: Any) -> Any:
        return F.coalesce(own_rule[term], F.lit(pooled)) if len(coef) > 1 else F.lit(pooled)

    parts, surprises, term = [coefficient(0, float(coef[0, 0]))], [], 1
    for number, feature in enumerate(rule.features):
        pooled, name = coef[0, term : term + len(feature.terms)].tolist(), feature.name
        if isinstance(feature, Number):
            value = _number(cells[name], kinds[name], name)
            parts.append(coefficient(term, pooled[0]) * F.coalesce(value, F.lit(feature.fill)))
            if feature.indicator:
                parts.append(F.when(value.isNull(), coefficient(term + 1, pooled[1])).otherwise(0.0))
            surprises.append(F.lit(False) if feature.indicator else value.isNull())
        else:
            places = respell(feature.levels, kinds[name], name)
            if len(places) > _FEW_LEVELS:
                known = looked_up([name], {(key,): at for key, at in places.items()}, T.IntegerType(), f"place{number}")
            else:
                known = _Key(cells[name], kinds[name], types[name]).place(places)
            place = F.coalesce(known, F.lit(feature.unknown_place))
            own = coefficient(place + (term - 1), _doubles([0.0, *pooled])[place])
            parts.append(F.when(place > 0, own).otherwise(0.0))
            surprises.append(known.isNull())
        term += len(pooled)

    fallback = own_rule.isNull() & F.lit(bool(rule.by))
    if observation is not None:
        counts = [F.count(F.when(flag, 1)).alias(f"n{j}") for j, flag in enumerate([*surprises, fallback, F.lit(True)])]
        frame = frame.observe(observation, *counts)
    frame = frame.select(*(f"c{j}" for j in range(len(names))), _sum(parts).alias("score"), fallback.alias("fallback"))
    recommended = F.when(column("score") >= 0, F.lit(rule.treated)).otherwise(F.lit(rule.control))
    added, renamed = (
        {"score": "score", "recommended": recommended.alias("recommended"), "fallback": "fallback"},
        renames(rule, names),
    )
    kept = [F.col(f"c{j}").alias(renamed.get(name, name)) for j, name in enumerate(names)]
    return frame.select(*kept, *(added[name] for name in added_columns(rule)))


class _Key:
    """A column of labels, and the labels' spellings as values that Spark can compare with it."""

    def __init__(self, cell: Any, kind: Kind, dtype: Any) -> None:
        self.kind, self.exact = kind, isinstance(dtype, T.DecimalType)
        self.dtype = T.StringType() if self.exact else _KEY_TYPES.get(kind, T.StringType())
        self.cell = cell.cast(self.dtype)
        if self.exact:
            # As text, because a double would merge long codes.
            self.cell = F.regexp_replace(self.cell, r"(\.[0-9]*[1-9])0+$|\.0+$|E-[0-9]+(?<=^0E-[0-9]{1,2})$", "$1")
        elif kind == "real":
            self.cell = F.nanvl(self.cell, F.lit(None))
        elif kind == "date":
            self.cell = F.regexp_replace(self.cell, r" 00:00:00$", "")

    def value(self, level: Level) -> Any:
        if level is None:
            return None
        return format(Decimal(level), "f") if self.exact else typed(level, self.kind)

    def place(self, places: dict[Level, int]) -> Any:
        chain = F.when(F.lit(False), 0)
        for level, place in places.items():
            chain = chain.when(self.cell.isNull() if level is None else self.cell == F.lit(self.value(level)), place)
        return chain


def _number(cell: Any, kind: Kind, name: str) -> Any:
    """A double, with null for NaN."""
    value = cell.cast("double")
    if kind != "real":
        return value
    # Spark orders NaN above infinity, so one comparison lets every ordinary value through.
    odd = F.when(F.abs(value) == float("inf"), F.raise_error(infinite_message(name)).cast("double"))
    return F.when(F.abs(value) < float("inf"), value).otherwise(odd)


def _doubles(values: list[float]) -> Any:
    return F.expr("array(" + ", ".join(f"{value!r}D" for value in values) + ")")


def _sum(parts: list[Any]) -> Any:
    """A balanced tree, since a chain of a thousand additions overflows Spark's stack."""
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:]) if half else parts[0]
