"""Every pandas dtype has a reading, and other libraries' tables go in and come out as their own kind."""

import copy
import pickle
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import Path
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.data.columns import as_labels, as_numbers, kind_of
from earl_spark.data.request import Request
from earl_spark.io.frames import held_frame
from earl_spark.study.scenarios import scenario
from tests.support import ONE_CANDIDATE, PARAMETRIC, SCENARIO, coefficients, summary_of, to_spark, whole

Plan = Enum("Plan", {"HMO": "hmo"})
COHORT = scenario(2, 400, 0)
SETTINGS = SCENARIO | PARAMETRIC | {"covariates": ["x1", "z"], "rule": ONE_CANDIDATE}


def objects(*cells):
    return pd.Series(cells, dtype=object)


def read(values):
    frame = pl.DataFrame({"z": values}) if isinstance(values, pl.Series) else pd.DataFrame({"z": values})
    return held_frame(frame).columns({"z": 0}, Request({}))["z"]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array([1, None], "UInt8"), [1, np.nan]),
        (pd.array([1.5, None], "Float32"), [1.5, np.nan]),
        (pd.array([True, None], "boolean"), [1, np.nan]),
        (np.array([1.5, np.nan], np.float16), [1.5, np.nan]),
        (pd.array([1, None], "int64[pyarrow]"), [1, np.nan]),
        (pd.arrays.SparseArray([0, 2]), [0, 2]),
        (pd.to_timedelta(["36h", None]), [1.5, np.nan]),
        (pd.Categorical([3, None], ordered=True), [3, np.nan]),
        (objects(Decimal("0.1"), 0.0, pd.NA), [0.1, 0, np.nan]),
        (objects(True, 0, np.nan), [1, 0, np.nan]),
        (objects(1, np.float32(0.5), np.bool_(True), None), [1, 0.5, 1, np.nan]),
        (objects(Decimal("NaN"), Decimal(2)), [np.nan, 2]),
        (objects(timedelta(days=2), pd.Timedelta("12h"), pd.NaT), [2, 0.5, np.nan]),
        (objects(None, np.nan), [np.nan, np.nan]),
        (pl.Series([timedelta(hours=6), None]), [0.25, np.nan]),
        (pl.Series([Decimal("0.1"), None]), [0.1, np.nan]),
    ],
    ids=lambda value: str(getattr(value, "dtype", "")),
)
def test_read_as_numbers(values, expected):
    assert kind_of(read(values).type) in ("integer", "real", "boolean", "empty")
    np.testing.assert_array_equal(as_numbers(read(values)), expected)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array(["a", None], "string"), ["a", None]),
        (pd.cut([45, 70, np.nan], [40, 65, 90]), ["(40, 65]", "(65, 90]", None]),
        (pd.arrays.IntervalArray.from_breaks([0, 1, 2]), ["(0, 1]", "(1, 2]"]),
        (pd.PeriodIndex(["2020Q1", None], freq="Q"), ["2020Q1", None]),
        (pd.Categorical([1.0, "b"]), ["1", "b"]),
        (objects(b"ab", None), ["ab", None]),
        (objects(Plan.HMO, None), ["hmo", None]),
        (objects(UUID(int=1)), ["00000000-0000-0000-0000-000000000001"]),
        (objects(10**20, 10**20 + 1), ["100000000000000000000", "100000000000000000001"]),
        (objects(2**60 + 1, 7.0), ["1152921504606846977", "7"]),
        (objects(date(2020, 1, 1), datetime(2020, 1, 1, 6)), ["2020-01-01", "2020-01-01 06:00:00"]),
        (pl.Series(["a", None], dtype=pl.Categorical), ["a", None]),
    ],
    ids=lambda value: str(getattr(value, "dtype", "")),
)
def test_read_as_labels(values, expected):
    assert as_labels(read(values)).to_pylist() == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (lambda row: row + 1j, "complex128"),
        (lambda row: [row + 0.5], r"objects \(list\)"),
        (lambda row: time(1), "holds neither"),
        (lambda row: b"\xff", "holds neither"),
        (lambda row: object(), r"objects \(object\)"),
        (lambda row: row if row else "MARKER", r"mixes types \(int, str\)"),
    ],
)
def test_what_has_no_reading_is_refused_by_name(cell, message):
    with pytest.raises(InputError, match=f"'z' .*{message}") as caught:
        earl_spark.fit(COHORT.assign(z=[cell(row) for row in range(len(COHORT))]), **SETTINGS)
    assert "MARKER" not in str(caught.value)


def test_a_categorical_of_numbers_is_read_as_labels():
    codes = COHORT.assign(z=COHORT["id"] % 25)
    declared = earl_spark.fit(codes, **SETTINGS, categorical="z")
    for values in (codes["z"], codes["z"].astype(str)):
        result = earl_spark.fit(codes.assign(z=values.astype("category")), **SETTINGS)
        assert whole(result)["coefficients"] == pytest.approx(whole(declared)["coefficients"])
    by_dtype = earl_spark.fit(codes.astype({"z": "category"}), **SETTINGS)
    assert [warning.code for warning in by_dtype.warnings if warning not in declared.warnings] == ["read_as_labels"]
    ordered = earl_spark.fit(codes.assign(z=pd.Categorical(codes["z"], ordered=True)), **SETTINGS)
    assert list(whole(ordered)["coefficients"]) == ["(intercept)", "x1", "z"]
    as_category = codes.astype({"z": "category"})
    pd.testing.assert_series_equal(ordered.rule.recommend(as_category)["score"], ordered.rule.recommend(codes)["score"])


def test_a_categorical_outcome_keeps_its_numbers():
    cohort = COHORT.assign(z=COHORT["x2"], y=1 * (COHORT["y"] > COHORT["y"].median()))
    result = earl_spark.fit(cohort.astype({"y": "category", "a": "category"}), **SETTINGS)
    np.testing.assert_allclose(coefficients(result), coefficients(earl_spark.fit(cohort, **SETTINGS)))


def test_a_duration_is_days_wherever_it_is_scored(spark, capsys):
    days = COHORT.assign(z=COHORT["id"] % 7 / 4)
    durations = days.assign(z=pd.to_timedelta(days["z"], "D"))
    rule = earl_spark.fit(durations, **SETTINGS, never_treat="z > 1.2").rule
    expected = rule.recommend(days)["score"]
    rule.save("rule.json")
    durations.to_parquet("by-pandas.parquet")
    on_spark = to_spark(spark, days).selectExpr("id", "x1", "make_dt_interval(0, int(24 * z)) AS z")
    np.testing.assert_allclose(
        rule.recommend(on_spark).select("id", "score").toPandas().sort_values("id")["score"], expected
    )
    on_spark.write.parquet(f"file://{Path('by-spark').absolute()}")
    for source, engine in [("by-pandas.parquet", "spark"), ("by-spark", "local")]:
        summary_of(capsys, "score", "rule.json", source, engine, "--set", f"engine={engine}")
        np.testing.assert_allclose(pd.read_parquet(engine).sort_values("id")["score"], expected)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_an_input_named_score_is_kept(convert):
    cohort = COHORT.assign(z=COHORT["x2"], score=1)
    rule = earl_spark.fit(cohort, **SETTINGS, never_treat="z > 1").rule
    with pytest.warns(earl_spark.DataWarning, match="score_input"):
        scored, expected = rule.recommend(convert(cohort)), rule.recommend(cohort)
    pd.testing.assert_frame_equal(scored.to_pandas(), expected, check_dtype=False)


def test_nan_does_not_pass_a_filter():
    table = pa.Table.from_pandas(COHORT).append_column(
        "z", pa.array(COHORT["x2"].mask(COHORT["id"] % 4 == 0).to_numpy())
    )
    assert whole(earl_spark.fit(table, **SETTINGS, filter="z > 0"))["n"] == (table["z"].to_numpy() > 0).sum()


def test_another_table_is_refused_by_its_library():
    with pytest.raises(InputError, match=r"not a _?duckdb\w* DuckDBPyRelation"):
        earl_spark.fit(duckdb.sql("SELECT 1"), **SETTINGS)


def test_a_result_pickles(engine):
    result = earl_spark.fit(COHORT.assign(z=COHORT["x2"]), **SETTINGS, engine=engine)
    again = pickle.loads(pickle.dumps(result))
    assert (again.rule, again.summary, str(again)) == (result.rule, result.summary, str(result))
    assert copy.copy(result).weights is result.weights
    assert again.weights is None if engine == "spark" else again.weights.equals(result.weights)
