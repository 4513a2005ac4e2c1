"""What Spark's own columns cannot do goes to NumPy, in pandas UDFs: a large score, and a row's reasons.

PySpark would take a UDF's type hints for a declaration of its kind, and cannot read these. So they have none.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F
from scipy import sparse as sp

from earl_spark.core.design import Array
from earl_spark.data.features import UNKNOWN_LEVEL, Category, Codes, Feature
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.explaining import explain_rows, why_columns
from earl_spark.rules.forms.base import DecisionFunction
from earl_spark.rules.scoring import ReadRows, function_scores

Values = Mapping[Feature, Column]


def score_in_udf(
    functions: Sequence[DecisionFunction], index: Column, features: Sequence[Feature], values: Values
) -> Column:
    def scores(function_index, *columns):  # type: ignore[no-untyped-def]
        return pd.Series(function_scores(functions, function_index.to_numpy(), features, _read(features, columns)))

    return F.pandas_udf(scores, "double")(*_arguments(index, features, values))  # type: ignore[call-overload]


def explain_in_udf(
    rule: RuleDefinition, values: Values, index: Column, reason: Column, scores: Sequence[Column], count: int
) -> Column:
    """A struct of the `why_columns`. Of the `scores` of several arms, those that are ruled out are null."""
    is_restricted = rule.has_several_arms and bool(rule.conditions or rule.one_sided)

    def explain(reasons, allowed, function_index, *columns):  # type: ignore[no-untyped-def]
        arrays = _read(rule.features, columns)
        by_arm = np.array(allowed.tolist(), bool).reshape(len(allowed), len(rule.arms)) if is_restricted else None
        rows = ReadRows(arrays, function_index.to_numpy(), reasons.to_numpy(), by_arm)
        return pd.DataFrame(explain_rows(rule, rows, count))

    schema = ", ".join(f"{name} {'double' if name.endswith('score') else 'string'}" for name in why_columns(count))
    allowed = F.array(*(score.isNotNull() for score in scores)) if is_restricted else F.lit(True)
    udf = F.pandas_udf(explain, schema)  # type: ignore[call-overload]
    return udf(reason, allowed, *_arguments(index, rule.features, values))


def _arguments(index: Column, features: Sequence[Feature], values: Values) -> list[Column]:
    """A null would turn a batch of whole numbers into floats."""
    columns = [
        F.coalesce(values[feature], F.lit(UNKNOWN_LEVEL)) if isinstance(feature, Category) else values[feature]
        for feature in features
    ]
    return [F.coalesce(index, F.lit(0)), *columns]


def _read(features: Sequence[Feature], columns: Sequence[pd.Series]) -> dict[Feature, Array | sp.csr_matrix]:
    return {feature: _as_values(feature, column) for feature, column in zip(features, columns, strict=True)}


def _as_values(feature: Feature, column: pd.Series) -> Array | sp.csr_matrix:
    """As `scoring.py` has them."""
    if not isinstance(feature, Codes):
        return column.to_numpy()
    lists = [np.zeros(0, int) if indices is None else indices for indices in column]
    offsets = np.cumsum([0, *map(len, lists)])
    indices = np.concatenate([np.zeros(0, int), *lists])
    return sp.csr_matrix((np.ones(len(indices)), indices, offsets), (len(lists), len(feature.codes)))
