"""`source: {sql: ...}` without Spark."""

from datetime import date
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.config.locations import Source
from earl_spark.data.filters import passes_filter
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


EXPRESSIONS = """
    abs(x); x > 0 AND n > 0; x > 0 OR n > 0; avg(x) OVER (); CASE WHEN x > 0 THEN 1 END; cast(x AS int)
    cast(n / 7 AS bigint); cast(cast(x AS decimal(5, 1)) AS int); cast(x > 0 AS int); cast(x AS decimal)
    try_cast(s AS int); cast(n AS string); cast(9007199254740993 + n AS bigint) - 9007199254740993; ceil(x); floor(x)
    coalesce(x, 0); nvl(s, 'a'); concat(s, 'a'); s || 'a'; concat_ws('-', s, 'a'); contains(s, '.'); count(x) OVER ()
    count_if(x > 0) OVER (); year(current_date()) > 2000; date_add(d, 30); date_sub(d, 30)
    datediff(d, DATE '2020-01-01'); d + INTERVAL 1 MONTH > DATE '2020-03-01'; day(d); dayofmonth(d); dayofyear(d)
    month(d); quarter(d); year(d); extract(year FROM d); to_date('2020-03-01') > d; dense_rank() OVER (ORDER BY x)
    rank() OVER (ORDER BY x DESC); row_number() OVER (ORDER BY id); lag(x) OVER (ORDER BY id)
    lead(x) OVER (ORDER BY id); startswith(s, '1'); endswith(s, '7'); exp(x); ln(abs(x)); log(abs(x)); log10(abs(x))
    pow(x, 2); sqrt(abs(x)); sign(x); round(x); round(x, 1); greatest(x, n); least(x, n); if(x > 0, 1, 0)
    nullif(n, 12); left(s, 2); right(s, 2); length(s); lower(s); upper(s); trim(s); lpad(s, 5, '0')
    replace(s, '.', ''); substring(s, 2, 2); substring(s, -2); s RLIKE '[a-z]'; s LIKE '1%'; max(x) OVER ()
    min(x) OVER (); sum(x) OVER (); stddev(x) OVER (); stddev_samp(x) OVER (); variance(x) OVER (); n % 5; n DIV 5
    EXISTS (SELECT 1); add_months(d, 1); dayofweek(d); coalesce(isnan(x), false); median(x) OVER ()
    timestampdiff(YEAR, DATE '1960-12-31', d); date_format(d, 'yyyy-MM')
"""


def test_every_function_that_is_taken_gives_what_spark_does(spark):
    columns = {
        "id": [1, 2, 3, 4],
        "x": [2.7, -2.5, 0.25, None],
        "n": [12, -12, 69, None],
        "s": ["1.7", "12", " Ab ", None],
    }
    dates = [date(2020, 1, 31), date(2024, 2, 29), date(1999, 12, 31), None]
    pq.write_table(pa.table(columns | {"d": dates}), "values.parquet")
    expressions = [each.strip() for line in EXPRESSIONS.strip().splitlines() for each in line.split(";")]
    selected = ", ".join(f"{expression} AS c{index}" for index, expression in enumerate(expressions))
    query = f"SELECT {selected} FROM parquet.`{Path('values.parquet').absolute()}` ORDER BY id"

    def comparable(value):
        if isinstance(value, date):
            return str(value).removesuffix(" 00:00:00")
        return value if value is None or isinstance(value, str) else round(float(value), 9)

    def by_expression(rows):
        return {each: [comparable(row[f"c{index}"]) for row in rows] for index, each in enumerate(expressions)}

    assert by_expression(run_query(query).to_pylist()) == by_expression(spark.sql(query).collect())


def test_a_filter_cuts_a_fraction_off_as_spark_does():
    ages = {"age": pa.array([64.2, 64.9, 65.0])}
    assert passes_filter("cast(age AS int) >= 65", ages, 3).to_pylist() == [False, False, True]
    with pytest.raises(InputError, match="WEEKDAY, which may give other values"):
        passes_filter("weekday(age) = 6", ages, 3)


@pytest.mark.parametrize("late", ["seen > DATE '2020-01-31'", "seen - INTERVAL 30 DAYS > to_date('2020-01-01')"])
def test_a_files_dates_meet_other_dates(late):
    assert run_query(f"SELECT cost FROM 'visits.csv' WHERE {late}").to_pydict() == {"cost": [4]}
    assert passes_filter(late, {"seen": pa.array(VISITS["seen"])}, 3).to_pylist() == [False, True, False]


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
        ("SELECT * FROM 'visits.csv' TABLESAMPLE (50 PERCENT)", "TABLESAMPLE, which may give other values"),
        ("SELECT datediff(year, seen, seen) FROM 'visits.csv'", "DATEDIFF, which may"),
        ("SELECT * FROM 'visits.csv' WHERE rand(1) < 0.5", "RAND, which may"),
        ("SELECT soundex(seen) FROM 'visits.csv'", "SOUNDEX, which may"),
        ("DROP TABLE visits", "not one SELECT"),
        ("SELECT 1; SELECT 2", "not one SELECT"),
    ],
)
def test_a_bad_query_is_refused_without_a_cell(query, message):
    with pytest.raises(InputError, match=message) as caught:
        earl_spark.fit(source={"sql": query}, engine="local", **SCENARIO)
    assert "2020" not in str(caught.value)
    assert caught.value.__context__ is None or caught.value.__suppress_context__
