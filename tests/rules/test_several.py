"""Rules for several arms or stages recommend alike in NumPy, on Spark, in SQL and from their files."""

import json
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import earl_spark
from tests.rules.test_dialects import for_duckdb
from tests.several import ARMS, QUICK, THREE_QUICKLY, TWO_STAGES_QUICKLY, three_arms, two_stages
from tests.support import run_command, sql_recommendations, summary_of, to_spark

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")

EVERY_ARM = {"usual": "x1 > 4", "bold": "x2 > 0.5", "calm": "x1 > 1"}
RULES = {
    "linear": {"never_treat": EVERY_ARM, "by": "site"},
    "tree": {"treatment": "code", "arms": [10, 2, 1], "rule": QUICK | {"form": "tree"}},
    "boosted": {"never_treat": {"calm": "x1 > 1"}, "rule": QUICK | {"form": "boosted"}},
}


@cache
def trained(name):
    """The rule of the last stage."""
    if name == "stage 2":
        return earl_spark.fit(two_stages(1500), **TWO_STAGES_QUICKLY).rule.at_stage(2)
    cohort = three_arms(1500).assign(code=lambda frame: frame["a"].map(dict(zip(ARMS, [10, 2, 1], strict=True))))
    return earl_spark.fit(cohort, **THREE_QUICKLY | RULES[name]).rule


def newcomers():
    """The first has no arm left, the second an unknown contraindication, and the third an unknown `when`."""
    frame = two_stages(300, seed=1).assign(x3=np.linspace(-2, 2, 300))
    frame.loc[0, ["x1", "x2"]] = 5
    frame.loc[1, ["x1", "x2"]] = [0, np.nan]
    frame.loc[2, "z"] = np.nan
    return frame


def listed(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("name", [*RULES, "stage 2"])
@pytest.mark.parametrize("dialect", ["ansi", "snowflake", "bigquery", "postgres", "tsql"])
def test_sql_recommends_alike(name, dialect):
    rule, patients = trained(name), pa.Table.from_pandas(newcomers())
    sql = rule.to_sql(dialect) if dialect == "ansi" else for_duckdb(rule.to_sql(dialect), dialect)
    expected = listed(rule.recommend(newcomers())["recommended"])
    assert set(expected) >= set(rule.arms)
    assert [row[0] for row in duckdb.from_arrow(patients).order("id").project(sql).fetchall()] == expected


@pytest.mark.parametrize(
    "name", ["linear", "stage 2", *(pytest.param(form, marks=pytest.mark.slow) for form in ("tree", "boosted"))]
)
def test_spark_recommends_alike(spark, name):
    rule, patients = trained(name), newcomers()
    expected, scored = rule.recommend(patients), rule.recommend(to_spark(spark, patients)).toPandas().sort_values("id")
    np.testing.assert_allclose(scored["score"], expected["score"], atol=1e-12)
    for column in {"recommended", "reason", "fallback"} & set(expected):
        assert listed(scored[column]) == listed(expected[column])
    assert sql_recommendations(rule, pa.Table.from_pandas(patients), spark) == listed(expected["recommended"])


def test_a_row_with_no_arm_left_gets_none_and_a_warning():
    with pytest.warns(earl_spark.DataWarning) as caught:
        scored = trained("linear").recommend(newcomers())
    assert {"no_arm_left", "unknown_eligibility"} <= {warning.message.problem.code for warning in caught}
    assert scored["reason"][:2].tolist() == ["no_arm_left", "never_treat_unknown"]
    assert pd.isna(scored["recommended"][0]) and scored["recommended"][1] != "bold"


@pytest.mark.filterwarnings("error::earl_spark.DataWarning")
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_those_who_do_not_face_a_stage_get_nothing_and_cause_no_warning(convert):
    patients = newcomers().drop(index=1).dropna(subset="z")
    scored = trained("stage 2").recommend(convert(patients))
    scored = scored if isinstance(scored, pd.DataFrame) else scored.to_pandas()
    does_not_face = (~(patients["z"] > -1)).tolist()
    assert scored["recommended"].isna().tolist() == (scored["reason"] == "no_decision").tolist() == does_not_face


def test_a_late_feed_is_not_taken_for_patients_who_need_nothing():
    with pytest.warns(earl_spark.DataWarning, match="when is unknown in 300 rows"):
        scored = trained("stage 2").recommend(newcomers().assign(z=np.nan))
    assert set(scored["reason"]) == {"no_decision_unknown"} and scored["recommended"].isna().all()


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_read_back_as_it_was(name):
    trained(name).save("rule.json")
    assert earl_spark.load_rule("rule.json") == trained(name)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content["groups"][0]["by_arm"].pop(),
        lambda content: content["arms"].append("bold"),
        lambda content: content.update(treated="bold"),
        lambda content: content["conditions"].update({"7": "x1 > 0"}),
        lambda content: content["conditions"].update({"must_treat": "x1 > 0"}),
    ],
)
def test_a_damaged_rule_is_refused(damage):
    trained("linear").save("rule.json")
    content = json.loads(Path("rule.json").read_text())
    damage(content)
    Path("rule.json").write_text(json.dumps(content))
    with pytest.raises(earl_spark.InputError, match="damaged"):
        earl_spark.load_rule("rule.json")


@pytest.mark.slow_on_spark
def test_the_command_scores_the_stage_that_is_asked_for(capsys, engine):
    rule = earl_spark.fit(two_stages(1500), **TWO_STAGES_QUICKLY).rule
    rule.save("rule.json")
    newcomers().drop(index=1).to_parquet("new.parquet")
    scored = summary_of(capsys, "score", "rule.json", "new.parquet", "out", "--stage", 2, "--set", f"engine={engine}")
    assert (scored["n"], len(scored["warnings"])) == (299, 1)
    assert f"when is unknown in {newcomers().drop(index=1)['z'].isna().sum()} rows" in str(scored["warnings"])
    expected = rule.recommend(newcomers().drop(index=1), stage=2)["recommended"]
    assert listed(pd.read_parquet("out").sort_values("id")["recommended"]) == listed(expected)
    status, _, message = run_command(capsys, "score", "rule.json", "new.parquet", "other", "--stage", 3)
    assert status == 2 and "stages 1 to 2" in message
    assert rule.columns == ["x1", "x2"]
