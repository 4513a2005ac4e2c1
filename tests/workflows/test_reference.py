"""Against values that DynTxRegime, CVXPY and published analyses give."""

import causaldata
import numpy as np
import pytest

import earl_spark
from earl_spark.study.scenarios import COVARIATES
from tests.support import (
    EXPECTED,
    REFERENCE,
    RIGHT_OUTCOME,
    RIGHT_PROPENSITY,
    SCENARIO,
    as_pandas,
    coefficients,
    risk,
    to_spark,
    whole,
)

RAW = REFERENCE[["id", *COVARIATES, "a", "y"]]
FULL_SAMPLE = SCENARIO | {
    "propensity": RIGHT_PROPENSITY,
    "outcome_model": RIGHT_OUTCOME,
    "splitting": "none",
    "clip": 0,
}


def paper_rule(case):
    return {"objective": "paper", "loss": case["loss"], "lambdas": [case["lambda"]]}


def check_case(result, case):
    exact, hinge = case["exact"], case["loss"] == "hinge"
    w1, w0 = REFERENCE["w_treated"].to_numpy(), REFERENCE["w_control"].to_numpy()
    u, v = np.maximum(w1, 0) + np.maximum(-w0, 0), np.maximum(-w1, 0) + np.maximum(w0, 0)
    x = np.column_stack([np.ones(len(RAW)), RAW[COVARIATES]])
    reached = risk(case["loss"], x, u, v, case["lambda"] * np.r_[0, np.ones(10)], coefficients(result))
    assert reached == pytest.approx(exact["objective"], rel=1e-6 if hinge else 1e-7)
    assert whole(result)["objective"] == pytest.approx(exact["objective"], rel=1e-6 if hinge else 1e-7)
    assert whole(result)["converged"]
    if not hinge:
        np.testing.assert_allclose(coefficients(result), exact["coefficients"], atol=1e-4, rtol=0)


@pytest.mark.everyday
@pytest.mark.parametrize("fitting", ["grouped", "summed"])
def test_nuisances_and_weights_match_dyntxregime(engine, fitting, request):
    data = RAW if engine == "local" else to_spark(request.getfixturevalue("spark"), RAW).repartition(2)
    result = earl_spark.fit(data, **FULL_SAMPLE, rule=paper_rule(EXPECTED[0]), fitting=fitting)
    weights = as_pandas(result.weights).sort_values("id")
    columns = ["propensity", "q_treated", "q_control", "w_treated", "w_control"]
    assert list(weights.columns) == ["id", "fold", *columns]
    assert result.summary["engine"] == engine
    np.testing.assert_allclose(weights[columns], REFERENCE[columns], atol=1e-6, rtol=0)
    check_case(result, EXPECTED[0])


@pytest.mark.parametrize("fitting", ["grouped", "summed"])
@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: f"{case['loss']}-{case['lambda']}")
def test_rules_reach_the_exact_optimum(case, fitting):
    check_case(earl_spark.fit(RAW, **FULL_SAMPLE, rule=paper_rule(case), fitting=fitting), case)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: f"{case['loss']}-{case['lambda']}")
def test_rules_reach_the_exact_optimum_on_spark(case, spark):
    check_case(earl_spark.fit(RAW, **FULL_SAMPLE, rule=paper_rule(case), engine="spark"), case)


def test_nsw_randomized_difference():
    nsw = causaldata.nsw_mixtape.load_pandas().data
    result = earl_spark.fit(
        nsw,
        treatment="treat",
        outcome="re78",
        better="higher",
        covariates=["age", "educ", "re74", "re75"],
        propensity={"constant": 185 / 445},
    )
    assert whole(result)["n"] == 445
    assert whole(result)["crude_difference"]["estimate"] == pytest.approx(1794.34, abs=0.005)
    assert whole(result)["ipw"]["ate"]["estimate"] == pytest.approx(1794.34, abs=0.005)


def test_nhefs_normalized_ipw_effect():
    labels, numbers = ["sex", "race", "education", "exercise", "active"], ["age", "smokeintensity", "smokeyrs", "wt71"]
    result = earl_spark.fit(
        causaldata.nhefs_complete.load_pandas().data,
        treatment="qsmk",
        outcome="wt82_71",
        better="lower",
        covariates=labels + numbers,
        categorical=labels,
        propensity={"learner": "logistic", "terms": [*labels, *numbers, *(f"{name}^2" for name in numbers)]},
        outcome_model="linear",
        splitting="none",
    )
    assert whole(result)["n"] == 1566
    assert whole(result)["ipw"]["ate"]["estimate"] == pytest.approx(3.4405, abs=5e-5)
