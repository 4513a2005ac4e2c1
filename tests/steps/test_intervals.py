"""Standard errors by `cluster`, and intervals where a few events, costs or clusters decide an estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import earl_spark
from earl_spark import InputError
from earl_spark.core.inference.intervals import Estimate
from earl_spark.core.inference.tails import PowerSums
from tests.support import ONE_CANDIDATE, PARAMETRIC, PRESCRIBED, prescribed, whole


@pytest.mark.thorough
def test_cluster_changes_the_standard_errors_and_nothing_else():
    cohort = prescribed(3000, 150)
    settings = PRESCRIBED | {"task_memory_mb": 10, "id": None}
    plain, clustered = (earl_spark.fit(cohort, **settings, cluster=name) for name in (None, "practice"))
    pd.testing.assert_frame_equal(plain.weights, clustered.weights)
    assert whole(plain)["coefficients"] == whole(clustered)["coefficients"]

    scores = clustered.weights["w_treated"]
    sums = (scores - scores.mean()).groupby(cohort["practice"]).sum()
    se = np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(scores)
    assert whole(clustered)["value"]["treat_all"]["se"] == pytest.approx(se)
    assert se > 1.3 * whole(plain)["value"]["treat_all"]["se"]
    assert clustered.summary["data"]["n_clusters"] == 50


@pytest.mark.parametrize("name", ["doc", "id"])
def test_the_cluster_may_be_a_covariate_or_the_id(name):
    cohort = prescribed(1000, 45)
    assert earl_spark.fit(cohort, **PRESCRIBED, cluster=name).summary["data"]["n_clusters"] == cohort[name].nunique()


@pytest.mark.parametrize(
    ("practice", "message"),
    [
        (lambda df: df["practice"].mask(df.index < 7), "cluster 'practice' is missing in 7 rows"),
        (lambda df: df["practice"] % 3, "only 3 distinct values"),
    ],
)
def test_a_bad_cluster_is_refused(practice, message):
    with pytest.raises(InputError, match=message):
        earl_spark.fit(prescribed(500, 30).assign(practice=practice), **PRESCRIBED, cluster="practice")


def test_an_arm_without_events_has_the_variance_that_the_model_implies():
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame({"age": rng.normal(size=3000), "region": np.arange(3000) % 6})
    cohort["a"] = 1 * (rng.random(3000) < 0.15)
    cohort["y"] = (rng.random(3000) < 0.03) & ~((cohort["region"] == 0) & (cohort["a"] == 1))
    result = earl_spark.fit(
        cohort, treatment="a", outcome="y", better="lower", covariates=["age"], by="region", rule=ONE_CANDIDATE
    )
    weights, treated = result.weights[cohort["region"] == 0], cohort["a"][cohort["region"] == 0] == 1
    risk = weights["q_treated"].where(treated, weights["q_control"])
    chance = weights["propensity"].where(treated, 1 - weights["propensity"])
    implied = np.sqrt((risk * (1 - risk) / chance**2).sum() * 500 / 499) / 500
    effect = result.summary["groups"][1]["ate"]
    assert effect["se"] == pytest.approx(implied)
    assert implied > 1.5 * (weights["w_treated"] - weights["w_control"]).sem()


def uneven_clusters(rng):
    sizes = np.ceil(30 * rng.lognormal(0, 1.2, 15))
    return rng.normal(size=15) * np.sqrt(sizes + 0.1 * sizes**2), sizes


def skewed_costs(rng):
    return rng.lognormal(0, 1.5, 300) - np.exp(1.5**2 / 2), np.ones(300)


@pytest.mark.parametrize("draw", [uneven_clusters, skewed_costs])
def test_intervals_cover_where_plain_ones_do_not(draw):
    rng = np.random.default_rng(0)
    covered, plain_covered = [], []
    for _ in range(3000):
        totals, sizes = draw(rng)
        mean = totals.sum() / sizes.sum()
        variance = ((totals - mean * sizes) ** 2).sum() / sizes.sum() ** 2
        estimate = Estimate.of(mean, variance, len(sizes), PowerSums.of(totals[None], sizes).tails(0))
        covered.append(estimate.low <= 0 <= estimate.high)
        plain_covered.append(abs(mean) <= 2.05 * estimate.se)
    assert np.mean(plain_covered) < 0.91
    assert 0.925 < np.mean(covered) < 0.97


@pytest.mark.parametrize("arms", [2, 3, 10])
def test_the_luckiest_of_tied_arms_seems_to_beat_their_mean_in_one_run_of_twenty(arms):
    values = np.random.default_rng(0).normal(size=(200_000, arms))
    leads = (values.max(axis=1) - values.mean(axis=1)) / np.sqrt(1 - 1 / arms)
    plain = Estimate(0.0, 1.0, low=-stats.norm.isf(0.025), high=stats.norm.isf(0.025))
    assert np.mean(leads + plain.low > 0) > 0.022 * arms
    assert np.mean(leads + plain.as_best_of(arms).low > 0) == pytest.approx(0.05, abs=0.002)


BY_PRACTICE = PARAMETRIC | {"treatment": "a", "outcome": "y", "better": "higher", "covariates": ["age"]}
BY_PRACTICE |= {"cluster": "practice", "guideline": "age > 0"}


def in_practices(practices, seed=0):
    """Each has 25 patients and its own level of the outcome. The treatment has no effect."""
    rng = np.random.default_rng(seed)
    practice = np.arange(25 * practices) % practices
    noise = 0.3 * rng.normal(size=practices)[practice] + rng.normal(size=len(practice))
    cohort = pd.DataFrame({"practice": practice, "age": rng.normal(size=len(practice))})
    return cohort.assign(y=cohort["age"] + noise, a=1 * (rng.random(len(practice)) < 0.5))


@pytest.mark.thorough
def test_intervals_cover_where_three_practices_treat_and_the_others_do_not():
    covered, plain_covered = [], []
    for seed in range(80):
        cohort = in_practices(40, seed).assign(a=lambda df: 1 * (df["practice"] < 3))
        effect = whole(earl_spark.evaluate(cohort, **BY_PRACTICE))["ate"]
        covered.append(effect["low"] <= 0 <= effect["high"])
        plain_covered.append(abs(effect["estimate"]) <= 2.02 * effect["se"])
    assert np.mean(plain_covered) < 0.9
    assert np.mean(covered) >= 0.925


def test_an_arm_of_one_practice_gets_no_verdict():
    cohort = in_practices(200).assign(a=lambda df: 1 * (df["practice"] == 0))
    assert "power" in whole(earl_spark.evaluate(cohort, **BY_PRACTICE))["withheld_by"]


def test_practices_with_no_choice_do_not_narrow_the_interval_of_the_effect():
    cohort = in_practices(100).assign(a=lambda df: df["a"] * (df["practice"] < 5))
    settings = BY_PRACTICE | {"propensity": {"constant": 0.5}, "never_treat": "practice >= 5"}
    plain, costly = (whole(earl_spark.evaluate(cohort, **settings, treatment_cost=cost))["ate"] for cost in (0, 5))
    assert plain["high"] - plain["low"] > 2 * stats.t.ppf(0.975, 4) * plain["se"]
    assert (costly["low"] + 5, costly["high"] + 5) == pytest.approx((plain["low"], plain["high"]))


def test_the_default_clip_leaves_a_rare_treatment_its_standard_error():
    cohort = in_practices(400).assign(a=lambda df: 1 * (df.index < 50))
    settings = BY_PRACTICE | {"cluster": None}
    default, given = (earl_spark.evaluate(cohort, **settings, **clip) for clip in ({}, {"clip": 0.01}))
    noise = cohort["y"] - cohort["age"]
    assert whole(default)["ate"]["se"] == pytest.approx(noise[:50].sem(), rel=0.15)
    assert (default.summary["settings"]["clip"], given.summary["settings"]["clip"]) == (0.0005, 0.01)
    assert any("too narrow" in warning for warning in given.summary["warnings"])
