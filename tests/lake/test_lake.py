"""The jobs on a cluster whose data are on S3: through spark-submit, and through a Connect server."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import mlflow
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import earl_spark
from earl_spark.study.claims import claims_cohort
from tests.lake.cluster import BUCKET, connected_to, running_cluster
from tests.servers import SPARK
from tests.support import CLAIMS, ROOT, write_conf

pytestmark = [pytest.mark.slow, pytest.mark.lake, pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")]
# Every id starts with the mark, so that a stray row can be found.
MARK = "MEMBER#"
COHORT = claims_cohort(6000).assign(member_id=lambda rows: MARK + rows["member_id"])
SETTINGS = CLAIMS | {"folds": 2}
RUN_FILES = r"(summary\.json|baseline\.json|rule\.json|rule\.sql|report\.html)(/part-[^/]*\.txt)?"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        pq.write_to_dataset(pa.Table.from_pandas(COHORT), f"{BUCKET}/cohort", ["region"], filesystem=cluster.store)
        yield cluster


@pytest.fixture(scope="module")
def expected():
    return earl_spark.fit(COHORT, **SETTINGS)


@pytest.fixture(params=["submit", "connect"])
def launch(request, cluster):
    """Its name, and a function from a job's name and arguments to its process."""

    def start(command, environment):
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    if request.param == "submit":
        keys = [f"--conf=spark.hadoop.{name}={value}" for name, value in cluster.store_settings.items()]
        submit = [SPARK / "bin/spark-submit", *keys]
        yield "submit", lambda job, *more: start([*submit, ROOT / f"jobs/{job}.py", *more], cluster.environment)
    else:
        with connected_to(cluster) as client:
            yield "connect", lambda *arguments: start([sys.executable, "-m", "earl_spark", *arguments], client)


def finish(job):
    output = job.stdout.read()
    assert job.wait() == 0, output[-6000:]
    assert MARK not in output
    return output


def summary_of(job):
    output = finish(job)
    summary, _ = json.JSONDecoder().raw_decode(output[re.search(r"^\{$", output, re.MULTILINE).start() :])
    return summary


def kill_an_executor_midway(job, cluster):
    progress = []
    for line in job.stdout:
        progress.append(line)
        if "Fitting the models" in line:
            # By then the rows are in a shuffle, part of which dies with the executor.
            time.sleep(4)
            victim = cluster.executors()[0]
            victim.kill()
            assert job.poll() is None
            return victim
    raise AssertionError("".join(progress)[-6000:])


def objects(cluster, folder):
    entries = cluster.store.get_file_info(fs.FileSelector(f"{BUCKET}/{folder}", recursive=True))
    return {entry.path.removeprefix(f"{BUCKET}/{folder}/") for entry in entries if entry.is_file}


def test_train_score_and_retrain(cluster, launch, expected, monkeypatch):
    name, start = launch
    lake = f"s3a://{BUCKET}/{name}"
    source = f"s3a://{BUCKET}/cohort"
    tracking = {"tracking_uri": cluster.tracking_uri, "registered_model": name}
    conf = write_conf(**SETTINGS, source=source, output=f"{lake}/runs", mlflow=tracking)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", cluster.tracking_uri)

    training = start("train", conf)
    victim = kill_an_executor_midway(training, cluster)
    finish(training)
    assert not victim.is_running()
    (run,) = {path.partition("/")[0] for path in objects(cluster, f"{name}/runs")}
    survived = earl_spark.load_rule(f"models:/{name}/1")
    np.testing.assert_allclose(survived.groups[()], expected.rule.groups[()], rtol=1e-6, atol=1e-9)

    assert summary_of(start("score", f"{lake}/runs/{run}", source, f"{lake}/scores", "--json"))["n"] == len(COHORT)
    scores = pq.read_table(f"{BUCKET}/{name}/scores", filesystem=cluster.store).to_pandas()
    np.testing.assert_allclose(scores["score"], survived.recommend(scores[survived.columns])["score"], atol=1e-9)
    assert sorted(scores["member_id"]) == sorted(COHORT["member_id"])

    retrained = summary_of(start("retrain", conf, "--set", f"scratch={lake}/scratch", "--json"))
    assert (retrained["engine"], retrained["retrain"]["promoted"]) == ("spark", True)
    assert mlflow.MlflowClient().get_model_version_by_alias(name, "champion").version == "2"
    # No executor died under this one.
    assert earl_spark.load_rule(f"models:/{name}@champion").groups == survived.groups

    written = objects(cluster, name)
    assert {"scores/_SUCCESS", f"runs/{run}/weights/_SUCCESS"} <= written
    # Where the driver can use Spark's keys, it writes plain files.
    assert (f"runs/{run}/summary.json" in written) == (name == "submit")
    for path in written:
        if not re.match(r"scores/|runs/[^/]+/weights/", path):
            assert re.fullmatch(f"runs/[^/]+/{RUN_FILES}", path)
            assert MARK.encode() not in cluster.store.open_input_stream(f"{BUCKET}/{name}/{path}").read()


def test_afterwards_no_row_lies_on_any_disk(cluster):
    files = [path for path in cluster.home.rglob("*") if path.is_file()]
    assert {"server.db", "MLmodel", "stderr"} <= {path.name for path in files}
    assert [
        path for path in files if path.name.startswith("shuffle_") or MARK.encode() in Path(path).read_bytes()
    ] == []
