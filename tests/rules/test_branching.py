"""Rules that ask questions give one answer everywhere: in Python, on Spark, in SQL and from JSON."""

import json
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import earl_spark
from earl_spark.core.policy.branching.questions import Question
from earl_spark.data.features import Category, Number
from earl_spark.rules.words import Vocabulary
from tests.branching import BRANCHING, at_the_limits, branching_rule
from tests.rules.test_dialects import for_duckdb
from tests.support import STEPPED, as_pandas, sql_recommendations, stepped, to_spark, whole

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")


def follow(node, patient):
    """As a person would read the summary's tree."""
    while "question" in node:
        value = patient[node["covariate"]]
        if pd.isna(value):
            is_yes = node["if_missing"]
        elif "labels" in node:
            is_yes = value in node["labels"]
        else:
            is_yes = "above" in node and value > node["above"]
        node = node["yes" if is_yes else "no"]
    return node


def test_the_tree_in_the_summary_is_the_rule():
    result = earl_spark.fit(stepped(3000, 0), **STEPPED, rule={"form": "tree", "max_depth": 3})
    new = at_the_limits(result.rule).query("plan in ['EPO', 'HMO', 'PPO']")
    scored = result.rule.recommend(new)
    reached = pd.DataFrame([follow(whole(result)["tree"], patient) for _, patient in new.iterrows()])
    assert reached["score"].tolist() == scored["score"].tolist()
    assert reached["treat"].tolist() == (scored["recommended"] == 1).tolist()


def test_one_rule_holds_several_forms():
    forms = {key: function.form for key, function in branching_rule("a form for each site").functions.items()}
    assert (forms["east",], forms["north",]) == ("tree", "linear")


@pytest.mark.parametrize("name", BRANCHING)
def test_it_is_equal_to_its_saved_copy(name):
    rule = branching_rule(name)
    rule.save("rule.json")
    copy = earl_spark.load_rule("rule.json")
    assert copy == rule
    assert copy.describe() == rule.describe()


@pytest.mark.parametrize("dialect", ["ansi", "snowflake", "bigquery", "postgres", "tsql"])
@pytest.mark.parametrize("name", BRANCHING)
def test_sql_agrees_at_the_limits(name, dialect):
    rule = branching_rule(name)
    new = at_the_limits(rule)
    sql = rule.to_sql(dialect) if dialect == "ansi" else for_duckdb(rule.to_sql(dialect), dialect)
    rows = duckdb.from_arrow(pa.Table.from_pandas(new)).order("id").project(sql).fetchall()
    assert [row[0] for row in rows] == rule.recommend(new)["recommended"].tolist()
    assert 0.1 < np.mean(rows) < 0.9


@pytest.mark.parametrize("name", BRANCHING)
def test_spark_agrees_at_the_limits(spark, name):
    rule = branching_rule(name)
    new = at_the_limits(rule)
    expected = rule.recommend(new)
    scored = as_pandas(rule.recommend(to_spark(spark, new))).sort_values("id")
    np.testing.assert_allclose(scored["score"], expected["score"], atol=1e-12)
    assert scored["recommended"].tolist() == expected["recommended"].tolist()
    assert sql_recommendations(rule, pa.Table.from_pandas(new), spark) == expected["recommended"].tolist()


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("tree", lambda function: function["tree"]["question"].update(terms=[99])),
        ("tree", lambda function: function["tree"].pop("yes")),
        ("boosted", lambda function: function["branches"][1].update(answers=[[9999, True]])),
        ("boosted", lambda function: function["questions"][0].update(top=-1e9)),
        ("risk", lambda function: function.update(link="probit")),
    ],
)
def test_a_damaged_file_is_refused(name, damage):
    branching_rule(name).save("rule.json")
    content = json.loads(Path("rule.json").read_text())
    damage(content["groups"][0])
    Path("rule.json").write_text(json.dumps(content))
    with pytest.raises(earl_spark.InputError, match="damaged"):
        earl_spark.load_rule("rule.json")


OVER_65, OVER_50 = Question((1,), 65, missing_term=2), Question((1,), 50, missing_term=2, if_missing=True)
IS_MISSING, IS_B_OR_C, IS_C = Question((2,), 0.5), Question((3, 4), 0.5), Question((4,), 0.5)


@pytest.mark.parametrize(
    ("answers", "words"),
    [
        ({OVER_65: False, IS_C: False, OVER_50: True}, "where 50 < age ≤ 65 (or missing) and plan is not C"),
        ({OVER_65: False, OVER_50: False}, "where age ≤ 50"),
        ({IS_MISSING: False, OVER_50: True}, "where age > 50"),
        ({IS_MISSING: False}, "where age is known"),
        ({OVER_50: True, IS_MISSING: True}, "where age is missing"),
        ({IS_B_OR_C: True, IS_C: False}, "where plan is B"),
        ({IS_C: False, IS_B_OR_C: False}, "where plan is none of C, B"),
        ({Question((1,), 30, top=90): False, IS_C: True}, "where plan is C, gradually as age goes from 90 to 30"),
    ],
)
def test_answers_about_one_covariate_are_said_once(answers, words):
    features = Number("age", 60.0, True), Category("plan", ("A", "B", "C"), False)
    assert Vocabulary(features, ("old", "new")).branch(tuple(answers.items())) == words


def test_a_label_that_would_read_as_two_is_quoted():
    features = Number("age", 60.0, True), Category("plan", ("A", "B, D", "C"), False)
    assert Vocabulary(features, ("old", "new")).branch(((IS_B_OR_C, True),)) == 'where plan is one of "B, D", C'
