"""NumPy, Spark's own columns, the pandas UDF and SQL all give a function's score."""

from functools import cache

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import earl_spark
from earl_spark.core.design import Design
from earl_spark.data.features import Number
from earl_spark.data.sql import Spelling
from earl_spark.rules.expression import Linear, Operator, Term, apply
from earl_spark.rules.sql import _Writer
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, PARAMETRIC, as_pandas, to_spark

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
FEATURES = (Number("a", 0.0, False), Number("b", 0.0, False))
A, B = Term(1), Term(2)
# Each needs brackets in SQL where a flat reading would go wrong.
EXPRESSIONS = [
    (apply(Operator.QUOTIENT, A, apply(Operator.PRODUCT, B, 3)), lambda a, b: a / (b * 3)),
    (apply(Operator.DIFFERENCE, A, apply(Operator.DIFFERENCE, B, -1)), lambda a, b: a - (b + 1)),
    (
        apply(Operator.PRODUCT, Linear((1.0, 2.0, -1.0)), apply(Operator.SUM, A, B)),
        lambda a, b: (1 + 2 * a - b) * (a + b),
    ),
    (apply(Operator.EXP, apply(Operator.SQUARE, apply(Operator.SUM, A, 1))), lambda a, b: np.exp((a + 1) ** 2)),
    (apply(Operator.IF_AT_MOST, A, 0.5, B, apply(Operator.SUM, A, B)), lambda a, b: np.where(a <= 0.5, b, a + b)),
]
POINTS = pa.table({"a": [-1.0, 0.5, 2.0], "b": [3.0, -2.0, 0.25]})


@pytest.mark.parametrize(("expression", "formula"), EXPRESSIONS)
def test_an_expression_in_sql(expression, formula):
    sql = _Writer(Spelling(str), {}, FEATURES).score(expression)
    values = [row[0] for row in duckdb.from_arrow(POINTS).project(sql).fetchall()]
    np.testing.assert_allclose(values, formula(*np.array(POINTS.columns)))


def test_expressions_as_spark_columns(spark):
    from earl_spark.rules.spark_expression import ColumnWriter

    frame = to_spark(spark, POINTS)
    values = {feature: frame[feature.name] for feature in FEATURES}
    rows = frame.select([ColumnWriter(FEATURES, values).write(expression) for expression, _ in EXPRESSIONS]).collect()
    np.testing.assert_allclose(np.transpose(rows), [formula(*np.array(POINTS.columns)) for _, formula in EXPRESSIONS])


@cache
def polynomial_rule():
    rule = {"kernel": "polynomial", "kernel_parameters": [2], "lambdas": [0.01], "shifts": [0.5], "cv_folds": 2}
    return earl_spark.fit(
        claims_cohort(1500), **CLAIMS, **PARAMETRIC, rule_covariates=["ldl", "sex"], by="region", rule=rule
    ).rule


@pytest.mark.parametrize(("most_nodes", "uses_python"), [(1000, False), (0, True)])
def test_spark_gives_the_same_scores_with_and_without_python(spark, monkeypatch, capsys, most_nodes, uses_python):
    monkeypatch.setattr("earl_spark.rules.spark_scoring._MAX_NATIVE_NODES", most_nodes)
    new = claims_cohort(100, 1).reset_index()
    new.loc[:3, ["sex", "region"]] = "unseen"
    scored = polynomial_rule().recommend(to_spark(spark, new))
    scored.explain()
    assert ("EvalPython" in capsys.readouterr().out) == uses_python
    expected = polynomial_rule().recommend(new)
    np.testing.assert_allclose(as_pandas(scored).sort_values("index")["score"], expected["score"], atol=1e-10)


def test_sparse_terms_and_short_strides_give_the_same_scores(monkeypatch):
    new = claims_cohort(300, 1)
    expected = polynomial_rule().recommend(new)["score"]
    monkeypatch.setattr("earl_spark.rules.scoring._DENSE_TERMS", 0)
    monkeypatch.setattr("earl_spark.rules.scoring._STRIDE", 37)
    np.testing.assert_allclose(polynomial_rule().recommend(new)["score"], expected, atol=1e-12)


def test_a_function_is_equal_to_its_copy_from_json():
    function = polynomial_rule().functions[()]
    copy = type(function).from_json(function.to_json(), width=4)
    x = Design(np.column_stack([np.ones(5), np.random.default_rng(0).normal(size=(5, 3))]))
    assert copy == function != function.rescaled(slope=2.0, offset=1.0)
    np.testing.assert_allclose(copy.rescaled(slope=2.0, offset=1.0).scores(x), 2 * function.scores(x) + 1)


def test_an_error_inside_a_task_keeps_its_code_and_column(spark):
    new = claims_cohort(50, 1).assign(ldl=np.inf)
    with pytest.raises(earl_spark.InputError) as refusal:
        earl_spark.evaluate(to_spark(spark, new), rule=polynomial_rule(), **CLAIMS)
    assert [(problem.code, problem.column) for problem in refusal.value.details] == [("infinite_values", "ldl")]
