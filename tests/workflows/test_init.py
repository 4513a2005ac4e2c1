"""`init` writes a file that works once it is filled in, and the schema agrees with the settings."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml

from earl_spark.config.schema import schema_json
from earl_spark.config.settings import Settings
from earl_spark.io.settings_file import load_settings
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, ROOT, run_command, summary_of

ODD_NAMES = ["yes", "1.10", "a: b # c", "dose\nbetter: higher", 'say "no"', "âge*"]
COHORT = (
    claims_cohort(400)
    .head(400)[["member_id", "drug", "cost_12m", "age", "ldl", "plan"]]
    .assign(
        seen="2020-01-31",
        name=lambda df: "MARKER" + df["member_id"],
        rare=np.where(np.arange(400) < 3, "MARKER", "common\nseed: 1"),
        **{name: np.random.default_rng(seed).normal(size=400) for seed, name in enumerate(ODD_NAMES)},
    )
)
SCHEMA = jsonschema.Draft202012Validator(json.loads(schema_json()))
FILLED_IN = ["--set", "treated=high_intensity", "--set", "outcome=cost_12m", "--set", "better=lower"]


def test_a_filled_in_file_passes_the_check(engine, capsys):
    COHORT.to_parquet("cohort.parquet")
    assert run_command(capsys, "init", "cohort.parquet", "conf/a.yaml", *FILLED_IN, "--set", f"engine={engine}")[0] == 0
    text = Path("conf/a.yaml").read_text()
    settings = load_settings("conf/a.yaml")
    assert (settings.id, settings.treatment, settings.better, settings.seed) == ("member_id", "drug", "lower", 0)
    assert settings.covariates == ("age", "ldl", "plan", "rare", *ODD_NAMES)
    assert "MARKER" not in text
    assert "M0000" not in text
    assert summary_of(capsys, "check", "conf/a.yaml", "--set", "engine=local")["problems"] == []
    beside = Path("conf", text.splitlines()[0].partition("$schema=")[2])
    jsonschema.validate(yaml.safe_load(text), json.loads(beside.read_text()))


def test_what_cannot_be_guessed_must_be_filled_in(capsys):
    Path("cohort.csv").write_text("Statin cohort of 2024, as of May\n\n" + COHORT.iloc[:, :6].to_csv(sep=";"))
    assert run_command(capsys, "init", "cohort.csv", "--set", "engine=local")[0] == 0
    written = Path("earl.yaml").read_text()
    assert yaml.safe_load(written)["covariates"] == ["cost_12m", "age", "ldl", "plan"]
    status, _, err = run_command(capsys, "check", "earl.yaml")
    assert (status, "'outcome' is required" in err, "'better' is required" in err) == (2, True, True)

    status, _, err = run_command(capsys, "init", "cohort.csv")
    assert (status, "already exists" in err, Path("earl.yaml").read_text()) == (2, True, written)
    assert run_command(capsys, "init", "cohort.csv", "-", "--set", "engine=local")[1] == written


def test_the_header_of_a_sheet_is_found_below_its_title(capsys):
    with pd.ExcelWriter("c.xlsx") as book:
        pd.DataFrame({"Statin cohort": []}).to_excel(book, index=False)
        COHORT.iloc[:, :5].to_excel(book, startrow=2, index=False)
    _, out, _ = run_command(capsys, "init", "c.xlsx", "-", *FILLED_IN, "--set", "engine=local")
    assert yaml.safe_load(out)["covariates"] == ["age", "ldl"]


def test_patients_with_many_rows_are_not_named(capsys):
    pd.concat([COHORT.iloc[:30, :8] for _ in range(12)]).rename(columns={"age": "2020"}).to_csv(
        "visits.csv", index=False
    )
    status, out, _ = run_command(capsys, "init", "visits.csv", "-", "--set", "engine=local")
    assert (status, "M0000" in out) == (0, False)


@pytest.mark.thorough
@pytest.mark.parametrize("columns", [["member_id", "drug", "age", "ldl"], ["member_id", "name", "drug", "seen"]])
def test_a_first_row_of_data_is_not_written_out(columns, capsys):
    COHORT[columns].to_csv("cohort.csv", header=False, index=False)
    status, out, err = run_command(capsys, "init", "cohort.csv", "-", "--set", "engine=local")
    assert (status, "no header" in err, "M0000" in out + err) == (2, True, False)


def test_the_schema_describes_every_setting(capsys):
    schema = json.loads(run_command(capsys, "schema")[1])
    SCHEMA.check_schema(schema)
    assert {name: each["description"] for name, each in schema["properties"].items()} == {
        name: field.description for name, field in Settings.model_fields.items()
    }


@pytest.mark.parametrize("path", sorted((ROOT / "conf").rglob("*.yaml")), ids=lambda path: path.name)
def test_the_schema_takes_every_example(path):
    SCHEMA.validate(yaml.safe_load(path.read_text()))


@pytest.mark.parametrize(
    ("change", "is_valid"),
    [
        ({"covariates": "age", "source": "a.csv", "propensity": "logistic", "mlflow": False, "waive": "balance"}, True),
        ({"rule": {"lambdas": "auto", "shifts": 1}, "missing_values": {"age": -99}, "categorical": [2020]}, True),
        ({"missing_values": ["?", -99], "compare": [{"form": "tree"}], "propensity": {"constant": 0.5}}, True),
        ({"covariate": ["age"]}, False),
        ({"rule": {"loss": "hing"}}, False),
        ({"waive": ["balanse"]}, False),
        ({"folds": 1}, False),
        ({"time": {"start": "a"}}, False),
    ],
    ids=str,
)
def test_the_schema_and_the_settings_agree(change, is_valid):
    assert SCHEMA.is_valid(CLAIMS | change) == is_valid
    try:
        Settings(**CLAIMS | change)
    except ValueError:
        assert not is_valid
    else:
        assert is_valid
