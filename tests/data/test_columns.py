"""Seeded property tests over column names, types and nulls, and the statistical traps."""

from datetime import date
from decimal import Decimal
from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import earl_spark
from earl_spark import InputError
from earl_spark.study.scenarios import scenario
from tests.support import (
    PARAMETRIC,
    SCENARIO,
    coefficients,
    run_command,
    sql_recommendations,
    to_spark,
    whole,
    write_conf,
)

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
NAMES = ["a.b", "with space", "back`tick", 'dou"ble', "it's", "back\\slash", "âge", "score", "fold", "order", "cluster"]
NAMES += ["c0", "number:x", "65+", "current_date", "<b>", "reason", "x=y", "row_key", "end"]
LABELS = ["it's", 'say "no"', "back\\slash", "${user.name}", "été", "100%", "a;--", "</td>"]
ROWS = 400


def random_column(rng, kind, nulls, new):
    """With `new` there are labels that training never saw."""
    codes, values = rng.integers(0, 4 + new, ROWS), rng.normal(size=ROWS)
    mask = rng.random(ROWS) < nulls
    make = {
        "double": lambda: pa.array(np.where(rng.random(ROWS) < nulls, np.nan, values), mask=mask),
        "float": lambda: pa.array(values.astype(np.float32), mask=mask),
        "integer": lambda: pa.array(codes.astype(np.int16), mask=mask),
        "decimal": lambda: pa.array([Decimal(f"{value:.2f}") for value in values], pa.decimal128(9, 2), mask=mask),
        "boolean": lambda: pa.array(values > 0, mask=mask),
        "text": lambda: pa.array(np.array(LABELS)[2 * codes % 8 + (codes == 4) + (values > 1)].tolist(), mask=mask),
        "long code": lambda: pa.array(2**60 + codes, mask=mask),
        "decimal code": lambda: pa.array([Decimal(int(code)) / 2 for code in codes], pa.decimal128(9, 2), mask=mask),
        "date code": lambda: pa.array([date(2020, 1, 1 + code) for code in codes], mask=mask),
        "constant": lambda: pa.array(np.ones(ROWS), mask=mask),
        "empty": lambda: pa.nulls(ROWS, pa.float64()),
    }
    return make[kind]()


KINDS = [
    "double",
    "float",
    "integer",
    "decimal",
    "boolean",
    "text",
    "long code",
    "decimal code",
    "date code",
    "constant",
    "empty",
]


def random_case(seed):
    rng = np.random.default_rng(seed)
    *names, group = rng.permutation(NAMES)[: len(KINDS) + 1].tolist()
    nulls, labels = rng.choice([0, 0.02, 0.2], len(KINDS)), rng.permutation(LABELS)[:2].tolist()

    def table(new):
        columns = {
            name: random_column(rng, kind, share + 0.05 * new, new)
            for name, kind, share in zip(names, KINDS, nulls, strict=True)
        }
        treated, signal = rng.random(ROWS) < 0.5, np.nan_to_num(columns[names[0]].to_numpy(zero_copy_only=False))
        columns[group] = pa.array(rng.choice(LABELS[: 2 + new], ROWS).tolist())
        others = {
            "who": 2**62 + np.arange(ROWS),
            "given": np.where(treated, *labels),
            "y": treated * signal + rng.normal(size=ROWS),
        }
        return pa.table(columns | others)

    settings = {
        "id": "who",
        "treatment": "given",
        "treated": labels[0],
        "outcome": "y",
        "better": "higher",
        "covariates": names,
    }
    settings |= {"categorical": [name for name, kind in zip(names, KINDS, strict=True) if "code" in kind], "by": group}
    rule = {"lambdas": [0.05], "shifts": [0], "min_group_rows": 100, "kernel": ["linear", "linear", "radial"][seed % 3]}
    settings |= {"propensity": {"learner": "logistic", "penalty": 0.1}, "outcome_model": "linear"}
    if rule["kernel"] == "radial":
        settings["rule_covariates"] = [names[0], names[4]]
    return table(False), table(True), settings | {"rule": rule}


def recommendations(rule, table, capsys):
    pq.write_table(table, "new.parquet")
    rule.save("rule.json")
    assert run_command(capsys, "score", "rule.json", "new.parquet", "scores", "--set", "engine=local")[0] == 0
    return pq.read_table("scores")["recommended"].to_pylist()


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
def test_saving_loading_and_sql_keep_every_recommendation(seed, capsys):
    cohort, new, settings = random_case(seed)
    pq.write_table(cohort, "cohort.parquet")
    result = earl_spark.fit("cohort.parquet", **settings, engine="local")
    expected = result.rule.recommend(new.to_pandas(integer_object_nulls=True))["recommended"].tolist()
    assert result.summary["data"]["n_clusters"] == ROWS
    assert len(set(expected)) == 2
    assert recommendations(result.rule, new, capsys) == expected
    assert sql_recommendations(result.rule, new) == expected
    page = result._repr_html_()
    assert page.count("</td>") == page.count("<td") and "<b>" not in page


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_the_engines_agree(seed, spark, capsys):
    cohort, new, settings = random_case(seed)
    on_spark = earl_spark.fit(to_spark(spark, cohort), **settings)
    local = earl_spark.fit("table", **settings, engine="local")
    assert on_spark.summary["data"] == local.summary["data"]
    np.testing.assert_allclose(coefficients(on_spark), coefficients(local), atol=1e-6)
    expected = recommendations(local.rule, new, capsys)
    assert [
        row[0]
        for row in local.rule.recommend(to_spark(spark, new, "new")).orderBy("who").select("recommended").collect()
    ] == expected
    assert sql_recommendations(local.rule, new, spark) == expected


def test_copies_of_a_column_change_no_prediction():
    cohort = scenario(2, 500, 0).assign(copy=lambda df: df["x1"], both=lambda df: df["x1"] - 2 * df["x2"])
    plain = earl_spark.fit(cohort, **SCENARIO, **PARAMETRIC)
    copied = earl_spark.fit(
        cohort, **SCENARIO | {"covariates": [*SCENARIO["covariates"], "copy", "both"]}, **PARAMETRIC
    )
    pd.testing.assert_frame_equal(copied.weights, plain.weights, atol=1e-5)
    assert whole(copied)["coefficients"]["copy"] == pytest.approx(whole(copied)["coefficients"]["x1"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda df: (df["a"] + 1) * (40 + df["x3"]), "'extra' gives away the treatment"),
        (lambda df: df["x3"].where(df["a"] == 1), "'extra' gives away the treatment"),
        (
            lambda df: np.where(df["a"] == 1, np.where(df["x3"] > 0, "am", "pm"), "none"),
            "'extra' gives away the treatment",
        ),
        (lambda df: np.exp(df["y"] / 10), "'extra' gives away the outcome"),
        (lambda df: 3 * df["a"] + 9 * df["x5"], "no overlap"),
        (
            lambda df: np.where(df.index == 3, "unknown", (df["id"] % 3).astype(str)),
            "numbers as text, and other text in 1 rows",
        ),
    ],
)
def test_a_dangerous_covariate_is_refused(column, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(
            scenario(2, 600, 0).assign(extra=column), **SCENARIO | {"covariates": ["x1", "x5", "extra"]}, **PARAMETRIC
        )


def test_a_trusted_covariate_is_let_through():
    cohort = scenario(2, 600, 0).assign(y=lambda df: df["y"] + 1000 * df["x3"])
    assert whole(earl_spark.fit(cohort, **SCENARIO, **PARAMETRIC, trusted="x3"))["n"] == 600


@pytest.mark.thorough
def test_survey_controls_get_a_prominent_overlap_warning():
    trial, survey = causaldata.nsw_mixtape.load_pandas().data, causaldata.cps_mixtape.load_pandas().data
    covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
    result = earl_spark.fit(
        pd.concat([trial[trial["treat"] == 1], survey]),
        treatment="treat",
        outcome="re78",
        better="higher",
        covariates=covariates,
    )
    assert result.summary["warnings"][0].startswith("POOR OVERLAP")
    assert result._repr_html_().index("POOR OVERLAP") < result._repr_html_().index("<h2>")


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"x1": lambda df: "v" + df["id"].astype(str)}, {}, "Most labels of 'x1' have one row"),
        ({"site": lambda df: df["id"] // 2}, {"by": "site"}, "more than 10,000 subpopulations"),
        ({"x1": lambda df: df["id"] % 60}, {"categorical": "x1", "rule": {"kernel": "radial"}}, "1 to 60 terms"),
        (
            {"x1": lambda df: df["id"] % 60},
            {"categorical": "x1", "rule": {"method": "value_search"}},
            "limited to 100,000 rows",
        ),
    ],
)
def test_limits(change, settings, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(scenario(2, 21_000, 0).assign(**change), **SCENARIO, **settings)


def test_bad_input_inside_a_task_exits_with_status_two(spark, capfd):
    cohort = scenario(2, 300, 0).assign(note="MARKER")
    earl_spark.fit(cohort, **SCENARIO, **PARAMETRIC).rule.save("rule.json")
    cohort.assign(x2=np.inf).to_parquet("bad.parquet")
    Path("cut.parquet").write_bytes(Path("bad.parquet").read_bytes()[:-9])
    conf = write_conf(source="bad.parquet", **SCENARIO)
    for arguments, message in [
        (("score", "rule.json", "bad.parquet", "scores"), "'x2' holds infinite"),
        (("evaluate", conf, "--rule", "rule.json"), "'x2' holds infinite"),
        (("train", conf, "--set", "source=cut.parquet"), "damaged file"),
        (("train", conf, "--set", "filter=note > 1"), "filter"),
    ]:
        status, _, err = run_command(capfd, *arguments)
        assert (status, message in err) == (2, True), err
        assert not any(part in err for part in ("Traceback", "\tat ", "MARKER"))
    assert not list(Path().glob("*partial*")) + list(Path("runs").iterdir())
