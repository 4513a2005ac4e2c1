"""The default nuisances on skewed costs, sparse flags and tables larger than their sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.neighbors import KNeighborsRegressor

import earl_spark
from benchmarks.claims_cohorts import draw_cohort, draw_traits
from earl_spark import InputError
from earl_spark.core.design import Design
from earl_spark.core.nuisance.base import NuisanceRows, as_observed
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.ranks import choose_ranks
from earl_spark.core.nuisance.smooth import fit_smooth
from earl_spark.study.scenarios import kang_schafer
from tests.support import ONE_CANDIDATE, whole

ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "lower", "rule": ONE_CANDIDATE}


@pytest.mark.thorough
def test_a_cost_and_its_logarithm_give_the_same_answer():
    rng = np.random.default_rng(0)
    prior = np.where(rng.random(4000) < 0.15, 0, np.exp(7 + 1.8 * rng.normal(size=4000)))
    spending = (np.log(prior + 50) - 6.7) / 1.9
    cohort = pd.DataFrame({"id": np.arange(4000), "a": 1 * (rng.random(4000) < expit(0.7 * spending - 0.5))})
    cohort["y"] = np.exp(8 + 0.8 * spending + 1.2 * rng.normal(size=4000))
    raw, logged = (
        whole(earl_spark.fit(cohort.assign(prior=values), **ROLES, covariates=["prior"]))["ate"]
        for values in (prior, np.log1p(prior))
    )
    assert raw["estimate"] == pytest.approx(logged["estimate"], abs=0.05 * logged["se"])
    assert raw["low"] < 0 < raw["high"]


def fitted(x, response):
    size = len(x)
    rows = NuisanceRows(x, np.arange(size) % 2, response, np.ones(size), np.arange(size, dtype=np.uint64))
    return Flexible(smooth=True, outputs=2, sign=1.0, seed=0).fit(rows)


def test_predictions_are_flat_beyond_the_training_rows():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.normal(size=1000), rng.lognormal(0, 1.5, 1000)])
    model = fitted(Design(x), x[:, 1] ** 2 + np.log(x[:, 2]) + rng.normal(size=1000))
    edge = x.max(axis=0, keepdims=True)
    np.testing.assert_allclose(model.predict(Design(edge * [1, 1e6, 1e6])), model.predict(Design(edge)))


def test_one_huge_cost_is_not_taken_for_a_rare_flags_effect():
    rng = np.random.default_rng(0)
    has_flag = np.arange(2000) < 3
    x = np.column_stack([np.ones(2000), rng.normal(size=2000), has_flag / has_flag.std()])
    cost = rng.lognormal(8, 1, 2000)
    cost[0] = 100 * cost.mean()
    assert fitted(Design(x), cost).predict(Design(x[1:3])).max() < 3 * cost.mean()


@pytest.mark.parametrize("seed", range(3))
def test_the_model_of_costs_keeps_their_mean_however_heavy_the_tail(seed):
    """At the optimum of a log-link model, the intercept's equation says so."""
    rng = np.random.default_rng(seed)
    x = Design(np.column_stack([np.ones(1500), rng.normal(size=(1500, 8))]))
    cost = rng.lognormal(0.5 * x.dense[:, 1], 2)
    arm = np.arange(1500) % 2
    rows = NuisanceRows(x, arm, cost / cost.mean(), np.ones(1500), np.arange(1500, dtype=np.uint64))
    _, model = fit_smooth(rows, "log", outputs=2, first_rows=1100)
    assert np.exp(as_observed(model.scores(x), arm)).mean() == pytest.approx(1)


@pytest.mark.thorough
def test_one_huge_cost_does_not_raise_everyones_prediction():
    cohort = draw_cohort(draw_traits(126), 126)
    weights = earl_spark.fit(cohort.table, **cohort.settings, rule=ONE_CANDIDATE).weights
    assert weights.groupby("fold")["q_control"].mean().max() < 1.5 * cohort.untreated_mean.mean()


def test_sparse_and_dense_columns_get_the_same_ranks():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(0.05, 0.2, 3000)
    columns = np.column_stack([counts, -counts, 20.0 * (rng.random(3000) < 0.01)])
    ones = np.ones((3000, 1))
    designs = Design(np.hstack([ones, columns])), Design(ones, sparse.csr_matrix(columns))
    as_dense, as_sparse = (choose_ranks(x).apply(x).to_array() for x in designs)
    np.testing.assert_allclose(as_dense - as_dense[0], as_sparse - as_sparse[0], atol=1e-12)
    assert np.abs(as_sparse).max() < 4


def flagged(rows, flags, rng):
    table = pd.DataFrame(rng.random((rows, flags)) < np.geomspace(0.01, 0.2, flags)).add_prefix("dx")
    return table.assign(id=np.arange(rows)), list(table)


@pytest.mark.thorough
def test_idle_flags_make_no_poor_overlap():
    rng = np.random.default_rng(0)
    cohort, flags = flagged(1000, 200, rng)
    cohort = cohort.assign(a=1 * (rng.random(1000) < 0.15), y=rng.normal(size=1000))
    result = earl_spark.fit(cohort, **ROLES, covariates=flags, rule_covariates=["dx199"])
    assert result.summary["diagnostics"]["effective_sample_size"]["treated"] > 0.9 * cohort["a"].sum()
    assert result.summary["warnings"] == []


@pytest.mark.thorough
def test_the_nuisances_error_keeps_falling_past_their_sample():
    def errors(rows):
        rng = np.random.default_rng(0)
        cohort, flags = flagged(rows, 70, rng)
        risk = cohort[flags].to_numpy() @ np.cos(np.arange(70)) * 0.4
        cohort = cohort.assign(a=1 * (rng.random(rows) < expit(risk)), y=risk + rng.normal(size=rows))
        result = earl_spark.fit(cohort, **ROLES, covariates=flags, rule_covariates=["dx69"], task_memory_mb=20)
        assert result.summary["nuisances"]["propensity"]["rows_sampled"] < 2500
        weights = result.weights
        return np.array([np.var(weights["propensity"] - expit(risk)), np.var(weights["q_control"] - risk)])

    assert np.all(errors(60_000) < errors(6000) / 5)


@pytest.mark.thorough
def test_covariates_past_a_learners_limit_are_told_of():
    rng = np.random.default_rng(0)
    cohort, flags = flagged(500, 110, rng)
    cohort = cohort.assign(a=rng.integers(2, size=500), y=rng.normal(size=500))
    result = earl_spark.fit(cohort, **ROLES, covariates=flags, rule_covariates=["dx0"], propensity="boosting")
    (warning,) = [each.message for each in result.notes if each.code == "screened"]
    assert warning.startswith("propensity uses the 100 of 110 terms")


KANG_SCHAFER = ROLES | {"covariates": ["x1", "x2", "x3", "x4"], "propensity": {"column": "chance"}, "clip": 0}
LEAST_VARIANCE = {"learner": "linear", "objective": "min_variance"}


@pytest.mark.parametrize("fitting", ["grouped", "summed"])
def test_min_variance_is_weighted_least_squares_in_each_arm(fitting):
    cohort = kang_schafer(1500, seed=0)
    result = earl_spark.fit(cohort, **KANG_SCHAFER, outcome_model=LEAST_VARIANCE, splitting="none", fitting=fitting)
    x = np.column_stack([np.ones(1500), cohort[KANG_SCHAFER["covariates"]]])
    for arm, name, chance in ((1, "q_treated", cohort["chance"]), (0, "q_control", 1 - cohort["chance"])):
        root = np.sqrt((cohort["a"] == arm) * (1 - chance) / chance**2).to_numpy()
        coef = np.linalg.lstsq(x * root[:, None], cohort["y"] * root, rcond=None)[0]
        np.testing.assert_allclose(result.weights[name], x @ coef, rtol=1e-7)


def test_min_variance_needs_a_model_that_takes_weights():
    for learner in ("none", KNeighborsRegressor()):
        with pytest.raises(InputError, match="remove objective"):
            earl_spark.fit(kang_schafer(200, 0), **KANG_SCHAFER, outcome_model=LEAST_VARIANCE | {"learner": learner})
