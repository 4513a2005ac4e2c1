"""What `missing_values` names is missing in training, and stays so wherever the rule is used."""

from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import earl_spark
from earl_spark import InputError
from tests.support import (
    ONE_CANDIDATE,
    PARAMETRIC,
    SCENARIO,
    coefficients,
    sql_recommendations,
    stepped,
    summary_of,
    to_spark,
    whole,
)

CLEAN = stepped(600, 0).assign(plan=lambda df: df["plan"].mask(df["id"] % 9 == 0), id=lambda df: df["id"] - 200)
# As pandas reads a file that has both kinds of marker.
MARKED = CLEAN.assign(
    ldl=CLEAN["ldl"].map(str).mask(CLEAN["ldl"].isna(), pd.Series(np.where(CLEAN["id"] % 2, "?", "-99.00"))),
    plan=CLEAN["plan"].fillna(" Unknown"),
)
SETTINGS = SCENARIO | PARAMETRIC | {"covariates": ["age", "ldl", "plan"], "rule": ONE_CANDIDATE}
SETTINGS |= {"never_treat": "ldl > 190"}
MARKERS = ["?", -99, "unknown"]


@cache
def clean():
    return earl_spark.fit(CLEAN, **SETTINGS)


@cache
def marked_rule():
    return earl_spark.fit(MARKED, **SETTINGS, missing_values=MARKERS).rule


@pytest.mark.parametrize("markers", [MARKERS, {"LDL": ["?", "-99"], "p*": "unknown"}], ids=["list", "by column"])
def test_markers_are_missing_in_training(markers):
    MARKED.to_csv("c.csv", index=False)
    MARKED.to_parquet("c.parquet")
    objects = MARKED.assign(ldl=[cell if cell == "?" else float(cell) for cell in MARKED["ldl"]])
    for data in (MARKED, objects, "c.csv", "c.parquet"):
        result = earl_spark.fit(data, **SETTINGS, missing_values=markers, engine="local")
        np.testing.assert_allclose(coefficients(result), coefficients(clean()), atol=1e-9)


def test_a_filter_sees_them_as_null():
    settings = SETTINGS | {"covariates": ["age"], "never_treat": None, "filter": "plan IS NOT NULL AND ldl < 150"}
    result = earl_spark.fit(MARKED, **settings, missing_values=MARKERS)
    assert whole(result)["n"] == (CLEAN["plan"].notna() & (CLEAN["ldl"] < 150)).sum()


def test_a_saved_rule_keeps_them():
    marked_rule().save("rule.json")
    rule = earl_spark.load_rule("rule.json")
    expected = clean().rule.recommend(CLEAN)
    assert rule == marked_rule()
    for frame in (MARKED, CLEAN, CLEAN.fillna({"ldl": -99})):
        np.testing.assert_allclose(rule.recommend(frame)["score"], expected["score"], rtol=1e-6)
        table = pa.Table.from_pandas(frame)
        assert sql_recommendations(rule, table) == expected["recommended"].tolist()
        for dialect in ("postgres", "bigquery", "tsql"):
            (query,) = sqlglot.transpile(f"SELECT {rule.to_sql(dialect)} FROM t", read=dialect, write="duckdb")
            with duckdb.connect() as connection:
                connection.register("t", table)
                assert [row[0] for row in connection.sql(query).fetchall()] == expected["recommended"].tolist()


def test_an_existing_rule_brings_its_own():
    settings = SCENARIO | PARAMETRIC | {"covariates": ["age"]}
    of_marked = earl_spark.evaluate(MARKED, rule=marked_rule(), **settings)
    of_clean = earl_spark.evaluate(CLEAN, rule=clean().rule, **settings)
    assert whole(of_marked)["value"]["rule"] == pytest.approx(whole(of_clean)["value"]["rule"])


def test_spark_reads_them_alike(spark):
    frame = to_spark(spark, MARKED)
    result = earl_spark.fit(frame, **SETTINGS, missing_values=MARKERS)
    np.testing.assert_allclose(coefficients(result), coefficients(clean()), atol=1e-9)
    scored = result.rule.recommend(frame).toPandas().sort_values("id")
    expected = clean().rule.recommend(CLEAN)
    np.testing.assert_allclose(scored["score"], expected["score"], rtol=1e-6)
    assert scored["ldl"].tolist() == MARKED["ldl"].tolist()
    assert sql_recommendations(result.rule, pa.Table.from_pandas(MARKED), spark) == expected["recommended"].tolist()


def test_a_lone_question_mark_in_a_file_is_missing():
    CLEAN.to_csv("c.csv", index=False, na_rep="?")
    result = earl_spark.fit("c.csv", **SETTINGS, engine="local")
    np.testing.assert_allclose(coefficients(result), coefficients(clean()), atol=1e-9)


@pytest.mark.parametrize("label", ["?", "NA"])
def test_a_label_that_the_rule_knows_stays_a_label_in_a_file(label, capsys):
    frame = CLEAN.replace({"plan": {"PPO": label}})
    rule = earl_spark.fit(frame, **SETTINGS).rule
    rule.save("rule.json")
    frame.to_csv("c.csv", index=False)
    summary_of(capsys, "score", "rule.json", "c.csv", "scores", "--set", "engine=local")
    np.testing.assert_allclose(pd.read_parquet(Path("scores"))["score"], rule.recommend(frame)["score"])


def test_a_pattern_reaches_the_outcome():
    with pytest.raises(InputError, match="outcome 'y' is missing in 1 rows"):
        earl_spark.fit(CLEAN.assign(y=CLEAN["y"].mask(CLEAN["id"] == 0, -99)), **SETTINGS, missing_values={"*": -99})


def test_a_column_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="no column 'lld', which missing_values names"):
        earl_spark.fit(CLEAN, **SETTINGS, missing_values={"lld": [-99]})
