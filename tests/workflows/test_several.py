"""Runs with several arms or stages, through the commands, the report, MLflow and `retrain`."""

import json
import re
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.results.record import to_dict
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import summary_from_dict
from earl_spark.study.diabetes import diabetes_cohort
from tests.several import ARMS, FIRST, QUICK, SECOND, THREE_QUICKLY, TWO_STAGES_QUICKLY, three_arms, two_stages
from tests.support import ROOT, run_command, summary_of, write_conf

ODD_ARMS = ["65+ <script>", "o'clock", "a/b%"]


def client():
    return mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "heading"), [("arms", "which of metformin, sglt2 and glp1"), ("stages", "over 2 decisions")]
)
def test_the_examples_train_and_report(capsys, name, heading):
    diabetes_cohort(3000).to_csv("diabetes.csv", index=False)
    arguments = ROOT / f"conf/{name}.yaml", "--set=source=diabetes.csv", "--set=mlflow=false", "--set=engine=local"
    assert summary_of(capsys, "check", *arguments)["problems"] == []
    status, printed, _ = run_command(capsys, "train", *arguments, "--set=folds=2")
    assert status == 0 and "Tailoring beats treating everyone alike" in printed
    (run_dir,) = Path("lake").glob("*/*")
    report = (run_dir / "report.html").read_text()
    assert heading in report and "max_share" not in report
    stored = json.loads((run_dir / "summary.json").read_text())
    assert to_dict(summary_from_dict(stored)) == stored
    assert (run_dir / "rule.stage2.sql").exists() == (name == "stages")


@pytest.mark.thorough
@pytest.mark.xdist_group("mlflow")
def test_several_arms_are_retrained_and_their_labels_stay_text(capsys):
    cohort = three_arms(4000).replace({"a": dict(zip(ARMS, ODD_ARMS, strict=True))})
    cohort.to_parquet("cohort.parquet")
    by_arm = {
        "arms": ODD_ARMS,
        "treatment_cost": {ODD_ARMS[0]: 0.1},
        "never_treat": {ODD_ARMS[0]: "x2 > 2"},
        "by": "site",
    }
    conf = write_conf(
        source="cohort.parquet", engine="local", **THREE_QUICKLY | by_arm, mlflow={"registered_model": "m"}
    )
    first = summary_of(capsys, "retrain", conf, "--set", "rule_covariates=[x1]")
    second = summary_of(capsys, "retrain", conf)
    assert "mlflow_error" not in second and first["retrain"]["promoted"] and second["retrain"]["promoted"]
    held_out = [each["combined"]["value"]["rule"]["estimate"] for each in (first, second)]
    assert second["retrain"]["gain"]["estimate"] == pytest.approx(held_out[1] - held_out[0])
    logged = client().get_run(second["mlflow_run_id"]).data
    assert logged.tags["arms.2"] == ODD_ARMS[1]
    assert logged.metrics["arms.2.value.estimate"] == second["groups"][0]["arms"][1]["value"]["estimate"]
    assert "<script>" not in Path(second["run_dir"], "report.html").read_text()


@pytest.mark.thorough
@pytest.mark.xdist_group("mlflow")
def test_a_sequence_is_retrained_and_served_by_stage(capsys, monkeypatch):
    cohort = two_stages(5000)
    cohort.to_parquet("cohort.parquet")

    def retrain(*stages):
        settings = TWO_STAGES_QUICKLY | {"stages": stages, "retrain": {"max_changed": 1}}
        conf = write_conf(source="cohort.parquet", engine="local", **settings, mlflow={"registered_model": "m"})
        return run_command(capsys, "retrain", conf, "--json")

    first = json.loads(retrain(FIRST, SECOND | {"rule_covariates": ["x1"]})[1])
    second = json.loads(retrain(FIRST, SECOND)[1])
    assert first["retrain"]["promoted"] and second["retrain"]["promoted"]
    held_out = [each["groups"][0]["value"]["rule"]["estimate"] for each in (first, second)]
    assert second["retrain"]["gain"]["estimate"] == pytest.approx(held_out[1] - held_out[0])
    assert json.loads(retrain(FIRST, SECOND)[1])["retrain"]["decision"] == "unchanged"
    status, _, message = retrain(FIRST)
    assert status == 2 and "stages is 2 in the existing rule" in message
    logged = client().get_run(second["mlflow_run_id"]).data
    assert logged.metrics["stages.2.followers"] == second["stages"][1]["followers"]

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path('mlflow.db').absolute()}")
    model, rule = mlflow.pyfunc.load_model("models:/m@champion"), earl_spark.load_rule(second["run_dir"])
    assert model.predict(cohort[["x1", "x2"]])["recommended"].equals(rule.recommend(cohort)["recommended"])
    assert model.predict(cohort, params={"stage": 2})["recommended"].equals(
        rule.recommend(cohort, stage=2)["recommended"]
    )


def shown(result):
    return to_dict(shareable(summary_from_dict(result.summary)))


def test_a_small_arm_cannot_be_had_by_subtraction():
    cohort = three_arms(1500)
    cohort = pd.concat([cohort[cohort["a"] != "calm"], cohort[cohort["a"] == "calm"].head(9)])
    result = earl_spark.fit(cohort, **THREE_QUICKLY, by="site")
    whole, *subpopulations = shown(result)["groups"]
    assert [arm["n"] is None for arm in whole["arms"]].count(True) == 2
    assert whole["recommended_by_observed"] is None
    assert all(arm["n"] is None for group in subpopulations for arm in group["arms"])
    assert "not shown" in result._repr_html_()


@pytest.mark.thorough
def test_a_few_who_skip_a_stage_cannot_be_had_by_subtraction():
    cohort = two_stages(1500).assign(a2=lambda frame: frame["id"] % 2)
    result = earl_spark.fit(cohort, **TWO_STAGES_QUICKLY | {"stages": [FIRST, SECOND | {"when": "id >= 7"}]})
    assert result.summary["stages"][1]["n"] == 1493
    stage = shown(result)["stages"][1]
    assert not any(np.ravel(list(stage["diagnostics"]["overlap"]["histogram"].values())))
    for text in (json.dumps(shown(result)), repr(result), re.sub('base64,[^"]*', "", result._repr_html_())):
        assert not re.search(r"\b1,?493\b", text)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [{"form": "tree"}, {"form": "auto", "cv_folds": 2}])
def test_every_form_of_several_arms_is_told_in_words(rule):
    result = earl_spark.fit(three_arms(1200), **THREE_QUICKLY | {"rule": QUICK | rule})
    for text in (repr(result), result._repr_html_(), result.rule.describe()):
        assert all(arm in text for arm in ARMS)
