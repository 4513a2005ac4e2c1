"""A column of code lists, beside the columns of 0 and 1 that it stands for."""

import json
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlglot

import earl_spark
from earl_spark.data.code_lists import CodeLists
from tests.support import ONE_CANDIDATE, PARAMETRIC, coefficients, run_command, sql_recommendations, to_spark, whole

ODD = "o'brien\\${x} <b>"
CODES = ["A1", "B2", "C3", "D4", ODD]
ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": ["age", "codes"]}
QUICK = ROLES | PARAMETRIC | {"rule": ONE_CANDIDATE}


def cohort(rows=1500, seed=0):
    """B2 and the odd code decide who gains. Each code also has a column."""
    rng = np.random.default_rng(seed)
    has = rng.random((rows, len(CODES))) < [0.5, 0.4, 0.05, 0.2, 0.3]
    frame = pd.DataFrame(has.astype(int), columns=CODES)
    frame = frame.assign(id=range(rows), age=rng.normal(size=rows), a=(rng.random(rows) < 0.3 + 0.3 * has[:, 0]) * 1)
    effect = 2 * has[:, 1] - 3 * has[:, 4] - 0.5
    lists = [[code for code, is_there in zip(CODES, row, strict=True) if is_there] for row in has]
    return frame.assign(y=has[:, 0] + frame["a"] * effect + rng.normal(size=rows), codes=lists, site=frame["id"] % 2)


@cache
def trained(form):
    changes = {"by": {"by": "site"}, "usual": {"keep_usual_below": 0.32}}.get(form) or {"rule": {"form": form}}
    return earl_spark.fit(cohort(), **QUICK | changes, code_names={"b2": "Second <i>code</i>"})


def newcomers():
    lists = cohort(60, seed=1)["codes"].tolist()
    lists[:6] = [None, [], [None], [" b2 ", "B2", "b2"], ["new", ""], ["B2", None, ODD.upper()]]
    return pa.table({"age": np.linspace(-2, 2, 60), "site": np.arange(60) % 3, "codes": lists})


def test_a_code_counts_once_however_it_is_written():
    lists = CodeLists.read(pa.array([["x"], ["b", " B", None, "a"], None, [], ["", "A"]]).slice(1))
    assert lists.to_arrow().cast(pa.list_(pa.string())).to_pylist() == [["B", "A"], [], [], ["A"]]


@pytest.mark.parametrize("models", [PARAMETRIC, {}], ids=["parametric", "default"])
def test_a_short_list_gives_the_rule_of_its_indicators(models):
    settings = ROLES | models
    as_list = earl_spark.fit(cohort(), **settings)
    as_columns = earl_spark.fit(cohort(), **settings | {"covariates": ["age", *CODES]})
    assert list(whole(as_list)["coefficients"])[2:] == [f"codes={code}" for code in CODES]
    np.testing.assert_allclose(coefficients(as_list), coefficients(as_columns), atol=1e-7)
    assert whole(as_list)["ate"] == pytest.approx(whole(as_columns)["ate"])


def shuffled_and_doubled(frame):
    return frame.assign(codes=[[*codes[::-1], *(code.lower() for code in codes)] or None for codes in frame["codes"]])


def as_file(frame):
    pq.write_table(pa.Table.from_pandas(frame), "cohort.parquet", row_group_size=400)
    return "cohort.parquet"


FORMS = {
    "sets": lambda frame: frame.assign(codes=frame["codes"].map(set)),
    "arrays": lambda frame: frame.assign(codes=[np.array(codes, object) for codes in frame["codes"]]),
    "repeats and nulls": shuffled_and_doubled,
    "polars": lambda frame: pl.from_arrow(pa.Table.from_pandas(frame)),
    "parquet": as_file,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_list_is_the_same_cohort(form):
    expected = earl_spark.fit(cohort(), **QUICK)
    result = earl_spark.fit(FORMS[form](cohort()), **QUICK, engine="local")
    assert result.summary["data"] == expected.summary["data"]
    assert whole(result)["coefficients"] == pytest.approx(whole(expected)["coefficients"])


def test_whole_numbers_are_codes_and_match_their_text():
    numbered = cohort().assign(codes=lambda df: [[CODES.index(code) + 7 for code in codes] for codes in df["codes"]])
    rule = earl_spark.fit(numbered, **QUICK).rule
    as_text = numbered.assign(codes=[list(map(str, codes)) for codes in numbered["codes"]])
    assert rule.recommend(as_text)["score"].tolist() == rule.recommend(numbered)["score"].tolist()
    assert sql_recommendations(rule, pa.Table.from_pandas(numbered)) == rule.recommend(as_text)["recommended"].tolist()


def test_spark_learns_the_same_rule(spark):
    on_spark = earl_spark.fit(to_spark(spark, shuffled_and_doubled(cohort())), **QUICK)
    assert whole(on_spark)["coefficients"] == pytest.approx(whole(earl_spark.fit(cohort(), **QUICK))["coefficients"])


def test_a_score_is_the_sum_of_its_codes():
    amounts = whole(trained("linear"))["coefficients"]
    second, odd = amounts["codes=B2 (Second <i>code</i>)"], amounts[f"codes={ODD}"]
    patients = newcomers().slice(0, 6)
    expected = amounts["(intercept)"] + amounts["age"] * patients["age"].to_numpy() + [0, 0, 0, second, 0, second + odd]
    assert trained("linear").rule.recommend(patients)["score"].to_pylist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
@pytest.mark.parametrize("form", ["linear", "tree", "boosted", "by", "usual"])
def test_every_scorer_agrees(form, engine, request):
    trained(form).rule.save("rule.json")
    rule, patients = earl_spark.load_rule("rule.json"), newcomers()
    expected = trained(form).rule.recommend(patients)
    assert 0 < sum(expected["recommended"].to_pylist()) < len(patients)
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    assert sql_recommendations(rule, patients, spark) == expected["recommended"].to_pylist()
    if spark is not None:
        scores = rule.recommend(to_spark(spark, patients)).orderBy("age").toPandas()["score"]
        np.testing.assert_allclose(scores, expected["score"].to_numpy(zero_copy_only=False), atol=1e-12)


@pytest.mark.parametrize(
    ("dialect", "lookup"),
    [("postgres", "UNNEST("), ("bigquery", "UNNEST("), ("snowflake", "FILTER("), ("tsql", "OPENJSON(")],
)
def test_each_warehouse_looks_into_a_list_in_its_own_way(dialect, lookup):
    rule = trained("tree").rule
    sql = rule.to_sql(dialect)
    assert lookup in sql
    read_back = sqlglot.parse_one(f"SELECT {sql}", read=dialect).expressions[0]
    if dialect in ("postgres", "bigquery"):
        rows = duckdb.from_arrow(newcomers()).project(f"age, {read_back.sql('duckdb')}").order("age").fetchall()
        assert [row[1] for row in rows] == rule.recommend(newcomers())["recommended"].to_pylist()


def test_codes_are_readable_and_stay_text():
    assert "codes has B2 (Second <i>code</i>)" in trained("tree").rule.describe()
    report = trained("linear")._repr_html_()
    assert "Second &lt;i&gt;code" in report and "<i>" not in report and "<b>" not in report


def test_a_rare_code_is_named_nowhere():
    frame = cohort()
    frame["codes"] = [[*codes, "RARE9"] if row < 10 else codes for row, codes in enumerate(frame["codes"])]
    result = earl_spark.fit(frame, **QUICK, output="runs", code_names={"RARE9": "Rare disease"})
    assert "rare_codes" in [note.code for note in result.notes]
    for file in Path(result.summary["run_dir"]).glob("*.*"):
        assert "rare9" not in file.read_text().lower() and "Rare disease" not in file.read_text()


def test_codes_that_the_rule_has_never_seen_are_warned_of():
    with pytest.warns(earl_spark.DataWarning, match="No row has any of the rule's 5 codes"):
        trained("linear").rule.recommend(cohort(50).assign(codes=[["A.1"] for _ in range(50)]))


def test_lists_go_to_a_csv_file_as_text(capsys):
    trained("linear").rule.save("rule.json")
    pq.write_table(pa.table({"age": [0, 1], "codes": [["=1", "B2"], None]}), "new.parquet")
    assert run_command(capsys, "score", "rule.json", "new.parquet", "scores.csv", "--set", "engine=local")[0] == 0
    assert pd.read_csv("scores.csv")["codes"].fillna("").tolist() == ["'=1;B2", ""]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"by": "codes"}, "can only be in covariates"),
        ({}, {"never_treat": "codes = 'A1'"}, "can only be in covariates"),
        ({"codes": lambda df: [[0.5] for _ in df.index]}, {}, "'codes' holds objects"),
        ({"codes": lambda df: [["A1", "DRUG"][: 1 + a] for a in df["a"]]}, {}, "code 'DRUG' in column 'codes' gives"),
    ],
)
def test_refusals(change, settings, message):
    with pytest.raises(earl_spark.InputError, match=message):
        earl_spark.fit(cohort().assign(**change), **QUICK | settings)


def test_text_is_not_taken_for_a_list():
    with pytest.raises(earl_spark.InputError, match="reads column 'codes' as lists of codes"):
        trained("linear").rule.recommend(cohort(5).assign(codes="A1;B2"))


def test_a_damaged_list_in_a_rule_file_is_refused():
    trained("linear").rule.save("rule.json")
    content = json.loads(Path("rule.json").read_text())
    content["features"][1]["captions"].pop()
    Path("rule.json").write_text(json.dumps(content))
    with pytest.raises(earl_spark.InputError, match="damaged"):
        earl_spark.load_rule("rule.json")
