"""A run that stops after its weights, and the next one."""

from pathlib import Path

import pytest

import earl_spark
from earl_spark.io.storage import DriverPath
from earl_spark.study.scenarios import scenario
from earl_spark.workflows import pipeline
from tests.support import ONE_CANDIDATE, PARAMETRIC, SCENARIO, summary_of, whole, write_conf

COHORT = scenario(2, 1000, 0)
SETTINGS = SCENARIO | PARAMETRIC | {"rule": ONE_CANDIDATE, "output": "runs"}


def stop_after_the_weights(**settings):
    """As SIGTERM stops the command."""

    def stop(*_):
        raise SystemExit(1)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(pipeline, "fit_rules", stop)
        earl_spark.fit(COHORT, **SETTINGS | settings)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.thorough
@pytest.mark.parametrize("renames", [True, False])
def test_the_next_run_fits_no_nuisance_and_gives_the_same_rule(monkeypatch, renames):
    monkeypatch.setattr(DriverPath, "renames", renames)
    expected = earl_spark.fit(COHORT, **SETTINGS, resume=True)
    assert "resumed" not in codes(expected) and not Path(expected.summary["run_dir"], "weights.json").exists()
    stop_after_the_weights(resume=True)
    monkeypatch.setattr(pipeline, "fit_nuisances", None)
    resumed = earl_spark.fit(COHORT, **SETTINGS, resume=True)
    assert "resumed" in codes(resumed)
    assert whole(resumed)["coefficients"] == pytest.approx(whole(expected)["coefficients"], abs=1e-12)
    assert whole(resumed)["gain"]["treat_all"] == pytest.approx(whole(expected)["gain"]["treat_all"], abs=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(("rows", "change"), [(999, {}), (1000, {"seed": 1}), (1000, {"resume": False})])
def test_other_rows_or_settings_start_afresh(rows, change):
    stop_after_the_weights(resume=True)
    assert "resumed" not in codes(earl_spark.fit(COHORT.head(rows), **SETTINGS | {"resume": True} | change))


def test_without_the_setting_a_run_that_is_stopped_leaves_nothing():
    stop_after_the_weights()
    assert list(Path("runs").iterdir()) == []


@pytest.mark.thorough
def test_train_takes_the_weights_of_an_unfinished_run(capsys):
    stop_after_the_weights(resume=True)
    (unfinished,) = Path("runs").iterdir()
    COHORT.to_parquet("cohort.parquet")
    conf = write_conf(**SETTINGS, source="cohort.parquet", engine="local")
    summary = summary_of(capsys, "train", conf, "--weights", unfinished)
    assert summary["nuisances"]["reused_from"] == str(unfinished.absolute())
