"""Scores a Spark DataFrame. A small expression becomes Spark's own columns, and a large one a pandas UDF."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_, or_

import numpy as np
import pyspark
from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.core.arms import FREE, NO_ARM
from earl_spark.data.conditions import Condition
from earl_spark.data.eligibility import REASON_NAMES, Reason, forced_arms
from earl_spark.data.features import Number
from earl_spark.data.sql import Spelling
from earl_spark.engines.spark.failures import tagged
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
from earl_spark.rules.definition import RuleDefinition, Threshold
from earl_spark.rules.explaining import why_columns
from earl_spark.rules.expression import Expression, nodes, numbers_in, shape_of
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.spark_columns import ScoredFrame
from earl_spark.rules.spark_expression import ColumnWriter
from earl_spark.rules.spark_udfs import Values, explain_in_udf, score_in_udf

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
    """What scoring adds to `rows`, which are the input's under plain names. `reason` holds a Reason's number.

    There is one of the `scores`, or one for each of several arms, which is null where that is ruled out. The
    `function_index` is null where a row's subpopulation has no function.
    """

    rows: DataFrame
    inputs: list[Column]
    values: Values
    scores: list[Column]
    function_index: Column
    fallback: Column
    reason: Column


def score_frame(rule: RuleDefinition, frame: DataFrame, reasons: int | None = None) -> DataFrame:
    """The frame with the added columns, and with so many `reasons` for each row."""
    if reasons is None:
        return _scored(rule, _plan(rule, frame))
    why = why_columns(reasons)
    plan = _plan(rule, frame, why)
    scores = [F.col(f"score{part}") for part in range(len(plan.scores))]
    explained = explain_in_udf(rule, plan.values, plan.function_index, F.col("reason"), scores, reasons)
    rows = _with_scores(plan).select("*", explained.alias("why"))
    return rows.select(*plan.inputs, *_outputs(rule), *(F.col("why")[name].alias(name) for name in why))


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
    faced = counts["faced"]
    by_feature = {feature: faced - counts.get(f"known{index}", faced) for index, feature in enumerate(plan.values)}
    surprises = Surprises(
        rows=faced,
        by_feature=by_feature,
        fallbacks=counts["fallbacks"],
        unknown_eligibility=counts["unknown_eligibility"],
        no_arm_left=counts["no_arm_left"],
        unknown_when=counts["unknown_when"],
    )
    return counts["rows"], surprises


def _can_observe(session: SparkSession) -> bool:
    """Whether rows can be counted as they are written. Spark Connect needs version 4 for that, at both ends."""
    return not is_connect(session) or not any(each.startswith("3.") for each in (session.version, pyspark.__version__))


def _plan(rule: RuleDefinition, frame: DataFrame, also_added: Sequence[str] = ()) -> _Plan:
    table = ScoredFrame(frame, find_rule_columns(rule, frame.columns))
    for name, markers in rule.missing_values.by_column.items():
        table.blank(name, markers, expects_numbers=name in rule.numbers)
    check_kinds(rule, table.kinds)
    values = {feature: table.values(feature) for feature in rule.all_features}
    by_part = [_score(rule, table, values, part) for part in range(len(rule.functions[()].parts))]
    scores, function_index = [score for score, _ in by_part], by_part[0][1]
    for condition in rule.conditions:
        if condition.arm is not None:
            scores[condition.arm] = F.when(~_truth(condition, table), scores[condition.arm])
    for arm, is_barred in _barred(rule, table, values).items():
        scores[arm] = F.when(~is_barred, scores[arm])
    reason = _reason(rule, table, values)
    fallback = function_index.isNull() if rule.by else F.lit(False)
    numbers = [feature.name for feature in values if isinstance(feature, Number)]
    if reals := [name for name in numbers if table.kinds[name] == "real"]:
        all_finite = _all_finite(reals, table.first_infinite(reals))
        scores = [F.when(all_finite, score) for score in scores]
        if rule.usual_care or rule.one_sided:
            reason = F.when(all_finite, reason)
    new_names = renames(rule, frame.columns, also_added)
    names = zip(table.all_aliases, frame.columns, strict=True)
    inputs = [F.col(alias).alias(new_names.get(name, name)) for alias, name in names]
    return _Plan(table.frame, inputs, values, scores, function_index, fallback, reason)


def _scored(rule: RuleDefinition, plan: _Plan) -> DataFrame:
    return _with_scores(plan).select(plan.inputs + _outputs(rule))


def _with_scores(plan: _Plan) -> DataFrame:
    added = [score.alias(f"score{part}") for part, score in enumerate(plan.scores)]
    added += [plan.fallback.alias("fallback"), plan.reason.alias("reason")]
    return plan.rows.select("*", *added)


def _counts(values: Values, fallback: Column, reason: Column) -> list[Column]:
    faces = reason < Reason.NO_DECISION.value
    counted = {
        "rows": F.lit(1),
        "faced": F.when(faces, 1),
        "fallbacks": F.when(faces & fallback, 1),
        "no_arm_left": F.when(reason == Reason.NO_ARM_LEFT.value, 1),
        "unknown_eligibility": F.when(reason == Reason.NEVER_TREAT_UNKNOWN.value, 1),
        "unknown_when": F.when(reason == Reason.NO_DECISION_UNKNOWN.value, 1),
    }
    for index, (feature, value) in enumerate(values.items()):
        has_a_term_for_missing = isinstance(feature, Number) and feature.indicator
        if not has_a_term_for_missing:
            counted[f"known{index}"] = F.when(faces, value)
    return [F.count(column).alias(name) for name, column in counted.items()]


def _outputs(rule: RuleDefinition) -> list[Column]:
    """The added columns, from the columns `score0`, …, `fallback` and `reason`, which holds a Reason's number."""
    reason = F.col("reason")
    score, recommended = (_of_several_arms if rule.has_several_arms else _of_two_arms)(rule, reason)
    outputs = {
        "score": score,
        "recommended": recommended,
        "fallback": F.col("fallback"),
        "reason": F.array(*map(F.lit, REASON_NAMES))[reason],
    }
    return [outputs[name].alias(name) for name in added_columns(rule)]


def _of_two_arms(rule: RuleDefinition, reason: Column) -> tuple[Column, Column]:
    """The score and the recommendation."""
    score = F.col("score0")
    by_score = F.when(score >= 0, F.lit(rule.treated)).otherwise(F.lit(rule.control))
    recommended = F.when(reason == Reason.SCORE.value, by_score)
    for number, arm in enumerate(forced_arms(np.array(Reason))):
        if arm not in (FREE, NO_ARM):
            recommended = recommended.when(reason == number, F.lit(rule.arms[arm]))
    return F.when(reason == Reason.SCORE.value, score), recommended


def _of_several_arms(rule: RuleDefinition, reason: Column) -> tuple[Column, Column]:
    """The lead and the recommendation. Nulls are sorted last."""
    scores = [F.col(f"score{arm}") for arm in range(len(rule.arms))]
    ranked = F.sort_array(F.array(*scores), asc=False)
    if_best = [F.when(score == ranked[0], F.lit(label)) for score, label in zip(scores, rule.arms, strict=True)]
    faces = reason < Reason.NO_DECISION.value
    return F.when(faces, ranked[0] - ranked[1]), F.when(faces, F.coalesce(*if_best))


def _score(rule: RuleDefinition, table: ScoredFrame, values: Values, part: int) -> tuple[Column, Column]:
    """Each row's score, and the index of its subpopulation's function, which is null where it has none."""
    functions = [function.parts[part] for function in rule.functions.values()]
    expressions = _small_expressions(functions, _MAX_NATIVE_NODES // len(rule.functions[()].parts))
    if len(functions) == 1:
        index = F.lit(None).cast("int")
        if expressions is None:
            return score_in_udf(functions, index, rule.features, values), index
        return ColumnWriter(rule.features, values).write(expressions[0]), index

    indices = function_indices(rule, table.kinds)
    if expressions is None:
        index = table.look_up(rule.by, indices, T.IntegerType())
        return score_in_udf(functions, index, rule.features, values), index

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


def _small_expressions(functions: Sequence[DecisionFunction], most_nodes: int) -> list[Expression] | None:
    """The functions' expressions, or None if their distinct shapes are too large for Spark's own columns."""
    expressions = []
    sizes: dict[Hashable, int] = {}
    for function in functions:
        expression = function.expression()
        expressions.append(expression)
        sizes[shape_of(expression)] = sum(1 for _ in nodes(expression))
        if sum(sizes.values()) > most_nodes:
            return None
    return expressions


def _reason(rule: RuleDefinition, table: ScoredFrame, values: Values) -> Column:
    cases = []
    for override, test in rule.overrides:
        truth = _truth(test, table) if isinstance(test, Condition) else _passes(test, values)
        cases.append(F.when(truth, override.reason.value))
        if override.reason_if_unknown is not None:
            cases.append(F.when(truth.isNull(), override.reason_if_unknown.value))
    if truths := [_truth(condition, table) for condition in rule.conditions if condition.arm is not None]:
        if len(truths) == len(rule.arms):
            cases.append(F.when(F.coalesce(reduce(and_, truths), F.lit(True)), Reason.NO_ARM_LEFT.value))
        cases.append(F.when(reduce(or_, [truth.isNull() for truth in truths]), Reason.NEVER_TREAT_UNKNOWN.value))
        cases.append(F.when(reduce(or_, truths), Reason.NEVER_TREAT.value))
    cases += [F.when(is_barred, Reason.USUALLY_UNTREATED.value) for is_barred in _barred(rule, table, values).values()]
    return F.coalesce(*cases, F.lit(Reason.SCORE.value))


def _barred(rule: RuleDefinition, table: ScoredFrame, values: Values) -> dict[int, Column]:
    """By each of several arms, as in `with_barred_arms`."""
    if not rule.has_several_arms or rule.one_sided is None:
        return {}
    barred = {arm: _passes(test, values) for arm, test in rule.barring.items()}
    ruled_out = {each.arm: F.coalesce(_truth(each, table), F.lit(True)) for each in rule.conditions}
    is_lost = [barred.get(arm, F.lit(False)) | ruled_out.get(arm, F.lit(False)) for arm in range(len(rule.arms))]
    return {arm: is_barred & ~reduce(and_, is_lost) for arm, is_barred in barred.items()}


def _passes(test: Threshold, values: Values) -> Column:
    return ColumnWriter(test.features, values).write(test.function.expression()) > test.above


def _truth(condition: Condition, table: ScoredFrame) -> Column:
    return F.expr(condition.sql(Spelling(table.aliases.__getitem__)))


def _all_finite(names: Sequence[str], first_infinite: Column) -> Column:
    """True, or an error that names the infinite column."""
    messages = F.array(*(F.lit(tagged([infinite_values(name)])) for name in names))
    error = F.raise_error(F.element_at(messages, first_infinite)).cast("boolean")
    return F.when(first_infinite > 0, error).otherwise(True)
