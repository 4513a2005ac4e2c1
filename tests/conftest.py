import os
import secrets
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["PYSPARK_PYTHON"] = sys.executable
# Spark's workers have to import what a test defines.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
os.environ.pop("MLFLOW_TRACKING_URI", None)
# The tests' Spark jobs are too short to repay the JVM's optimizing compiler.
os.environ.setdefault("SPARK_SUBMIT_OPTS", "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m")
# Spark tests elsewhere pass blocks to the core in the same few ways, which no version of Spark changes.
PLATFORM_FOLDERS = ("cohorts", "engines", "io", "rules", "tracking")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """All tests that need the Spark session go to one worker, so that it starts once."""
    for item in items:
        engine = getattr(item, "callspec", None) and item.callspec.params.get("engine")
        if "spark" in item.fixturenames or engine == "spark":
            item.add_marker(pytest.mark.xdist_group("spark"))
            item.add_marker(pytest.mark.spark)
            if item.path.parent.name in PLATFORM_FOLDERS:
                item.add_marker(pytest.mark.platform)
            if not item.get_closest_marker("everyday"):
                item.add_marker(pytest.mark.thorough)
            if item.get_closest_marker("slow_on_spark"):
                item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def spark():
    """Classic Spark, or with EARL_TEST_SPARK=connect a Spark Connect session."""
    if os.environ.get("EARL_TEST_SPARK") == "connect":
        from pyspark.sql import SparkSession

        session = SparkSession.builder.remote("local[2]").getOrCreate()
    else:
        from earl_spark.engines.spark.session import get_session

        session = get_session()
    yield session
    session.stop()


@dataclass(frozen=True)
class Lake:
    uri: str
    folder: Path


@pytest.fixture
def lake(spark, tmp_path):
    """A store that only Spark reaches by its `uri`. Its files are in `folder`."""
    host = f"lake{secrets.token_hex(4)}"
    folder = tmp_path / "lake"
    folder.mkdir()
    spark.conf.set(f"fs.viewfs.mounttable.{host}.link./data", f"file://{folder}")
    return Lake(f"viewfs://{host}/data", folder)


@pytest.fixture(params=["local", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
