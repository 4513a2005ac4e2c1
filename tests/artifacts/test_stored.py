"""What earlier releases stored still opens. Add a folder for each new format, and never change an old one."""

import json
from pathlib import Path

import pandas as pd
import pytest

import earl_spark
from earl_spark.artifacts.baseline import parse_baseline
from earl_spark.results.record import to_dict
from earl_spark.results.summary import summary_from_dict
from tests.support import REFERENCE, ROOT, summary_of

STORED = ROOT / "tests/stored/format-1"
BRANCHING = ["tree", "boosted", "auto"]
COHORT = REFERENCE.assign(site=pd.cut(REFERENCE["x3"], [-9, 0, 9], labels=["east", "west"]).astype(str))


@pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
@pytest.mark.parametrize("name", ["run", "radial.json", "polynomial.json", "model"])
def test_a_stored_rule_recommends_what_it_did(name):
    expected = json.loads((STORED / "recommended.json").read_text())[name]
    assert (
        "".join("-+"[label > 0] for label in earl_spark.load_rule(STORED / name).recommend(COHORT)["recommended"])
        == expected
    )


def test_a_stored_run_can_be_reused_and_defended(capsys):
    COHORT.to_parquet("cohort.parquet")
    before = json.loads((STORED / "run/summary.json").read_text())
    now = summary_of(capsys, "train", STORED / "conf.yaml", "--weights", STORED / "run")
    assert now["groups"][0]["coefficients"] == pytest.approx(before["groups"][0]["coefficients"], rel=1e-5)
    baseline = parse_baseline((STORED / "run/baseline.json").read_bytes(), earl_spark.load_rule(STORED / "run"), "run")
    assert len(baseline.incumbent.fold_rules) == 3


@pytest.mark.thorough
def test_a_censored_run_from_before_events_were_counted_can_be_reused(capsys):
    REFERENCE.assign(days=(REFERENCE["x4"].abs() * 20).round(), died=1 * (REFERENCE["x5"] > -0.5)).to_parquet(
        "cohort.parquet"
    )
    reused = summary_of(capsys, "train", STORED / "censored/conf.yaml", "--weights", STORED / "censored/run")
    fresh = summary_of(capsys, "train", STORED / "censored/conf.yaml")
    assert reused["groups"][0]["coefficients"] == pytest.approx(fresh["groups"][0]["coefficients"], rel=1e-5)


def test_a_stored_rule_keeps_its_missing_values():
    scored = earl_spark.load_rule(STORED / "markers.json").recommend(pd.DataFrame({"ldl": ["150", "?", "-99"]}))
    assert scored["score"].tolist() == [0.5, -0.25, -0.25]


def test_a_stored_rule_on_a_list_of_codes_scores_as_it_did():
    patients = pd.DataFrame({"codes": [["e119", "I10"], ["I10"], None]})
    assert earl_spark.load_rule(STORED / "codes.json").recommend(patients)["score"].tolist() == [0.25, -0.75, -0.5]


@pytest.mark.parametrize("run", ["run", "censored/run"])
def test_a_stored_summary_opens_whole(run):
    stored = json.loads((STORED / run / "summary.json").read_text())
    assert to_dict(summary_from_dict(stored)) == stored


@pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
@pytest.mark.parametrize("name", BRANCHING)
def test_a_stored_branching_rule_scores_as_it_did(name):
    patients = pd.read_csv(STORED / "branching/scored.csv")
    scores = earl_spark.load_rule(STORED / f"branching/{name}.json").recommend(patients)["score"]
    assert scores.tolist() == pytest.approx(patients[name].tolist(), abs=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "run/rule.json",
        "radial.json",
        "polynomial.json",
        "markers.json",
        "codes.json",
        "from-claims.json",
        *(f"branching/{name}.json" for name in BRANCHING),
    ],
)
def test_a_stored_rule_is_saved_again_as_it_was(name):
    earl_spark.load_rule(STORED / name).save("again.json")
    assert Path("again.json").read_text() == (STORED / name).read_text()


@pytest.mark.parametrize(("name", "stage"), [("arms", 1), ("stages", 1), ("stages", 2)])
def test_format_2_opens_whole_and_recommends_what_it_did(name, stage):
    folder = ROOT / "tests/stored/format-2"
    rule, patients = earl_spark.load_rule(folder / name), pd.read_csv(folder / "recommended.csv")
    assert (
        rule.recommend(patients, stage)["recommended"].fillna("").tolist()
        == patients[f"{name}{stage}"].fillna("").tolist()
    )
    rule.save("again.json")
    assert Path("again.json").read_text() == (folder / name / "rule.json").read_text()
    stored = json.loads((folder / name / "summary.json").read_text())
    assert to_dict(summary_from_dict(stored)) == stored
    assert len(parse_baseline((folder / name / "baseline.json").read_bytes(), rule, name).incumbent.fold_rules) == 2


def test_stored_weights_of_several_arms_can_be_reused(capsys):
    run = ROOT / "tests/stored/format-2/arms"
    now = summary_of(capsys, "train", run / "conf.yaml", "--set", f"source={run / 'cohort.csv'}", "--weights", run)
    before = json.loads((run / "summary.json").read_text())
    assert now["groups"][0]["arms"][1]["value"] == pytest.approx(before["groups"][0]["arms"][1]["value"])


def test_format_3_opens_whole_and_recommends_what_it_did():
    folder = ROOT / "tests/stored/format-3"
    rule, before = earl_spark.load_rule(folder), pd.read_csv(folder / "recommended.csv")
    pd.testing.assert_frame_equal(rule.recommend(before.iloc[:, :4]), before, check_dtype=False)
    rule.save("again.json")
    assert Path("again.json").read_text() == (folder / "rule.json").read_text()
    stored = json.loads((folder / "summary.json").read_text())
    assert to_dict(summary_from_dict(stored)) == stored
    assert len(parse_baseline((folder / "baseline.json").read_bytes(), rule, "run").incumbent.fold_rules) == 2
