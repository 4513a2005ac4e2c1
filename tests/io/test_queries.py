"""`source: {sql: ...}` without Spark."""

from pathlib import Path

import pandas as pd
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.config.locations import Source
from earl_spark.engines.choice import uses_spark
from earl_spark.io.queries import run_query
from tests.support import SCENARIO

VISITS = pd.DataFrame({"id": [1, 1, 2], "cost": [3, 4, 10], "seen": ["2020-01-01", "2020-03-01", "2020-01-31"]})


@pytest.fixture(autouse=True)
def _files(_own_folder):
    VISITS.to_parquet("visits.parquet")
    VISITS.to_parquet("lake", partition_cols=["id"])
    VISITS.to_csv("visits.csv", index=False, sep=";")
    VISITS.to_stata("visits.dta", write_index=False)
    VISITS[:1].to_csv("part-0.csv", index=False)
    VISITS[1:].to_csv("part-1.csv", index=False)


QUERY = """
    WITH late AS (SELECT * FROM {table} v WHERE v.cost > 0)
    SELECT id, sum(cost) / 2 AS half, datediff(max(seen), '2020-01-01') AS days, "text" AS word
    FROM late GROUP BY id ORDER BY id
"""
EXPECTED = {"id": [1, 2], "half": [3.5, 5], "days": [60, 30], "word": ["text", "text"]}


@pytest.mark.parametrize(
    "table",
    [
        "parquet.`visits.parquet`",
        "parquet.`lake`",
        "'visits.csv'",
        "'visits.dta'",
        "'part-*.csv'",
        "read_parquet('visits.parquet')",
        "read_csv('visits.csv')",
        "read_csv_auto('visits.csv')",
    ],
)
def test_a_file_is_named_as_either_engine_would(table):
    assert run_query(QUERY.format(table=table)).to_pydict() == EXPECTED


def test_spark_gives_the_same_rows(spark):
    query = QUERY.format(table=f"parquet.`{Path('visits.parquet').absolute()}`")
    assert spark.sql(query).toPandas().to_dict("list") == run_query(query).to_pydict()


@pytest.mark.parametrize(
    ("table", "on_spark"),
    [("lake", True), ("`lake`", True), ("r.lake", True), ("parquet.`lake`", True), ("'lake'", False)],
)
def test_what_spark_can_run_stays_with_spark(table, on_spark):
    assert uses_spark(Source(sql=f"SELECT * FROM {table}"), "auto") == on_spark


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM claims.visits", "only Spark has a catalog"),
        ("SELECT * FROM 'nowhere.csv'", "nowhere.csv does not exist"),
        ("SELECT costs FROM 'visits.csv'", '"costs" not found'),
        ("SELECT seen + cost FROM 'visits.csv'", "Cannot run source.sql"),
        ("SELECT * FROM 'visits.csv' WHERE seen = 1", "ConversionException"),
        ("DROP TABLE visits", "not one SELECT"),
        ("SELECT 1; SELECT 2", "not one SELECT"),
    ],
)
def test_a_bad_query_is_refused_without_a_cell(query, message):
    with pytest.raises(InputError, match=message) as caught:
        earl_spark.fit(source={"sql": query}, engine="local", **SCENARIO)
    assert "2020" not in str(caught.value)
    assert caught.value.__context__ is None or caught.value.__suppress_context__
