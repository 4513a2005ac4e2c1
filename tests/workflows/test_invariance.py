"""Default recommendations depend on the data, and not on how it is laid out or measured."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, LINEAR, PARAMETRIC, coefficients, to_spark, whole

OUTCOMES = ["costs", "binary", "continuous"]


@cache
def baseline(outcome, form="auto"):
    cohort = claims_cohort(1500, seed=1)
    cost = cohort["cost_12m"]
    steps = 3 * ((cohort["age"] > 60) & (cohort["ldl"] > 130) & (cohort["sex"] == "F"))
    cohort["cost_12m"] = {"costs": cost, "binary": 1.0 * (cost > 6000), "continuous": cost**0.2 + steps}[outcome]
    return cohort, earl_spark.fit(cohort, **CLAIMS, rule={"form": form}).rule.recommend(cohort)


def assert_same(scored, expected):
    np.testing.assert_allclose(scored["score"], expected["score"], atol=1e-6 * expected["score"].abs().max())
    assert scored["recommended"].tolist() == expected["recommended"].tolist()


CHANGES = {
    "row order": lambda df: (df.sample(frac=1, random_state=0), {}),
    "units": lambda df: (df.assign(ldl=df["ldl"] / 38.67, age=df["age"] * 365.25 + 1e4), {}),
    "outcome scale": lambda df: (df.assign(cost_12m=1000 * df["cost_12m"] + 50), {}),
    "outcome sign": lambda df: (df.assign(cost_12m=-df["cost_12m"]), {"better": "higher"}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_linear_rule_is_unchanged(outcome, change):
    cohort, expected = baseline(outcome, "linear")
    changed, settings = CHANGES[change](cohort)
    assert_same(earl_spark.fit(changed, **CLAIMS | LINEAR | settings).rule.recommend(changed).sort_index(), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("change", CHANGES)
def test_a_risk_rule_is_unchanged_but_for_its_units_and_its_round_knots(change):
    cohort, expected = baseline("binary", "risk")
    changed, settings = CHANGES[change](cohort)
    scored = earl_spark.fit(changed, **CLAIMS | settings, rule={"form": "risk"}).rule.recommend(changed).sort_index()
    if change == "units":
        assert scored["score"].corr(expected["score"]) > 0.995
    else:
        assert_same(scored.assign(score=scored["score"] / (1000 if change == "outcome scale" else 1)), expected)


@pytest.mark.parametrize(("outcome", "partitions"), [("costs", 1), ("continuous", 5)])
def test_spark_gives_the_same_recommendations(spark, outcome, partitions):
    cohort, expected = baseline(outcome)
    result = earl_spark.fit(to_spark(spark, cohort).repartition(partitions), **CLAIMS)
    assert result.summary["engine"] == "spark"
    assert_same(result.rule.recommend(cohort), expected)


@pytest.mark.slow_on_spark
def test_identical_rows_spread_over_the_same_folds_on_both_engines(spark):
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(rng.integers(0, 2, (2000, 4)), columns=["u", "v", "a", "y"])
    settings = {"treatment": "a", "outcome": "y", "better": "higher", "covariates": ["u", "v"]} | PARAMETRIC | LINEAR
    local = earl_spark.fit(cohort, **settings)
    assert pd.crosstab([cohort["u"], cohort["v"]], local.weights["fold"]).min().min() > 60
    on_spark = earl_spark.fit(to_spark(spark, cohort).repartition(3), **settings)
    np.testing.assert_allclose(coefficients(on_spark), coefficients(local), atol=1e-8)
    assert whole(on_spark)["ate"] == pytest.approx(whole(local)["ate"])
    assert sorted(on_spark.weights.toPandas()["fold"]) == sorted(local.weights["fold"])
