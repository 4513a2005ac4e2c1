"""Scores a Spark DataFrame. A small expression becomes Spark's own columns, and a large one a pandas UDF."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyspark
from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from scipy import sparse as sp

from earl_spark.core.arms import FREE
from earl_spark.core.design import Array
from earl_spark.data.conditions import Condition
from earl_spark.data.eligibility import REASON_NAMES, Reason, forced_arms
from earl_spark.data.features import UNKNOWN_LEVEL, Category, Codes, Feature, Number
from earl_spark.data.sql import Spelling
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.failures import tagged
from earl_spark.engines.spark.pandas_api import through_spark
from earl_spark.engines.spark.session import is_connect
from earl_spark.rules.columns import (
    Surprises,
    added_columns,
    check_kinds,
    find_rule_columns,
    function_indices,
    infinite_values,
    renames,
)
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.expression import Expression, nodes, numbers_in, shape_of
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.scoring import function_scores
from earl_spark.rules.spark_columns import ScoredFrame
from earl_spark.rules.spark_expression import ColumnWriter

Values = Mapping[Feature, Column]

# Past about this many nodes, the code that Spark generates is too long for the JVM to compile, and NumPy is faster.
_MAX_NATIVE_NODES = 300
_LOOKUP_TYPE = (
    T.StructType()
    .add("index", T.IntegerType())
    .add("shape", T.IntegerType())
    .add("numbers", T.ArrayType(T.DoubleType()))
)


@dataclass(frozen=True)
class _Plan:
    """What scoring adds to `rows`, which are the input's under plain names. `reason` holds a Reason's number."""

    rows: DataFrame
    inputs: list[Column]
    values: Values
    score: Column
    fallback: Column
    reason: Column


def score_frame(rule: RuleDefinition, frame: DataFrame) -> DataFrame:
    """The frame with the added columns."""
    return _scored(rule, _plan(rule, frame))


def score_pandas_on_spark(rule: RuleDefinition, frame: Frame) -> Frame:
    return through_spark(frame, partial(score_frame, rule))


def score_and_count(
    rule: RuleDefinition, frame: DataFrame, write: Callable[[DataFrame], None]
) -> tuple[int, Surprises]:
    """Gives the scored frame to `write`, and returns the number of rows and the surprises."""
    plan = _plan(rule, frame)
    counting = _counts(plan.values, plan.fallback, plan.reason)
    if _can_observe(frame.sparkSession):
        observation = Observation()
        write(_scored(rule, replace(plan, rows=plan.rows.observe(observation, *counting))))
        counts = observation.get
    else:
        counts = plan.rows.agg(*counting).collect()[0].asDict()
        write(_scored(rule, plan))
    rows = counts["rows"]
    by_feature = {feature: rows - counts.get(f"known{index}", rows) for index, feature in enumerate(plan.values)}
    return rows, Surprises(rows, by_feature, counts["fallbacks"], counts["unknown_eligibility"])


def _can_observe(session: SparkSession) -> bool:
    """Whether rows can be counted as they are written. Spark Connect needs version 4 for that, at both ends."""
    return not is_connect(session) or not any(each.startswith("3.") for each in (session.version, pyspark.__version__))


def _plan(rule: RuleDefinition, frame: DataFrame) -> _Plan:
    table = ScoredFrame(frame, find_rule_columns(rule, frame.columns))
    for name, markers in rule.missing_values.by_column.items():
        table.blank(name, markers, expects_numbers=name in rule.numbers)
    check_kinds(rule, table.kinds)
    values = {feature: table.values(feature) for feature in rule.all_features}
    score, function_index = _score(rule, table, values)
    reason = _reason(rule, table, values)
    fallback = function_index.isNull() if rule.by else F.lit(False)
    numbers = [feature.name for feature in values if isinstance(feature, Number)]
    if reals := [name for name in numbers if table.kinds[name] == "real"]:
        all_finite = _all_finite(reals, table.first_infinite(reals))
        score = F.when(all_finite, score)
        if rule.usual_care is not None:
            reason = F.when(all_finite, reason)
    new_names = renames(rule, frame.columns)
    names = zip(table.all_aliases, frame.columns, strict=True)
    inputs = [F.col(alias).alias(new_names.get(name, name)) for alias, name in names]
    return _Plan(table.frame, inputs, values, score, fallback, reason)


def _scored(rule: RuleDefinition, plan: _Plan) -> DataFrame:
    added = [plan.score.alias("score"), plan.fallback.alias("fallback"), plan.reason.alias("reason")]
    return plan.rows.select("*", *added).select(plan.inputs + _outputs(rule))


def _counts(values: Values, fallback: Column, reason: Column) -> list[Column]:
    counted = {
        "rows": F.lit(1),
        "fallbacks": F.when(fallback, 1),
        "unknown_eligibility": F.when(reason == Reason.NEVER_TREAT_UNKNOWN.value, 1),
    }
    for index, (feature, value) in enumerate(values.items()):
        has_a_term_for_missing = isinstance(feature, Number) and feature.indicator
        if not has_a_term_for_missing:
            counted[f"known{index}"] = value
    return [F.count(column).alias(name) for name, column in counted.items()]


def _outputs(rule: RuleDefinition) -> list[Column]:
    """The added columns, from the columns `score`, `fallback` and `reason`, which holds a Reason's number."""
    score, reason = F.col("score"), F.col("reason")
    by_score = F.when(score >= 0, F.lit(rule.treated)).otherwise(F.lit(rule.control))
    recommended = F.when(reason == Reason.SCORE.value, by_score)
    for number, arm in enumerate(forced_arms(np.array(Reason))):
        if arm != FREE:
            recommended = recommended.when(reason == number, F.lit(rule.arm_labels[arm]))
    outputs = {
        "score": F.when(reason == Reason.SCORE.value, score),
        "recommended": recommended,
        "fallback": F.col("fallback"),
        "reason": F.array(*map(F.lit, REASON_NAMES))[reason],
    }
    return [outputs[name].alias(name) for name in added_columns(rule)]


def _score(rule: RuleDefinition, table: ScoredFrame, values: Values) -> tuple[Column, Column]:
    """Each row's score, and the index of its subpopulation's function, which is null where it has none."""
    functions = list(rule.functions.values())
    expressions = _small_expressions(functions)
    if len(functions) == 1:
        index = F.lit(None).cast("int")
        if expressions is None:
            return _score_in_udf(functions, index, rule.features, values), index
        return ColumnWriter(rule.features, values).write(expressions[0]), index

    indices = function_indices(rule, table.kinds)
    if expressions is None:
        index = table.look_up(rule.by, indices, T.IntegerType())
        return _score_in_udf(functions, index, rule.features, values), index

    # A shape is numbered by the first function that has it. The rows with no function get the first of all.
    first_of_shape: dict[Hashable, int] = {}
    shapes = [first_of_shape.setdefault(shape_of(expression), at) for at, expression in enumerate(expressions)]
    numbers = [numbers_in(expression) for expression in expressions]
    length = max(map(len, numbers))
    entries = {
        key: (at, shapes[at], np.pad(numbers[at], (0, length - len(numbers[at]))).tolist())
        for key, at in indices.items()
    }
    entry = table.look_up(rule.by, entries, _LOOKUP_TYPE)
    first, *others = first_of_shape.values()
    score = ColumnWriter(rule.features, values, entry["numbers"]).write(expressions[first])
    for shape in others:
        of_shape = ColumnWriter(rule.features, values, entry["numbers"]).write(expressions[shape])
        score = F.when(entry["shape"] == shape, of_shape).otherwise(score)
    return score, entry["index"]


def _small_expressions(functions: Sequence[DecisionFunction]) -> list[Expression] | None:
    """The functions' expressions, or None if their distinct shapes are too large for Spark's own columns."""
    expressions = []
    sizes: dict[Hashable, int] = {}
    for function in functions:
        expression = function.expression()
        expressions.append(expression)
        sizes[shape_of(expression)] = sum(1 for _ in nodes(expression))
        if sum(sizes.values()) > _MAX_NATIVE_NODES:
            return None
    return expressions


def _score_in_udf(
    functions: Sequence[DecisionFunction], index: Column, features: Sequence[Feature], values: Values
) -> Column:
    # PySpark would take type hints for a declaration of the kind of UDF, and cannot read these.
    def scores(function_index, *columns):  # type: ignore[no-untyped-def]
        arrays = {feature: _as_values(feature, column) for feature, column in zip(features, columns, strict=True)}
        return pd.Series(function_scores(functions, function_index.to_numpy(), features, arrays))

    arguments = [
        F.coalesce(values[feature], F.lit(UNKNOWN_LEVEL)) if isinstance(feature, Category) else values[feature]
        for feature in features
    ]
    return F.pandas_udf(scores, "double")(F.coalesce(index, F.lit(0)), *arguments)  # type: ignore[call-overload]


def _as_values(feature: Feature, column: pd.Series) -> Array | sp.csr_matrix:
    """As `scoring.py` has them."""
    if not isinstance(feature, Codes):
        return column.to_numpy()
    lists = [np.zeros(0, int) if indices is None else indices for indices in column]
    offsets = np.cumsum([0, *map(len, lists)])
    indices = np.concatenate([np.zeros(0, int), *lists])
    return sp.csr_matrix((np.ones(len(indices)), indices, offsets), (len(lists), len(feature.codes)))


def _reason(rule: RuleDefinition, table: ScoredFrame, values: Values) -> Column:
    cases = []
    for override, test in rule.overrides:
        if isinstance(test, Condition):
            truth = F.expr(test.sql(Spelling(table.aliases.__getitem__)))
        else:
            assert rule.usual_care is not None
            log_odds = ColumnWriter(rule.usual_care.features, values).write(rule.usual_care.log_odds.expression())
            truth = log_odds > test.log_odds if test.comparison == ">" else log_odds < test.log_odds
        cases.append(F.when(truth, override.reason.value))
        if override.reason_if_unknown is not None:
            cases.append(F.when(truth.isNull(), override.reason_if_unknown.value))
    return F.coalesce(*cases, F.lit(Reason.SCORE.value))


def _all_finite(names: Sequence[str], first_infinite: Column) -> Column:
    """True, or an error that names the infinite column."""
    messages = F.array(*(F.lit(tagged([infinite_values(name)])) for name in names))
    error = F.raise_error(F.element_at(messages, first_infinite)).cast("boolean")
    return F.when(first_infinite > 0, error).otherwise(True)
