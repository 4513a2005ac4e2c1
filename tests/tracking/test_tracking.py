"""Against a real SQLite store."""

import json
from decimal import Decimal
from pathlib import Path

import mlflow
import pandas as pd
import pytest

import earl_spark
from earl_spark.config.locations import Tracking
from earl_spark.study.claims import claims_cohort
from earl_spark.tracking.store import using_store
from tests.branching import BRANCHING, at_the_limits, fit_branching
from tests.support import CLAIMS, LINEAR, PARAMETRIC, ROOT, run_command, run_python, whole, write_conf

pytestmark = [pytest.mark.xdist_group("mlflow"), pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    home = tmp_path_factory.mktemp("store")
    uri = f"sqlite:///{home}/mlflow.db"
    client = mlflow.MlflowClient(uri)
    experiment = client.create_experiment("earl", artifact_location=str(home / "artifacts"))
    return home, uri, client, experiment


def children(store, run_id):
    return store[2].search_runs([store[3]], f"tags.mlflow.parentRunId = '{run_id}'")


@pytest.fixture(scope="module")
def tracked(store):
    cohort = claims_cohort(1500).replace({"region": {"west": "65+ & <west>"}})
    cohort["member_id"] = "MARKER" + cohort["member_id"]
    cohort.loc[:2, "region"] = "MARKER island"
    cohort.to_parquet(store[0].parent / "cohort.parquet")
    settings = {"source": store[0].parent / "cohort.parquet", "by": "region", "engine": "local"}
    tracking = {"tracking_uri": store[1], "registered_model": "statins"}
    return cohort, earl_spark.fit(**CLAIMS, **PARAMETRIC, **LINEAR, **settings, mlflow=tracking)


def test_a_run_holds_settings_tuning_values_and_artifacts(store, tracked):
    client, result = store[2], tracked[1]
    run, group = client.get_run(result.summary["mlflow_run_id"]), whole(result)
    assert run.info.status == "FINISHED"
    assert run.data.params["rule.loss"] == "logistic"
    assert run.data.params["source.path"].endswith("cohort.parquet")
    assert run.data.metrics["lambda"] == group["lambda"]
    assert run.data.metrics["gain.treat_all.low"] == group["gain"]["treat_all"]["low"]
    assert run.data.metrics["propensity_fit.auc"] == result.summary["diagnostics"]["propensity_fit"]["auc"]
    for name, values in group["tuning"].items():
        history = sorted(client.get_metric_history(run.info.run_id, f"tuning.{name}"), key=lambda metric: metric.step)
        assert [metric.value for metric in history] == values
    assert {"rule.json", "summary.json"} <= {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert "region=65+ & <west>" in {child.info.run_name for child in children(store, run.info.run_id)}
    assert mlflow.active_run() is None
    assert not mlflow.is_tracking_uri_set()


def test_the_store_holds_no_id_and_no_pickle(store, tracked):
    files = [path for path in store[0].rglob("*") if path.is_file()]
    assert any(path.name == "MLmodel" for path in files)
    assert not [path for path in files if path.suffix in (".pkl", ".pickle") or b"MARKER" in path.read_bytes()]


@pytest.mark.thorough
def test_the_model_loads_in_a_new_process_and_agrees_with_score(store, tracked, capsys, monkeypatch):
    new = tracked[0].head(200).astype({"age": "Int64", "diabetes": "boolean"})
    new.loc[3, ["age", "diabetes", "plan"]] = None
    new["prior_cost"] = [Decimal(f"{cost:.2f}") for cost in new["prior_cost"]]
    new.to_parquet("new.parquet")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store[1])
    assert run_command(capsys, "score", "models:/statins/1", "new.parquet", "scores", "--set", "engine=local")[0] == 0
    script = """
import mlflow, pandas as pd
model = mlflow.pyfunc.load_model("models:/statins/1")
assert model.metadata.signature.outputs.input_names() == ["score", "recommended", "fallback"]
assert "ldl" in model.metadata.signature.inputs.input_names()
model.predict(pd.read_parquet("new.parquet")).to_parquet("predicted.parquet")
"""
    run_python("-c", script)
    predicted = pd.read_parquet("predicted.parquet")
    pd.testing.assert_frame_equal(predicted, pd.read_parquet("scores")[predicted.columns])
    pd.testing.assert_frame_equal(predicted, tracked[1].rule.recommend(new)[predicted.columns])


@pytest.mark.thorough
def test_fit_nests_in_an_active_run_and_tabulates_many_subpopulations(store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store[1])
    cohort = claims_cohort(1000).assign(clinic=lambda df: df.index % 25)
    with mlflow.start_run(experiment_id=store[3]) as parent:
        run_id = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, by="clinic").summary["mlflow_run_id"]
        assert earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, mlflow=False).summary["mlflow_run_id"] is None
        assert mlflow.active_run().info.run_id == parent.info.run_id
    assert [child.info.run_id for child in children(store, parent.info.run_id)] == [run_id]
    assert not children(store, run_id)
    table = json.loads(Path(store[2].download_artifacts(run_id, "subpopulations.json", ".")).read_text())
    assert len(table["data"]) == 25
    assert earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC).summary["mlflow_run_id"] is None
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert not mlflow.is_tracking_uri_set()


@pytest.mark.thorough
@pytest.mark.parametrize("name", BRANCHING)
def test_the_model_of_a_branching_rule_agrees_on_every_row(store, name, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store[1])
    result = fit_branching(name, mlflow={"experiment": "earl"})
    assert store[2].get_run(result.summary["mlflow_run_id"]).data.tags["form"] == whole(result)["form"]
    new = at_the_limits(result.rule)
    predicted = mlflow.pyfunc.load_model(result.summary["model_uri"]).predict(new)
    pd.testing.assert_frame_equal(predicted, result.rule.recommend(new)[predicted.columns])


@pytest.mark.thorough
def test_a_job_tracks_to_sqlite_by_default():
    claims_cohort(400).to_csv("cohort.csv", index=False)
    conf = Path(write_conf(source="cohort.csv", **CLAIMS, **PARAMETRIC))
    conf.write_text(conf.read_text().replace("mlflow: false\n", ""))
    summary = json.loads(run_python(ROOT / "jobs/train.py", conf, "--json").stdout)
    assert summary["engine"] == "local"
    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")
    assert client.get_run(summary["mlflow_run_id"]).data.params["outcome"] == "cost_12m"


@pytest.fixture(scope="module")
def model(store, tracked):
    with using_store(Tracking(tracking_uri=store[1])):
        return mlflow.pyfunc.load_model("models:/statins/1")


def serve(model, body, content_type):
    """What MLflow's scoring server answers."""
    from mlflow.pyfunc.scoring_server import invocations

    answer = invocations(body, content_type, model, model.metadata.get_input_schema())
    return [row["score"] for row in json.loads(answer.response)["predictions"]]


@pytest.mark.parametrize("shape", ["csv", "dataframe_split", "dataframe_records", "instances", "inputs"])
@pytest.mark.parametrize("spell", [str, str.upper])
def test_the_served_model_agrees_with_the_rule(model, tracked, shape, spell):
    new = tracked[0].head(20).copy()
    new.loc[3, ["ldl", "plan"]] = None
    expected = tracked[1].rule.recommend(new)["score"].tolist()
    new = new.rename(columns=spell)
    if shape == "csv":
        scores = serve(model, new.to_csv(index=False), "text/csv")
    else:
        rows = json.loads(new.to_json(orient="split" if shape == "dataframe_split" else "records"))
        scores = serve(model, json.dumps({shape: rows}), "application/json")
    assert scores == pytest.approx(expected)


def test_the_model_takes_one_patient_as_a_dict(model, tracked):
    new = tracked[0].head(1)
    assert model.predict(new.iloc[0].to_dict())["score"][0] == tracked[1].rule.recommend(new)["score"][0]


@pytest.mark.parametrize("spoil", [lambda df: df.drop(columns="ldl"), lambda df: df.assign(ldl="MARKER high")])
def test_the_models_errors_quote_no_patient(model, tracked, spoil):
    new = spoil(tracked[0].head(5))
    with pytest.raises(earl_spark.InputError, match="'ldl'") as in_process:
        model.predict(new)
    with pytest.raises(mlflow.MlflowException) as served:
        serve(model, new.to_csv(index=False), "text/csv")
    assert "MARKER" not in str(in_process.value) + served.value.serialize_as_json()
