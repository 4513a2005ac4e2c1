"""Censored and missing outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import CensoredData, ecdf

import earl_spark
from earl_spark import InputError
from earl_spark.study.scenarios import scenario
from earl_spark.study.survival import HORIZON, survival_cohort
from tests.support import LINEAR, ONE_CANDIDATE, PARAMETRIC, SCENARIO, coefficients, whole

PLAIN = {"id": "id", "treatment": "a", "better": "higher", "covariates": ["x1", "x2", "x3", "x4"]}
TIMED = PLAIN | {"time": "days", "event": "event", "horizon": HORIZON}


@pytest.mark.thorough
@pytest.mark.parametrize("measure", ["restricted_mean", "event_free"])
def test_with_no_censoring_the_result_is_the_plain_one(measure):
    cohort = survival_cohort(600, 0).assign(event=1)
    outcome = cohort["days"].clip(upper=HORIZON) if measure == "restricted_mean" else cohort["days"] > HORIZON
    timed = earl_spark.fit(cohort, **TIMED, **LINEAR, measure=measure)
    plain = earl_spark.fit(cohort.assign(y=outcome), **PLAIN, **LINEAR, outcome="y")
    np.testing.assert_allclose(coefficients(timed), coefficients(plain))
    assert whole(timed)["value"]["rule"] == pytest.approx(whole(plain)["value"]["rule"])


@pytest.mark.thorough
def test_dependent_censoring_is_corrected_where_complete_cases_mislead():
    cohort = survival_cohort(12_000, 0)
    seen = cohort[(cohort["event"] == 1) | (cohort["days"] >= HORIZON)].assign(
        y=lambda df: df["days"].clip(upper=HORIZON)
    )
    assert len(seen) / len(cohort) == pytest.approx(0.6, abs=0.03)
    ours = whole(earl_spark.fit(cohort, **TIMED, **PARAMETRIC))["value"]
    naive = whole(earl_spark.fit(seen, **PLAIN, **PARAMETRIC, outcome="y"))["value"]
    for policy, truth in (("treat_none", cohort["mean_0"].mean()), ("treat_all", cohort["mean_1"].mean())):
        assert abs(ours[policy]["estimate"] - truth) < 2.5 * ours[policy]["se"] < abs(naive[policy]["estimate"] - truth)


@pytest.mark.thorough
@pytest.mark.slow_on_spark
def test_in_a_trial_the_values_are_kaplan_meiers(engine):
    cohort = survival_cohort(1500, 0).assign(x1=lambda df: df["x4"] ** 2, days=lambda df: np.ceil(df["days"] / 30) * 30)
    settings = TIMED | {"covariates": ["x1"], "propensity": {"constant": 0.5}, "outcome_model": "linear"}
    value = whole(earl_spark.fit(cohort, **settings, measure="event_free", engine=engine))["value"]
    for arm, policy in enumerate(["treat_none", "treat_all"]):
        in_arm = cohort[cohort["a"] == arm]
        curve = ecdf(CensoredData.right_censored(in_arm["days"], in_arm["event"] == 0)).sf
        assert value[policy]["estimate"] == pytest.approx(curve.evaluate(HORIZON), abs=0.25 * value[policy]["se"])


@pytest.mark.thorough
def test_hazards_need_not_be_proportional():
    """Acute patients have early events, and those treated also leave early. All others have both late."""
    rng = np.random.default_rng(0)
    acute, treated = rng.random((2, 40_000)) < [[0.4], [0.5]]
    event_day = np.where(acute, 900 * rng.weibull(0.4, 40_000), 400 * rng.weibull(2.5, 40_000))
    exit_day = np.where(acute & treated, rng.uniform(0, 60, 40_000), rng.uniform(200, 365, 40_000))
    exit_day[rng.random(40_000) < 0.5] = np.inf
    cohort = pd.DataFrame({"id": np.arange(40_000), "acute": acute, "a": treated})
    cohort = cohort.assign(days=np.minimum(event_day, exit_day), event=event_day <= exit_day)
    settings = TIMED | PARAMETRIC | {"covariates": ["acute"], "horizon": 365, "rule": ONE_CANDIDATE}
    value = whole(earl_spark.fit(cohort, **settings, measure="event_free"))["value"]["treat_all"]

    by_stratum = 0
    for is_acute, stratum in cohort[treated].groupby("acute"):
        curve = ecdf(CensoredData.right_censored(stratum["days"], ~stratum["event"])).sf
        by_stratum += np.mean(acute == is_acute) * curve.evaluate(365)
    assert value["estimate"] == pytest.approx(by_stratum, abs=0.2 * value["se"])


@pytest.mark.thorough
@pytest.mark.parametrize("how", ["censored", "missing"])
def test_a_few_lost_patients_add_no_noise(how):
    rng = np.random.default_rng(3)
    cohort = pd.DataFrame(rng.random((2600, 130)) < np.geomspace(0.01, 0.5, 130)).add_prefix("dx")
    settings = PLAIN | {"covariates": list(cohort), "rule_covariates": ["dx129"], "rule": ONE_CANDIDATE}
    bleeds, is_lost = rng.random(2600) < 0.18, np.arange(2600) < 8
    cohort = cohort.assign(id=np.arange(2600), a=rng.integers(2, size=2600), event=bleeds & ~is_lost)
    cohort = cohort.assign(days=np.where(bleeds | is_lost, rng.integers(5, 90, 2600), 400))
    cohort["y"] = np.where(is_lost, np.nan, ~bleeds)
    if how == "censored":
        settings |= {"time": "days", "event": "event", "horizon": 90, "measure": "event_free"}
    else:
        settings |= {"outcome": "y", "missing_outcome": "reweight"}
    result = earl_spark.fit(cohort, **settings, propensity={"constant": 0.5}, outcome_model="none")
    assert whole(result)["value"]["observed"]["se"] == pytest.approx(bleeds.std() / 2600**0.5, rel=0.02)


@pytest.mark.thorough
def test_missing_outcomes_are_reweighted():
    cohort = scenario(2, 6000, 0)
    lost = np.random.default_rng(5).random(len(cohort)) < expit(cohort["x3"] + cohort["x4"] - 1)
    result = earl_spark.fit(
        cohort.assign(y=cohort["y"].mask(lost)), **SCENARIO, **PARAMETRIC, missing_outcome="reweight"
    )
    assert (
        abs(whole(result)["value"]["observed"]["estimate"] - cohort["y"].mean())
        < abs(cohort["y"][~lost].mean() - cohort["y"].mean()) / 5
    )
    assert (len(result.weights), result.summary["data"]["n_unseen_outcomes"]) == (len(cohort), lost.sum())


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({}, {"horizon": 1e6}, "Nobody is followed to the horizon"),
        ({}, {"horizon": None}, "time, event and horizon go together"),
        ({"event": lambda df: df["event"] + 1}, {}, "Set event_label to the label of"),
        ({"days": lambda df: df["days"] - 50}, {}, "is negative in some rows"),
        ({}, {"covariates": ["x1", "event"]}, "'event' is the event"),
    ],
)
def test_bad_follow_up(change, settings, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(survival_cohort(300, 0).assign(**change), **TIMED | settings)


def costs_with_deaths(rows=20_000):
    """The treatment does nothing but make people leave the plan sooner, as age does. A death costs 50,000."""
    rng = np.random.default_rng(1)
    age, a = rng.normal(size=rows), rng.integers(2, size=rows)
    dies = rng.random(rows) < 0.15 + 0.05 * np.sign(age)
    whole_at = np.where(dies, rng.integers(1, 365, rows), 365)
    leaves = np.ceil(rng.exponential(365 / (np.where(a, 0.9, 0.1) * np.exp(0.3 * age))))
    cost = 1000 + 50_000 * dies + rng.normal(0, 200, rows)
    seen = np.where(leaves >= whole_at, cost, np.nan)
    return pd.DataFrame({"age": age, "a": a, "cost": seen, "days": np.minimum(leaves, whole_at)})


COSTS = {"treatment": "a", "outcome": "cost", "better": "lower", "covariates": ["age"], "missing_outcome": "reweight"}


@pytest.mark.thorough
def test_a_total_that_death_completes_is_weighted_by_its_own_time():
    corrected = whole(earl_spark.fit(costs_with_deaths(), **COSTS, **PARAMETRIC, followed="days"))
    for estimate, truth in ((corrected["ate"], 0), (corrected["value"]["treat_all"], 8500)):
        assert abs(estimate["estimate"] - truth) < 2 * estimate["se"]
    in_one_step = whole(earl_spark.fit(costs_with_deaths(), **COSTS, **PARAMETRIC))["ate"]
    assert in_one_step["estimate"] > 5 * in_one_step["se"]


@pytest.mark.thorough
def test_totals_that_are_lost_only_at_the_end_are_reweighted_too():
    cohort = costs_with_deaths(4000).assign(days=365)
    timed, plain = (whole(earl_spark.fit(cohort, **COSTS, followed=followed))["ate"] for followed in ("days", None))
    assert timed["estimate"] == pytest.approx(plain["estimate"], abs=0.2 * plain["se"])
    assert timed["se"] == pytest.approx(plain["se"], rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"missing_outcome": "error"}, "followed needs missing_outcome"),
        ({"covariates": ["age", "days"]}, "is the time followed"),
        ({"followed": "gappy"}, "missing or negative"),
    ],
)
def test_the_time_followed_is_checked(change, message):
    cohort = costs_with_deaths(500).assign(gappy=lambda df: df["days"].shift())
    with pytest.raises(earl_spark.InputError, match=message):
        earl_spark.fit(cohort, **COSTS | {"followed": "days"} | change)
