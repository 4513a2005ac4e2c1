"""What earlier releases stored still opens. Add a folder for each new format, and never change an old one."""

import json

import pandas as pd
import pytest

import earl_spark
from earl_spark.artifacts.baseline import parse_baseline
from tests.support import REFERENCE, ROOT, summary_of

STORED = ROOT / "tests/stored/format-1"
COHORT = REFERENCE.assign(site=pd.cut(REFERENCE["x3"], [-9, 0, 9], labels=["east", "west"]).astype(str))


@pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
@pytest.mark.parametrize("name", ["run", "radial.json", "polynomial.json", "model"])
def test_a_stored_rule_recommends_what_it_did(name):
    expected = json.loads((STORED / "recommended.json").read_text())[name]
    assert (
        "".join("-+"[own > 0] for own in earl_spark.load_rule(STORED / name).recommend(COHORT)["recommended"])
        == expected
    )


def test_a_stored_run_can_be_reused_and_defended(capsys):
    COHORT.to_parquet("cohort.parquet")
    before = json.loads((STORED / "run/summary.json").read_text())
    now = summary_of(capsys, "train", STORED / "conf.yaml", "--weights", STORED / "run")
    assert now["groups"][0]["coefficients"] == pytest.approx(before["groups"][0]["coefficients"], rel=1e-5)
    incumbent, _ = parse_baseline(
        (STORED / "run/baseline.json").read_bytes(), earl_spark.load_rule(STORED / "run"), "run"
    )
    assert len(incumbent.fold_rules) == 3
