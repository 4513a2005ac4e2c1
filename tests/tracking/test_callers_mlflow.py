"""MLflow as the caller has set it up. What changes its global state runs in a process of its own."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import earl_spark
from earl_spark.config.settings import parse_settings
from earl_spark.tracking.store import connect
from tests.support import CLAIMS, free_port, run_python

NOTEBOOK = """
import os
import mlflow
import earl_spark
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, ONE_CANDIDATE, PARAMETRIC

cohort = claims_cohort(800)
settings = CLAIMS | PARAMETRIC | {"rule": ONE_CANDIDATE}
store, registry = (f"sqlite:///{os.getcwd()}/{name}.db" for name in ("store", "registry"))
mlflow.set_tracking_uri(store)
mine = mlflow.set_experiment("mine").experiment_id
client = mlflow.MlflowClient()

mlflow.sklearn.autolog(log_models=False)
earl_spark.fit(cohort, **settings | {"outcome_model": "boosting"}, mlflow=False)
assert client.search_runs([mine]) == []
from sklearn.linear_model import Ridge
Ridge().fit([[0], [1]], [0, 1])
assert len(client.search_runs([mine])) == 1, "autologging is on again"

mlflow.set_registry_uri(registry)
summary = earl_spark.retrain(cohort, **settings, mlflow={"registry_uri": store, "registered_model": "rule"})
assert client.get_run(summary["mlflow_run_id"]).info.experiment_id == mine
assert str(mlflow.MlflowClient(store, store).get_registered_model("rule").aliases["champion"]) == "1"
assert mlflow.get_registry_uri() == registry and not os.path.exists("registry.db")

with mlflow.start_run():
    summary = earl_spark.fit(cohort, **settings, mlflow={"experiment": "other"}).summary
run = client.get_run(summary["mlflow_run_id"])
assert (client.get_experiment(run.info.experiment_id).name, run.info.status) == ("other", "FINISHED")
assert "mlflow.parentRunId" not in run.data.tags
print(mlflow.start_run().info.experiment_id == mine)
"""


@pytest.mark.thorough
def test_a_notebook_with_its_own_experiment_registry_and_autologging():
    assert run_python("-c", NOTEBOOK).stdout.splitlines()[-1] == "True"


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


def test_a_busy_server_is_waited_for(quick_retries):
    refusals = [429 for _ in range(7)]

    class Busy(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps({"experiment": {"experiment_id": "7", "name": "earl", "lifecycle_stage": "active"}})
            self.send_response(refusals.pop() if refusals else 200)
            self.end_headers()
            self.wfile.write(body.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        tracking = {"tracking_uri": f"http://127.0.0.1:{server.server_port}"}
        try:
            assert connect(parse_settings(CLAIMS | {"mlflow": tracking})).experiment_id == "7"
        finally:
            server.shutdown()


def test_a_server_that_is_not_there_is_given_up_after_three_tries(quick_retries, caplog):
    tracking = {"tracking_uri": f"http://127.0.0.1:{free_port()}"}
    with pytest.raises(earl_spark.InputError, match="Cannot use MLflow"):
        connect(parse_settings(CLAIMS | {"mlflow": tracking}))
    assert sum("Retrying" in message for message in caplog.messages) == 2
