"""The branches that only a large table takes. Each threshold is lowered, and the branch is seen to run."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.core.design import Design
from earl_spark.core.policy import tuning
from earl_spark.core.solvers import paths
from earl_spark.engines.local import LocalBlocks
from earl_spark.study.claims import claims_cohort
from earl_spark.study.scenarios import scenario
from tests.golden.records import differences
from tests.support import CLAIMS, LINEAR, PARAMETRIC, RIGHT_OUTCOME, SCENARIO, coefficients, to_spark, whole

SETTINGS = CLAIMS | PARAMETRIC | {"by": "sex", "rule": {"lambdas": [0.01, 0.1], "shifts": [0.5], "cv_folds": 3}}


@cache
def plain():
    return earl_spark.fit(claims_cohort(3000), **SETTINGS)


def differences_from_plain(result):
    parts = ("data", "diagnostics", "groups", "combined")
    return [line for part in parts for line in differences(result.summary[part], plain().summary[part], part)]


def calls_of(monkeypatch, owner, name):
    """A list that gets the arguments of every call."""
    calls = []
    real = getattr(owner, name)

    def spy(*arguments, **keywords):
        calls.append((*arguments, *keywords.values()))
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, spy)
    return calls


def blocks_class(engine):
    if engine == "local":
        return LocalBlocks
    from earl_spark.engines.spark.blocks import SparkBlocks

    return SparkBlocks


def test_many_blocks_buckets_and_files_change_nothing(engine, monkeypatch):
    rows = plain().summary["data"]["n"]
    monkeypatch.setattr("earl_spark.io.tables.block_rows", lambda *_: 500)
    monkeypatch.setattr("earl_spark.steps.census._CENSUS_ROWS", rows // 3)
    monkeypatch.setattr("earl_spark.steps.valuing._BUCKET_ROWS", rows // 5)
    regroups = calls_of(monkeypatch, blocks_class(engine), "regroup")
    sums = calls_of(monkeypatch, blocks_class(engine), "sum")
    if engine == "spark":
        monkeypatch.setattr("earl_spark.engines.spark.blocks._MANY_FILES", 0)
        monkeypatch.setattr("earl_spark.engines.spark.blocks._FAN_IN", 2)
    result = earl_spark.fit(claims_cohort(3000), **SETTINGS, engine=engine)
    assert result.summary["data"]["n_clusters"] == 3000
    assert differences_from_plain(result) == []
    census_keys, *_, valuing_keys = (keys for *_, keys in regroups)
    assert (census_keys, valuing_keys) == (4, 6)
    if engine == "spark":
        assert all(blocks.many_files for blocks, _ in sums)
    else:
        assert len(sums[0][0].blocks) == 7


@pytest.mark.thorough
def test_reused_weights_are_joined_in_several_buckets(monkeypatch):
    from earl_spark.config.settings import parse_settings
    from earl_spark.workflows.train import train

    earlier = earl_spark.fit(claims_cohort(3000), **SETTINGS, output="runs").summary["run_dir"]
    monkeypatch.setattr("earl_spark.steps.cohort.block_rows", lambda *_: 1000)
    regroups = calls_of(monkeypatch, LocalBlocks, "regroup")
    again = train(parse_settings(SETTINGS), claims_cohort(3000), weights_dir=earlier)
    assert regroups[2][-1] == 4
    assert again.summary.whole.training.rule.coefficients == pytest.approx(whole(plain())["coefficients"])


def test_copies_that_crowd_a_block_still_spread_over_the_folds(monkeypatch):
    cohort = scenario(2, 4000, 0).assign(flag=lambda frame: frame["x1"] > 0)
    monkeypatch.setattr("earl_spark.io.tables.block_rows", lambda *_: 1000)
    monkeypatch.setattr("earl_spark.steps.census.block_rows", lambda *_: 1000)
    from earl_spark.steps import census

    within_blocks = calls_of(monkeypatch, census, "_number_within_block")
    result = earl_spark.fit(cohort, **SCENARIO | {"id": None, "covariates": ["flag"]}, **PARAMETRIC)
    assert len(within_blocks) == 4
    # The first copy in each block keeps its cluster.
    assert result.summary["data"]["n_clusters"] == 4000 - 2 * 3
    shares = pd.crosstab(result.weights["fold"], cohort["flag"], normalize="columns")
    np.testing.assert_allclose(shares, 0.2, atol=0.04)


def test_a_rough_ranking_still_delivers_the_exact_rule(monkeypatch):
    expected = coefficients(plain())
    monkeypatch.setattr(tuning, "_MANY_ROWS", 100)
    solves = calls_of(monkeypatch, tuning, "solve_smooth_paths")
    result = earl_spark.fit(claims_cohort(3000), **SETTINGS)
    assert {tolerance for *_, tolerance in solves} == {tuning._MANY_ROWS_TOLERANCE}
    np.testing.assert_allclose(coefficients(result), expected, rtol=1e-7)


def test_paths_solved_in_batches_give_the_same_rule(monkeypatch):
    expected = coefficients(plain())
    monkeypatch.setattr(paths, "_MAX_COEFFICIENTS", 50)
    stacks = calls_of(monkeypatch, paths.Solution, "stack")
    np.testing.assert_allclose(coefficients(earl_spark.fit(claims_cohort(3000), **SETTINGS)), expected, rtol=1e-7)
    assert min(len(batches) for (batches,) in stacks) > 1


def test_a_gram_matrix_made_in_parts(monkeypatch):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(101, 3)), rng.random(101)
    monkeypatch.setattr("earl_spark.core.design._GRAM_ENTRIES", 60)
    grams = calls_of(monkeypatch, Design, "gram")
    np.testing.assert_allclose(Design(x).gram(weights), x.T @ np.diag(weights) @ x)
    assert len(grams) == 15


@pytest.mark.parametrize("count", [2, 9])
def test_gram_matrices_for_few_and_for_many_weights(count):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(50, 4)), rng.random((count, 50))
    np.testing.assert_allclose(Design(x).grams(weights), np.einsum("mn,ni,nj->mij", weights, x, x))


def test_permutations_on_a_sample_say_so(monkeypatch):
    from earl_spark.steps import inference

    for module in ("inference", "warnings"):
        monkeypatch.setattr(f"earl_spark.steps.{module}.MAX_PERMUTED_ROWS", 500)
    tests = calls_of(monkeypatch, inference, "p_values")
    result = earl_spark.fit(
        scenario(2, 2000, 0), **SCENARIO, outcome_model=RIGHT_OUTCOME, rule_covariates=["x1"], rule={"permutations": 99}
    )
    assert len(tests[0][0]) == pytest.approx(500, abs=60)
    assert whole(result)["p_values"]["x1"] < 0.05
    assert "The p-values come from a sample of about 500 rows." in result.summary["notes"]


@pytest.mark.thorough
def test_a_rule_too_long_for_sql_says_so(monkeypatch):
    monkeypatch.setattr("earl_spark.workflows.publish._MAX_SQL_TERMS", 5)
    summary = earl_spark.fit(claims_cohort(600), **SETTINGS, output="runs").summary
    assert not Path(summary["run_dir"], "rule.sql").exists()
    assert "too many for rule.sql" in summary["warnings"][-1]


def test_spark_rows_are_joined_into_blocks(monkeypatch):
    import pyarrow as pa

    from earl_spark.engines.spark.columns import Crossing

    monkeypatch.setattr("earl_spark.engines.spark.columns.block_rows", lambda *_: 25)
    batches = pa.table({"c0": range(70)}).to_batches(10)
    blocks = list(Crossing(["a.b"], [[0]]).blocks(iter(batches)))
    assert [len(block) for block in blocks] == [30, 30, 10]
    assert pa.concat_tables(blocks)["a.b"].to_pylist() == list(range(70))


def test_numbers_cross_in_arrays_with_their_nulls_and_types(spark, monkeypatch):
    import pyarrow as pa

    from earl_spark.data.request import Request
    from earl_spark.engines.spark.engine import SparkEngine

    monkeypatch.setattr("earl_spark.engines.spark.columns._MOST_IN_AN_ARRAY", 3)
    columns = {"name": ["a", None, "c"]}
    for k in range(4):
        columns[f"id.{k}"] = pa.array([2**62 + k, None if k % 2 else 0, -k])
        columns[f"cost {k}"] = pa.array([k / 3, -np.inf, None if k else 1.0])
        columns[f"flag{k}"] = pa.array([0, 1, k], pa.int8())
    table = pa.table(columns)
    opened = SparkEngine(spark, scratch=None).open(to_spark(spark, table), Request({"test": table.column_names}))
    assert len(opened.blocks.frame.columns) == 7
    assert opened.blocks.sum(lambda block: [block]) == [table]


@pytest.mark.thorough
@pytest.mark.parametrize(("rule", "is_rounded"), [({}, True), ({"max_share": 0.3}, False), ({"form": "tree"}, False)])
def test_single_precision_is_only_for_rules_that_it_hardly_moves(monkeypatch, rule, is_rounded):
    settings = SETTINGS | {"rule": {"form": "linear"} | rule}
    in_double = whole(earl_spark.fit(claims_cohort(3000), **settings))
    monkeypatch.setattr("earl_spark.steps.weights._MANY_ROWS", 0)
    in_single = whole(earl_spark.fit(claims_cohort(3000), **settings))
    assert (in_single != in_double) == is_rounded
    if is_rounded:
        assert in_single["coefficients"] == pytest.approx(in_double["coefficients"], rel=1e-6)
    assert in_single["gain"]["treat_all"] == pytest.approx(in_double["gain"]["treat_all"], rel=1e-9)


@pytest.mark.skipif(os.environ.get("EARL_TEST_SPARK") == "connect", reason="Connect has no status tracker")
def test_spark_jobs_do_not_grow_with_folds_lambdas_or_subpopulations(spark):
    frame = to_spark(spark, scenario(2, 3000, 0).assign(site=lambda df: df["id"] % 12))

    def last_job():
        """Spark numbers its jobs in order, so a small one of our own tells how many have run."""
        spark.sparkContext.setJobGroup("probe", "probe")
        spark.sparkContext.parallelize([0], 1).count()
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        return max(spark.sparkContext.statusTracker().getJobIdsForGroup("probe"))

    def jobs(**settings):
        before = last_job()
        assert earl_spark.fit(frame, **SCENARIO, **PARAMETRIC, **settings).summary["engine"] == "spark"
        return last_job() - before - 1

    few = jobs(folds=2, rule={"lambdas": [1]})
    assert 5 <= few <= 20
    assert jobs(folds=10, by="site", rule={"form": "linear", "cv_folds": 8, "pooling": "none"}) == few
    assert jobs(by="site", **LINEAR) == few + 1
