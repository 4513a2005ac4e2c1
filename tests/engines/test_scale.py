"""Summed passes, capped samples and sparse terms give what the plain way gives."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.study.claims import claims_cohort
from earl_spark.study.scenarios import regret, scenario
from tests.support import CLAIMS, LOSSES, PARAMETRIC, SCENARIO, coefficients, to_spark, whole


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("earl_spark.io.tables.block_rows", lambda *_: 1500)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "loss",
    [loss if loss in ("logistic", "hinge") else pytest.param(loss, marks=pytest.mark.slow_on_spark) for loss in LOSSES],
)
def test_summed_and_grouped_fits_agree(loss, engine, small_blocks):
    cohort = claims_cohort(4000)
    # Summed hinge ranks candidates by their fits on the sample, so the two can only be compared at one λ.
    rule = {"loss": loss, "lambdas": [0.01] if loss == "hinge" else [0.001, 0.1, 1.0]}
    grouped = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, rule=rule, fitting="grouped")
    summed = earl_spark.fit(
        cohort, **CLAIMS, **PARAMETRIC, rule=rule, fitting="summed", task_memory_mb=1, engine=engine
    )
    assert (whole(grouped)["fitting"], whole(summed)["fitting"]) == ("grouped", "summed")
    assert whole(summed)["converged"]
    assert whole(summed)["objective"] == pytest.approx(whole(grouped)["objective"], rel=1e-6)
    assert whole(summed)["ate"] == pytest.approx(whole(grouped)["ate"], rel=1e-6)
    if loss != "hinge":
        assert whole(summed)["value"]["rule"] == pytest.approx(whole(grouped)["value"]["rule"], rel=1e-6)


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_one_run_mixes_summed_and_grouped_subpopulations(engine, small_blocks):
    cohort = scenario(2, 6000, 0).assign(site=np.repeat(range(6), [4500, 300, 300, 300, 300, 300]))
    settings = SCENARIO | PARAMETRIC | {"by": "site", "rule": {"lambdas": [0.01, 1.0]}}
    mixed = earl_spark.fit(cohort, **settings, task_memory_mb=1, engine=engine).summary["groups"]
    plain = earl_spark.fit(cohort, **settings, fitting="grouped").summary["groups"]
    assert [group["fitting"] for group in mixed] == ["summed"] * 2 + ["grouped"] * 5
    assert [group["objective"] for group in mixed] == pytest.approx([group["objective"] for group in plain], rel=1e-6)


@pytest.mark.thorough
def test_a_capped_sample_keeps_a_rare_arm_and_stays_calibrated():
    cohort = scenario(2, 60_000, 0)
    rare = cohort[(cohort["a"] == -1) | (cohort["id"] % 25 == 0)]
    result = earl_spark.fit(rare, **SCENARIO, task_memory_mb=32, clip=0.001)
    assert result.summary["nuisances"]["propensity"]["rows_sampled"] < len(rare) / 8
    assert any("fitted on a sample" in note for note in result.summary["notes"])
    assert result.weights["propensity"].mean() == pytest.approx((rare["a"] == 1).mean(), rel=0.1)
    assert regret(whole(result)["coefficients"]) < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_sparse_terms_give_the_rule_of_dense_ones(loss, monkeypatch):
    rng = np.random.default_rng(0)
    flags = pd.DataFrame(rng.random((2000, 40)) < 0.04).add_prefix("dx")
    cohort = pd.concat([scenario(2, 2000, 0), flags], axis=1).assign(clinic=rng.integers(0, 40, 2000).astype(str))
    settings = SCENARIO | {"covariates": ["x1", "x2", *flags, "clinic"], "categorical": ["clinic"]}
    settings |= {"propensity": {"learner": "logistic", "penalty": 0.01}, "rule": {"loss": loss, "lambdas": [0.05]}}
    settings["outcome_model"] = {"learner": "linear", "treatment_terms": ["x1", "dx1", "x2:dx2"]}
    sparse = earl_spark.fit(cohort, **settings)
    monkeypatch.setattr("earl_spark.data.choose_encoding._DENSE_WIDTH", 1000)
    dense = earl_spark.fit(cohort, **settings)
    pd.testing.assert_frame_equal(sparse.weights, dense.weights, atol=1e-5)
    assert whole(sparse)["objective"] == pytest.approx(whole(dense)["objective"], rel=1e-6)
    np.testing.assert_allclose(coefficients(sparse), coefficients(dense), atol=2e-3)


def test_scratch_is_removed_and_the_weights_outlive_it(spark, tmp_path, monkeypatch):
    # Other processes keep their scratch in the machine's own temporary folder.
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    frame = to_spark(spark, scenario(2, 300, 0))
    assert earl_spark.fit(frame, **SCENARIO, **PARAMETRIC).weights.count() == 300
    assert list(tmp_path.glob("scratch-*")) == []
    result = earl_spark.fit(frame, **SCENARIO, **PARAMETRIC, output="runs", scratch="scratch")
    with pytest.raises(earl_spark.InputError, match="one label only"):
        earl_spark.fit(frame, **SCENARIO, output="runs", scratch="scratch", filter="a = 1")
    assert list((tmp_path / "scratch").iterdir()) == []
    assert list((tmp_path / "runs").iterdir()) == [Path(result.summary["run_dir"])]
    assert result.weights.count() == 300
