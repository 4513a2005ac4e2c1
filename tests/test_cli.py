"""The command line, from settings file to scores."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.io.settings_file import load_settings
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, LINEAR, PARAMETRIC, ROOT, run_command, summary_of, write_conf


@pytest.fixture
def cohort():
    frame = claims_cohort(800)
    frame.to_parquet("cohort", partition_cols=["index_year"], index=False)
    frame.to_csv("cohort.csv", index=False)
    return frame


@pytest.mark.thorough
def test_train_then_score(cohort, engine, capsys):
    conf = write_conf(source="cohort", filter="index_year >= 2022", engine=engine, **CLAIMS, **PARAMETRIC)
    summary = summary_of(capsys, "train", conf, "--set", "rule.lambdas=[0.01, 1]")
    run, recent = Path(summary["run_dir"]), cohort[cohort["index_year"] >= 2022]
    assert json.loads((run / "summary.json").read_text()) == summary
    assert (summary["format"], summary["engine"], summary["groups"][0]["n"]) == (1, engine, len(recent))
    assert set(summary["groups"][0]["tuning"]["lambda"]) == {0.01, 1}
    assert sorted(path.name for path in (run / "weights").glob("fold=*")) == [f"fold={k}" for k in range(5)]
    assert sorted(pd.read_parquet(run / "weights")["id"]) == sorted(recent["member_id"])
    assert not list(run.glob("scratch*"))

    expected = earl_spark.load_rule(run).recommend(cohort).sort_values(["member_id", "cost_12m", "ldl"])
    for source, output, read in [
        ("cohort", "scores", pd.read_parquet),
        ("cohort", "scores.csv", pd.read_csv),
        ("cohort.csv", "from-text", pd.read_parquet),
    ]:
        assert summary_of(capsys, "score", run, source, output, "--set", f"engine={engine}")["n"] == len(cohort)
        scored = read(output).sort_values(["member_id", "cost_12m", "ldl"])
        np.testing.assert_allclose(scored["score"], expected["score"], atol=1e-10)
        assert scored["recommended"].tolist() == expected["recommended"].tolist()
    status, _, err = run_command(capsys, "score", run, "cohort", "scores")
    assert (status, "already exists" in err) == (2, True)


@pytest.mark.thorough
@pytest.mark.parametrize("ids", [{}, pytest.param({"id": None}, marks=pytest.mark.slow_on_spark)], ids=["id", "no id"])
def test_train_reuses_weights_that_match(cohort, engine, capsys, ids):
    pd.concat([cohort, cohort.head(50)]).to_parquet("twice.parquet")
    conf = write_conf(source="twice.parquet", engine=engine, clip=0.2, **CLAIMS | PARAMETRIC | ids)
    earlier = summary_of(capsys, "weights", conf)["run_dir"]
    reused = summary_of(capsys, "train", conf, "--weights", earlier, "--set", "rule.loss=exponential")
    fresh = summary_of(capsys, "train", conf, "--set", "rule.loss=exponential", "--set", "engine=local")
    assert reused["nuisances"]["reused_from"] == earlier
    assert reused["groups"][0]["coefficients"] == pytest.approx(fresh["groups"][0]["coefficients"], rel=1e-5)
    assert reused["diagnostics"]["n_clipped"] == fresh["diagnostics"]["n_clipped"] > 0


def test_train_refuses_weights_that_do_not_match(cohort, capsys):
    conf = write_conf(source="cohort.csv", engine="local", **CLAIMS, **PARAMETRIC)
    earlier = summary_of(capsys, "weights", conf)["run_dir"]

    def refusal(*overrides):
        status, out, err = run_command(capsys, "train", conf, "--weights", earlier, *overrides)
        assert (status, out) == (2, "")
        return err

    assert "other settings of 'clip'" in refusal("--set", "clip=0.05")
    assert "other rows, columns or labels" in refusal("--set", "treated=moderate_intensity")
    cohort.assign(cost_12m=cohort["cost_12m"] + (cohort.index == 3)).to_csv("edited.csv", index=False)
    assert "other rows" in refusal("--set", "source=edited.csv")
    shutil.rmtree(Path(earlier) / "weights" / "fold=2")
    assert "lacks" in refusal()


def test_spark_reads_a_folder_of_text_files_as_the_local_engine_reads_one(cohort, spark, capsys):
    Path("parts").mkdir()
    for number, part in enumerate([cohort.iloc[:400], cohort.iloc[400:]]):
        part.to_csv(f"parts/{number}.csv", index=False, na_rep="NA")
    conf = write_conf(source="cohort.csv", filter="age > 40 AND plan != 'HMO'", **CLAIMS, **PARAMETRIC)
    local = summary_of(capsys, "weights", conf, "--set", "engine=local")
    on_spark = summary_of(capsys, "weights", conf, "--set", "source={path: parts, format: csv}")
    assert on_spark["data"] == local["data"]
    assert local["data"]["n"] == ((cohort["age"] > 40) & (cohort["plan"] != "HMO")).sum()


def test_the_terminal_shows_the_verdict_and_prints_labels_as_text(cohort, capsys):
    cohort.replace({"plan": {"HMO": "[red]HMO[/red]"}}).to_csv("cohort.csv", index=False)
    conf = write_conf(source="cohort.csv", engine="local", **CLAIMS, **PARAMETRIC, **LINEAR)
    status, out, err = run_command(capsys, "train", conf)
    assert status == 0
    assert "treating everyone alike" in out
    assert "plan=[red]HMO[/red]" in out
    assert "Tuning and fitting" in err


def test_scores_as_csv_hold_no_formulas(cohort, capsys):
    earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC).rule.save("rule.json")
    cohort.head(3).assign(**{"=note": ["=1+1", "@SUM(A1)", "-5"]}).to_csv("new.csv", index=False)
    summary_of(capsys, "score", "rule.json", "new.csv", "out.csv")
    assert pd.read_csv("out.csv")["'=note"].tolist() == ["'=1+1", "'@SUM(A1)", "-5"]


@pytest.mark.parametrize("path", sorted((ROOT / "conf").rglob("*.yaml")), ids=lambda path: path.name)
def test_the_example_settings_are_valid(path):
    assert load_settings(str(path)).output


@pytest.mark.thorough
def test_commands_run_where_the_locale_is_ascii(cohort):
    cohort.assign(plan=cohort["plan"] + " Genève", drug=cohort["drug"] + "é").to_csv("accents.csv", index=False)
    conf = write_conf(source="accents.csv", engine="local", **CLAIMS | PARAMETRIC | {"treated": "high_intensityé"})
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    def printed(*arguments):
        command = [sys.executable, "-m", "earl_spark", *arguments]
        return subprocess.run(command, env=ascii_only, check=True, stdout=subprocess.PIPE, text=True).stdout

    assert "high_intensity\\xe9" in printed("train", conf)
    (run,) = Path("runs").glob("*/rule.json")
    assert "Genève" in (run.parent / "rule.sql").read_text("utf-8")
    printed("score", run.parent, "accents.csv", "scores.csv", "--set", "engine=local")
    assert set(pd.read_csv("scores.csv")["recommended"]) <= {"high_intensityé", "moderate_intensityé"}
    cohort.rename(columns={"age": "âge"}).to_csv("names.csv", index=False)
    printed("init", "names.csv")
    assert any("âge" in file.read_text("utf-8") for file in Path().glob("*.yaml"))
