"""Retraining against a real registry."""

from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.artifacts.baseline import parse_baseline
from earl_spark.data.columns import as_text, hash_text
from earl_spark.steps.incumbent import DELIVERED_COLUMN, HELD_OUT_COLUMN
from earl_spark.study.scenarios import scenario
from tests.support import RIGHT_OUTCOME, SCENARIO, STEPPED, run_command, stepped, summary_of, write_conf

pytestmark = pytest.mark.xdist_group("mlflow")
SETTINGS = SCENARIO | {
    "propensity": "logistic",
    "outcome_model": RIGHT_OUTCOME | {"treatment_terms": ["x1", "x2", "x3"]},
}
MONTH = 1000


def patients():
    """Twelve months of new patients. From the seventh, x3 takes over from x2 in who benefits."""
    everyone = scenario(2, 12 * MONTH, 0)
    everyone["y"] += (everyone["id"] >= 6 * MONTH) * everyone["a"] * (everyone["x3"] - everyone["x2"])
    return everyone


@pytest.mark.thorough
def test_a_year_of_monthly_retraining(capsys):
    everyone, uri = patients(), f"sqlite:///{Path('mlflow.db').absolute()}"
    conf = write_conf(source="cohort.parquet", engine="local", **SETTINGS, mlflow={"registered_model": "rule"})

    def window(month):
        return everyone[everyone["id"].between((month - 3) * MONTH, month * MONTH - 1)]

    def retrain(cohort, *overrides):
        cohort.to_parquet("cohort.parquet")
        return summary_of(capsys, "retrain", conf, *(f"--set={override}" for override in overrides))

    def champion():
        return int(mlflow.MlflowClient(uri).get_model_version_by_alias("rule", "champion").version)

    def failed(summary):
        return [name for name, passed in summary["retrain"]["gates"].items() if not passed]

    first = retrain(window(1), "rule_covariates=[x1]")
    assert (first["retrain"]["promoted"], first["retrain"]["champion_version"], champion()) == (True, None, 1)
    better = retrain(window(2))
    assert (failed(better), champion()) == ([], 2)
    again = retrain(window(2).sample(frac=1, random_state=0))
    assert (again["retrain"]["decision"], again["model_version"], again["run_dir"]) == (
        "unchanged",
        "2",
        better["run_dir"],
    )
    assert failed(retrain(window(3), "rule_covariates=[x2, x4]")) == ["gain"]
    # The outcome's sign is lost upstream. The challenger then seems far better, and only the change gives it away.
    assert failed(retrain(window(4).assign(y=lambda df: -df["y"]))) == ["change"]
    assert "sample_size" in failed(retrain(window(5).tail(300)))
    window(6).assign(y=np.nan).to_parquet("cohort.parquet")
    assert run_command(capsys, "retrain", conf)[0] == 2
    assert champion() == 2

    later = [retrain(window(month).assign(x5=lambda df: df["x5"] + 0.5)) for month in range(7, 13)]
    assert later[0]["retrain"]["drift"]["x5"] == pytest.approx(0.5, abs=0.1)
    assert not later[-1]["retrain"]["promoted"]
    held = next(summary for summary in later if int(summary["model_version"]) == champion())["groups"][0][
        "coefficients"
    ]
    assert held["x3"] > 2 * abs(held["x2"])
    client = mlflow.MlflowClient(uri)
    assert len(client.search_model_versions("name = 'rule'")) == 11
    assert "FAILED: the gain" in client.get_run(later[-1]["mlflow_run_id"]).data.tags["reasons"]

    client.set_registered_model_alias("rule", "champion", "2")
    assert retrain(window(12).assign(x5=lambda df: df["x5"] + 0.5))["retrain"]["decision"] == "unchanged"
    assert champion() == 2


@pytest.mark.thorough
def test_the_champion_is_judged_by_rules_that_never_saw_the_patient():
    """A rule with many terms learns noise. Scored on its own cohort it would seem to gain; its fold rules do not."""
    import pyarrow as pa

    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(rng.normal(size=(600, 100))).add_prefix("x")
    settings = SCENARIO | {"covariates": list(cohort), "propensity": {"constant": 0.5}, "outcome_model": "none"}
    cohort = cohort.assign(id=range(600), a=rng.choice([-1, 1], 600), y=rng.normal(size=600))
    result = earl_spark.fit(cohort, **settings, rule={"lambdas": [0.001]}, output="runs")
    baseline = parse_baseline(Path(result.summary["run_dir"], "baseline.json").read_bytes(), result.rule, "run")
    records = pa.table({"cluster": hash_text(as_text(pa.array(cohort["id"])))})
    records, _ = baseline.incumbent.mark(records, pa.Table.from_pandas(cohort))
    contrast = result.weights["w_treated"] - result.weights["w_control"]
    reported = result.summary["groups"][0]["gain"]["treat_none"]
    assert (contrast * records[HELD_OUT_COLUMN].to_numpy()).mean() == pytest.approx(reported["estimate"])
    assert (contrast * records[DELIVERED_COLUMN].to_numpy()).mean() > reported["high"]


@pytest.mark.thorough
def test_a_tree_takes_over_from_a_linear_champion_and_then_defends_itself():
    def retrain(rows, form):
        tracking = {"tracking_uri": f"sqlite:///{Path('mlflow.db').absolute()}", "registered_model": "rule"}
        settings = STEPPED | {"rule": {"form": form, "cv_folds": 3}, "retrain": {"max_changed": 1}}
        return earl_spark.retrain(stepped(4000, 0).head(rows), **settings, mlflow=tracking)["retrain"]

    assert retrain(2000, "linear")["promoted"]
    assert retrain(3000, "auto")["promoted"]
    refused = retrain(4000, "linear")
    assert (refused["promoted"], refused["gain"]["high"] < 0) == (False, True)
