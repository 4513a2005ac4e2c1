"""A store that only Spark reaches. Hadoop's viewfs stands for it, and its files can be seen under `lake`."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.config.locations import Source
from earl_spark.io import paths
from earl_spark.io.new_output import new_file, new_folder
from earl_spark.io.storage import DriverPath
from earl_spark.study.claims import claims_cohort
from earl_spark.workflows.score import score_source
from tests.servers import connect_server
from tests.support import CLAIMS, ONE_CANDIDATE, PARAMETRIC, coefficients, free_port, run_python, summary_of, write_conf

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
COHORT = claims_cohort(500)
SETTINGS = CLAIMS | PARAMETRIC | {"rule": ONE_CANDIDATE, "folds": 2}


@pytest.fixture(scope="module")
def fitted():
    return earl_spark.fit(COHORT, **SETTINGS)


def names_in(folder):
    return {entry.name for entry in folder.iterdir() if not entry.name.endswith(".crc")}


def test_source_output_and_scratch_on_the_lake(lake, fitted, capsys):
    COHORT.to_csv(lake.folder / "cohort.csv", sep=";", index=False)
    where = {"source": f"{lake.uri}/cohort.csv", "output": f"{lake.uri}/my runs [1]", "scratch": f"{lake.uri}/scratch"}
    result = earl_spark.fit(**SETTINGS, **where)
    np.testing.assert_allclose(coefficients(result), coefficients(fitted), atol=1e-7)
    assert result.weights.count() == len(COHORT)
    (run,) = (lake.folder / "my runs [1]").iterdir()
    assert result.summary["run_dir"] == f"{where['output']}/{run.name}"
    assert names_in(run) == {"summary.json", "baseline.json", "rule.json", "rule.sql", "report.html", "weights"}
    assert names_in(lake.folder / "scratch") == set()
    # Through Spark, and as a copy on this machine.
    for path in (result.summary["run_dir"], result.summary["run_dir"] + "/rule.json", run, run / "rule.json"):
        assert earl_spark.load_rule(path).groups == result.rule.groups
    conf = write_conf(**SETTINGS, source=where["source"])
    again = summary_of(capsys, "train", conf, "--weights", result.summary["run_dir"])
    assert again["groups"][0]["coefficients"] == pytest.approx(result.summary["groups"][0]["coefficients"])


def test_the_local_engine_writes_to_the_lake(lake, fitted):
    result = earl_spark.fit(COHORT, **SETTINGS, output=lake.uri)
    (run,) = lake.folder.iterdir()
    stored = pd.read_parquet(run / "weights")
    assert sorted(zip(stored["id"], stored["w_treated"], strict=True)) == sorted(
        zip(result.weights["id"], result.weights["w_treated"], strict=True)
    )
    fitted.rule.save(lake.uri)
    fitted.rule.save(f"{lake.uri}/named.json")
    fitted.rule.save(f"{lake.uri}/named.json")
    assert names_in(lake.folder) == {run.name, "rule.json", "named.json"}
    assert earl_spark.load_rule(f"{lake.uri}/named.json").groups == fitted.rule.groups


@pytest.mark.parametrize("source", ["cohort.parquet", "cohort.xlsx"])
@pytest.mark.parametrize("output", ["scores", "scores.csv"])
def test_scores_on_the_lake(lake, fitted, source, output):
    members = COHORT.assign(note="=1+1")
    members.to_parquet(lake.folder / "cohort.parquet")
    members.assign(note="@x").to_excel(lake.folder / "cohort.xlsx", index=False)
    arguments = fitted.rule, Source(path=f"{lake.uri}/{source}"), f"{lake.uri}/{output}"
    assert score_source(*arguments).n == len(COHORT)
    with pytest.raises(earl_spark.InputError, match="already exists"):
        score_source(*arguments)
    if output == "scores":
        scores = pd.read_parquet(lake.folder / output)
        assert "_SUCCESS" in names_in(lake.folder / output)
    else:
        (part,) = (lake.folder / output).glob("part-*")
        scores = pd.read_csv(part)
        assert scores["note"].str.startswith("'").all()
    np.testing.assert_allclose(scores["score"], fitted.rule.recommend(COHORT)["score"])
    assert names_in(lake.folder) == {"cohort.parquet", "cohort.xlsx", output}


def test_a_failed_job_leaves_nothing_on_the_lake(lake, fitted):
    COHORT.assign(ldl=np.inf).to_parquet(lake.folder / "cohort.parquet")
    source = f"{lake.uri}/cohort.parquet"
    with pytest.raises(earl_spark.InputError, match="infinite"):
        earl_spark.fit(source=source, output=lake.uri, **SETTINGS)
    with pytest.raises(earl_spark.InputError, match="infinite"):
        score_source(fitted.rule, Source(path=source), f"{lake.uri}/scores")
    assert names_in(lake.folder) == {"cohort.parquet"}


def test_a_job_that_starts_during_another_leaves_it_alone(lake, spark):
    from earl_spark.engines.spark.storage import SparkPath

    output = SparkPath(spark, f"{lake.uri}/scores")
    with new_folder(output) as first:
        (first / "rows").write_text("first")
        with pytest.raises(earl_spark.InputError, match="already exists"), new_folder(output):
            pass
    assert (output.names(), (output / "rows").read_bytes("rows", 100)) == (["rows"], b"first\n")


@pytest.mark.parametrize("renames", [True, False])
@pytest.mark.parametrize("is_file", [True, False])
def test_of_jobs_that_start_together_one_gets_the_output(monkeypatch, renames, is_file):
    monkeypatch.setattr(DriverPath, "renames", renames)
    output = DriverPath.of("scores")

    def job(name):
        try:
            with (new_file if is_file else new_folder)(output) as target:
                if not is_file:
                    target.make_folder("OUTPUT")
                (target if is_file else target / name).write_text(name)
        except earl_spark.InputError as error:
            assert error.details[0].code == "output_exists"
            return None
        return name

    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(job, "abcd"))
    assert (Path("scores").read_text() if is_file else "".join(output.names())) == winner


def test_a_job_whose_claim_is_cleared_away_by_the_winner_hears_that_the_output_exists(monkeypatch):
    output = DriverPath.of("scores.csv")
    write_text = DriverPath.write_text

    def after_another_job(file, text):
        monkeypatch.setattr(DriverPath, "write_text", write_text)
        Path("scores.csv").write_text("winner")
        file.parent.parent.remove()
        write_text(file, text)

    with pytest.raises(earl_spark.InputError, match="already exists"), new_file(output) as staged:
        staged.write_text("loser")
        monkeypatch.setattr(DriverPath, "write_text", after_another_job)
    assert (names_in(Path()), Path("scores.csv").read_text()) == ({"scores.csv"}, "winner")


@pytest.mark.thorough
def test_the_local_engine_marks_what_it_finished(fitted):
    COHORT.to_parquet("cohort.parquet")
    score_source(fitted.rule, Source(path="cohort.parquet"), "scores", "local")
    run_dir = earl_spark.fit(COHORT, **SETTINGS, output="runs").summary["run_dir"]
    assert Path("scores/_SUCCESS").exists() and Path(run_dir, "weights/_SUCCESS").exists()


@pytest.mark.parametrize(
    ("path", "parent", "name"),
    [
        ("scores", ".", "scores"),
        ("/a", "/", "a"),
        ("/", "/", ""),
        ("file:///a/b/", "file:///a", "b"),
        ("dbfs:/a", "dbfs:/", "a"),
        ("s3a://bucket/a", "s3a://bucket/", "a"),
        ("abfss://box@account.example", "abfss://box@account.example", ""),
    ],
)
def test_parents_and_names(path, parent, name):
    assert (paths.parent(path), paths.name_of(path)) == (parent, name)


def test_a_databricks_volume_is_an_object_store_that_spark_gets_by_its_own_name(monkeypatch):
    assert DriverPath.of("/Volumes/disk/runs").renames
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    volume = DriverPath.of("/Volumes/main/health/earl")
    assert (volume.renames, volume.uri) == (False, "/Volumes/main/health/earl")


ON_AN_EDGE_NODE = """
import json, os, sys
from pyspark.sql import SparkSession
import earl_spark
from earl_spark.config.locations import Source
from earl_spark.workflows.score import score_source

links = "spark.hadoop.fs.viewfs.mounttable.lake.link."
lake = {links + name: f"file://{os.getcwd()}/lake" for name in ("/data", "/tmp")}
lake |= {"spark.hadoop.fs.defaultFS": "viewfs://lake/", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
SparkSession.builder.master("local[1]").config(map=lake).getOrCreate()
result = earl_spark.fit(source="/data/cohort.parquet", **json.loads(sys.argv[1]))
print(result.weights.count(), score_source(result.rule, Source(path="here.parquet"), "scores").n)
"""


@pytest.mark.slow
def test_a_default_file_system_that_is_not_this_machines():
    Path("lake").mkdir()
    COHORT.to_parquet("lake/cohort.parquet")
    COHORT.head(100).to_parquet("here.parquet")
    assert run_python("-c", ON_AN_EDGE_NODE, json.dumps(SETTINGS)).stdout.split()[-2:] == [str(len(COHORT)), "100"]
    assert (names_in(Path("lake")), len(pd.read_parquet("scores"))) == ({"cohort.parquet"}, 100)


FROM_A_CLIENT = """
import json, sys
import pandas as pd
from pyspark.sql import SparkSession
import earl_spark

spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
result = earl_spark.fit(spark.createDataFrame(pd.read_parquet("cohort.parquet")), **json.loads(sys.argv[2]))
result.rule.save("rule.json")
print(result.weights.count())
"""


@pytest.mark.slow
def test_a_connect_server_whose_local_master_has_another_disk(fitted, tmp_path):
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    with_its_own_disk = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', temporary]
    if subprocess.run(["env", *with_its_own_disk, "true"]).returncode:
        pytest.skip("needs the right to mount")
    COHORT.to_parquet("cohort.parquet")
    port = free_port()
    with connect_server(port, "connect.log", os.environ | {"MASTER": "local[1]"}, launcher=with_its_own_disk):
        client = os.environ | {"TMPDIR": str(temporary)}
        printed = run_python("-c", FROM_A_CLIENT, f"sc://127.0.0.1:{port}", json.dumps(SETTINGS), env=client).stdout
    assert printed.split()[-1] == str(len(COHORT))
    np.testing.assert_allclose(earl_spark.load_rule("rule.json").groups[()], fitted.rule.groups[()], atol=1e-7)
    assert names_in(temporary) == set()


def test_without_observation_scoring_counts_the_same(spark, fitted, monkeypatch):
    """As on Spark Connect 3.5, which has none."""
    COHORT.assign(region="atlantis", age=COHORT["age"].mask(COHORT.index < 30)).to_parquet("members.parquet")
    observed = score_source(fitted.rule, Source(path="members.parquet"), "observed", "spark")
    monkeypatch.setattr("earl_spark.rules.spark_scoring._can_observe", lambda session: False)
    monkeypatch.delattr("earl_spark.rules.spark_scoring.Observation")
    counted = score_source(fitted.rule, Source(path="members.parquet"), "counted", "spark")
    assert observed.warnings
    assert (counted.n, counted.warnings) == (len(COHORT), observed.warnings)
    pd.testing.assert_frame_equal(pd.read_parquet("counted"), pd.read_parquet("observed"))
