"""The product as it is delivered: the demo, the notebooks and spark-submit, each in a process of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, ROOT, run_command, run_python, write_conf


def check_demo(out):
    learned, best = (int(amount) for amount in re.findall(r"rule saves (\d+)", out))
    assert "Tailoring beats treating everyone alike" in out
    assert 0.7 * best < learned < best


@pytest.mark.slow_on_spark
def test_the_demo_comes_close_to_the_best_rule(spark, capsys):
    status, out, _ = run_command(capsys, "demo", "--members", 12_000)
    assert status == 0
    assert "Engine: spark" in out
    check_demo(out)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.py")), ids=lambda path: path.stem)
def test_the_notebooks_run(notebook):
    assert "treating everyone alike" in run_python(notebook).stdout


@pytest.mark.slow
def test_spark_submit():
    claims_cohort(1000).to_parquet("cohort.parquet")
    binaries = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{binaries}{os.pathsep}{os.environ['PATH']}"}
    command = [
        binaries / "spark-submit",
        ROOT / "jobs/train.py",
        write_conf(source="cohort.parquet", **CLAIMS),
        "--json",
    ]
    out = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    assert json.loads(out)["engine"] == "spark"


@pytest.mark.slow
@pytest.mark.install
@pytest.mark.parametrize("how", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(how, monkeypatch):
    """Installs the last commit."""
    # With the checkout on its path, pip would take the package for installed, and the demo would import the checkout.
    monkeypatch.delenv("PYTHONPATH")
    # The pip that comes with Python 3.11 refuses a git URL that has no host.
    source = "git+" + ROOT.as_uri().replace("file://", "file://localhost")
    if how == "wheel":
        run_python("-m", "pip", "wheel", "--no-deps", source)
        source = next(Path().glob("*.whl")).absolute().as_uri()
    run_python("-m", "venv", "env")
    subprocess.run(["env/bin/pip", "install", "--quiet", f"earl-spark[spark] @ {source}"], check=True)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK"))}
    check_demo(subprocess.run(["env/bin/earl-spark", "demo"], env=environment, capture_output=True, text=True).stdout)
