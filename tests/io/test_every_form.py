"""A seeded property test: one cohort, through every format and kind of frame, gives one rule and the same scores."""

import bz2
import gzip
import lzma
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import orc

import earl_spark
from tests.io.r_writer import write_rda, write_rds
from tests.support import ONE_CANDIDATE, PARAMETRIC, coefficients, summary_of, to_spark, whole

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
ROWS = 300
PLANS = ["HMO", "PPO, gold", "Santé", "it's"]
SETTINGS = PARAMETRIC | {
    "id": "id",
    "treatment": "drug",
    "treated": "new",
    "time": {"start": "first", "end": "last"},
    "event": "status",
    "competing_labels": [],
    "event_label": "bleed",
    "horizon": 200,
    "better": "higher",
    "covariates": ["x_*", "plan", "site"],
    "categorical": ["site"],
    "missing_values": [-99],
    "filter": "first >= DATE '2020-02-01' AND plan <> 'HMO'",
    "rule": ONE_CANDIDATE,
}


@cache
def cohort(seed):
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return np.where(rng.random(ROWS) < rng.choice([0.05, 0.2]), rng.choice([np.nan, -99]), values)

    age, is_new = rng.integers(30, 90, ROWS), rng.random(ROWS) < 0.5
    days = np.ceil(rng.exponential(np.where(is_new == (age > 60), 300, 100)))
    first = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, ROWS), "D")
    columns = {
        "id": rng.permutation(ROWS) + 10**9,
        "drug": np.where(is_new, "new", "old"),
        "first": first.date,
        "last": (first + pd.to_timedelta(days, "D")).date,
        "status": rng.choice(["bleed", "moved", "died"], ROWS, p=[0.7, 0.2, 0.1]),
        "x_age": age,
        "x_cost": with_gaps(rng.lognormal(7, 1.5, ROWS).round(2)),
        "x_ldl": with_gaps(rng.normal(0, 10.0 ** rng.integers(-3, 3), ROWS).round(6)),
        "x_flag": 1 * (rng.random(ROWS) < 0.3),
        "plan": rng.choice(PLANS, ROWS),
        "site": rng.choice([0, 7, 110], ROWS),
    }
    return pd.DataFrame(columns).astype(dict.fromkeys(("drug", "status", "plan"), object))


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def with_value_labels(write):
    def write_coded(frame, path):
        factorized = {name: pd.factorize(frame[name]) for name in ("drug", "status", "plan")}
        codes = {name: positions + 1 for name, (positions, _) in factorized.items()}
        labels = {name: dict(enumerate(values, 1)) for name, (_, values) in factorized.items()}
        write(frame.assign(**codes), path, variable_value_labels=labels | {"x_age": {89: "89 or older"}})

    return write_coded


def with_text_dates(frame):
    return frame.assign(first=frame["first"].map(str), last=frame["last"].map(str))


def packed(compress):
    return lambda frame, path: Path(path).write_bytes(compress(frame.to_csv(index=False).encode()))


def zipped_with_a_codebook(frame, path):
    pyreadstat.write_sav(frame, "inner.sav")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("study/codebook.csv", "id,meaning\n1,a\n")
        archive.writestr("study/protocol.pdf", "%PDF-1.4")
        archive.writestr("__MACOSX/study/._cohort.sav", "")
        archive.write("inner.sav", "study/cohort.sav")


WRITERS = {
    "c.csv": lambda frame, path: frame.to_csv(path, index=False, na_rep="?"),
    "c.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "c.csv.gz": packed(gzip.compress),
    "c.csv.bz2": packed(bz2.compress),
    "c.csv.xz": packed(lzma.compress),
    "c.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "study.zip": zipped_with_a_codebook,
    "c.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "c.parquet": lambda frame, path: frame.to_parquet(path),
    "c.orc": lambda frame, path: orc.write_table(as_arrow(frame), path),
    "c.feather": lambda frame, path: frame.to_feather(path),
    "c.jsonl": lambda frame, path: with_text_dates(frame).to_json(path, orient="records", lines=True),
    "c.dta": pyreadstat.write_dta,
    "labelled.dta": with_value_labels(pyreadstat.write_dta),
    "c.sav": pyreadstat.write_sav,
    "labelled.sav": with_value_labels(pyreadstat.write_sav),
    "c.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "misnamed.csv": pyreadstat.write_sav,
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    "c.rds": write_rds,
    "c.rda": write_rda,
}
FRAMES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda frame: frame.astype(object).assign(
        x_cost=[Decimal(str(cost)) if row % 2 else cost for row, cost in enumerate(frame["x_cost"])],
        x_flag=[flag == 1 or 0 for flag in frame["x_flag"]],
    ),
    "categoricals": lambda frame: frame.astype(dict.fromkeys(["drug", "status", "plan", "site", "first"], "category")),
    "sparse": lambda frame: frame.astype({"x_flag": pd.SparseDtype(int, 0), "x_ldl": pd.SparseDtype(float)}),
    "bytes": lambda frame: frame.assign(plan=frame["plan"].str.encode("utf-8")),
    "indexed and shuffled": lambda frame: frame.set_index("id").sample(frac=1, random_state=0),
    "pyarrow": as_arrow,
    "record batch": lambda frame: as_arrow(frame).to_batches()[0],
    "polars": lambda frame: pl.from_arrow(as_arrow(frame)),
    "polars, lazy": lambda frame: pl.from_arrow(as_arrow(frame)).lazy().cast({"plan": pl.Enum(PLANS)}),
}


@cache
def reference(seed):
    """With nothing left for the settings to do: the rows chosen, the markers out, and the time and event as numbers."""
    frame = cohort(seed).replace(-99, np.nan)
    frame["days"] = [(last - first).days for first, last in zip(frame["first"], frame["last"], strict=True)]
    frame["status"] = frame["status"] == "bleed"
    kept = frame[(frame["first"].map(str) >= "2020-02-01") & (frame["plan"] != "HMO")]
    plain = {"time": "days", "event_label": None, "missing_values": [], "filter": None}
    covariates = ["x_age", "x_cost", "x_ldl", "x_flag", "plan", "site"]
    result = earl_spark.fit(kept, **SETTINGS | plain | {"covariates": covariates})
    return result, result.rule.recommend(frame).set_index("id")["score"]


def assert_same_rule(result, seed):
    expected, _ = reference(seed)
    assert whole(result)["n"] == whole(expected)["n"]
    assert list(whole(result)["coefficients"]) == list(whole(expected)["coefficients"])
    np.testing.assert_allclose(coefficients(result), coefficients(expected), rtol=1e-6)


def assert_same_scores(scored, seed):
    _, expected = reference(seed)
    np.testing.assert_allclose(scored["score"].astype(float), expected[scored["id"].astype(int)], rtol=1e-6, atol=1e-9)


SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))]


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", WRITERS)
def test_every_format(name, seed, capsys):
    WRITERS[name](cohort(seed).copy(), name)
    result = earl_spark.fit(name, **SETTINGS, engine="local")
    assert_same_rule(result, seed)
    result.rule.save("rule.json")
    summary_of(capsys, "score", "rule.json", name, "scores", "--set", "engine=local")
    assert_same_scores(pd.read_parquet("scores"), seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", FRAMES)
def test_every_frame(name, seed):
    frame = FRAMES[name](cohort(seed))
    result = earl_spark.fit(frame, **SETTINGS)
    assert_same_rule(result, seed)
    scored = result.rule.recommend(frame)
    assert type(scored) is type(frame)
    scored = scored.collect() if isinstance(scored, pl.LazyFrame) else scored
    scored = scored.reset_index() if isinstance(scored, pd.DataFrame) else scored.select(["id", "score"]).to_pandas()
    assert_same_scores(scored, seed)


def test_a_query():
    cohort(0)[["id", "drug", "plan", "site"]].to_csv("members.csv", index=False)
    cohort(0).drop(columns=["drug", "plan", "site"]).to_parquet("visits.parquet")
    query = "SELECT * FROM 'members.csv' m JOIN parquet.`visits.parquet` v USING (id)"
    assert_same_rule(earl_spark.fit(source={"sql": query}, **SETTINGS), 0)


@pytest.mark.everyday
@pytest.mark.parametrize("form", ["frame", *(pytest.param(form, marks=pytest.mark.slow) for form in ("parts", "sav"))])
def test_spark(form, spark):
    frame = data = to_spark(spark, cohort(0))
    if form == "parts":
        Path(data := "parts").mkdir()
        WRITERS["c.csv"](cohort(0), "parts/0.csv")
    elif form == "sav":
        WRITERS["labelled.sav"](cohort(0), data := "c.sav")
    result = earl_spark.fit(data, **SETTINGS, engine="spark")
    assert_same_rule(result, 0)
    assert_same_scores(result.rule.recommend(frame).select("id", "score").toPandas(), 0)


def test_pandas_on_spark(spark):
    """PySpark 4.3 cannot import it beside pandas 3.1, so `make test-oldest` is where this runs."""
    ps = pytest.importorskip("pyspark.pandas", exc_type=ImportError)
    given = cohort(0).astype({"drug": "category", "plan": "category", "site": "category"}).set_index("id")
    frame = ps.from_pandas(given)
    result = earl_spark.fit(frame, **SETTINGS | {"categorical": []})
    assert_same_rule(result, 0)
    scored = result.rule.recommend(frame)
    assert isinstance(scored, ps.DataFrame)
    collected = scored.to_pandas().loc[given.index]
    pd.testing.assert_frame_equal(collected[given.columns], given)
    assert_same_scores(collected.reset_index(), 0)
