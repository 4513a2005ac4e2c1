"""Rules that start from risk, where one relative effect makes the benefit follow it."""

from functools import cache
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import earl_spark
from earl_spark.config.rule import RuleSettings
from tests.support import PARAMETRIC, sql_recommendations, to_spark, whole

COVARIATES = ["age", "marker", "noise", "frail"]
ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "lower", "covariates": COVARIATES} | PARAMETRIC
RISK = {"form": "risk", "cv_folds": 3}


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    age, (marker, noise), frail = rng.normal(65, 10, rows).round(), rng.normal(size=(2, rows)), rng.random(rows) < 0.2
    columns = {"id": np.arange(rows), "age": age, "marker": marker, "noise": noise, "frail": frail}
    columns |= {"site": rng.choice(["east", "west"], rows), "risk": 0.07 * (age - 65) + 0.6 * marker + frail - 2.5}
    return pd.DataFrame(columns).assign(a=1 * (rng.random(rows) < expit(0.3 * marker))), rng


def events(rows, seed=0, treated_risk=lambda cohort: expit(cohort["risk"] - 0.7)):
    cohort, rng = patients(rows, seed)
    cohort["benefit"] = expit(cohort["risk"]) - treated_risk(cohort)
    return cohort.assign(y=1 * (rng.random(rows) < expit(cohort["risk"]) - cohort["a"] * cohort["benefit"]))


def costs(rows, seed=0):
    """The treatment saves a quarter."""
    cohort, rng = patients(rows, seed)
    untreated = np.exp(9 + 0.7 * cohort["risk"])
    return cohort.assign(benefit=untreated / 4, y=untreated * (1 - cohort["a"] / 4) * rng.gamma(1, 1, rows))


def regret(rule, cohort, cost):
    """As a share of what the best rule gains over the worst."""
    stakes = (cohort["benefit"] - cost).abs()
    return stakes[(rule.recommend(cohort)["recommended"] == 1) != (cohort["benefit"] > cost)].sum() / stakes.sum()


@cache
def capped():
    return earl_spark.fit(costs(6000), **ROLES, rule={"max_share": 0.2})


def test_by_default_one_odds_ratio_gives_a_threshold_on_risk():
    result = earl_spark.fit(events(12_000), **ROLES, treatment_cost=0.04)
    assert whole(result)["form"] == "risk"
    assert regret(result.rule, events(5000, 1), 0.04) < 0.04
    # The benefit is 0.04 at a risk of 8.6% without the treatment, and of 4.5% with it.
    threshold = float(whole(result)["treats_where"].removeprefix("the predicted risk is over ").partition("%")[0])
    assert 4.5 < threshold < 8.6
    assert f"where {whole(result)['treats_where']}" in result.rule.describe()
    assert whole(result)["treats_where"] in result._repr_html_()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("treated_risk", "cost"),
    [
        (lambda cohort: expit(cohort["risk"] - 0.7 + 1.4 * cohort["frail"]), 0),
        (lambda cohort: expit(0.6 * cohort["risk"] - 1), 0),
        (lambda cohort: expit(cohort["risk"]) + 0.05, -0.025),
    ],
    ids=["harms the frail", "harms those at low risk", "one risk difference"],
)
def test_the_data_can_overrule_one_relative_effect(treated_risk, cost):
    result = earl_spark.fit(events(20_000, 0, treated_risk), **ROLES, treatment_cost=cost, rule=RISK)
    assert regret(result.rule, events(5000, 1, treated_risk), cost) < 0.05


def test_a_cap_gives_all_its_places_to_those_who_gain_most():
    new = costs(20_000, 1)
    is_treated = capped().rule.recommend(new)["recommended"] == 1
    assert is_treated.mean() == pytest.approx(0.2, abs=0.015)
    assert new["benefit"][is_treated].mean() > 0.97 * new["benefit"].nlargest(is_treated.sum()).mean()


def test_a_capped_rule_is_set_against_the_highest_risks():
    result = capped()
    weights = result.weights
    highest = weights["q_control"] > weights["q_control"].quantile(0.8)
    of_highest = np.where(highest, weights["w_treated"], weights["w_control"]).mean()
    gain = whole(result)["gain"]["highest_risk"]
    assert gain["estimate"] == pytest.approx(
        of_highest - whole(result)["value"]["rule"]["estimate"], abs=0.2 * gain["se"]
    )
    assert "by highest risk" in result._repr_html_()


def test_places_that_no_rule_can_fill_are_told():
    result = earl_spark.fit(costs(6000), **ROLES, rule_covariates=["frail"], rule=RISK | {"max_share": 0.1})
    assert "tied_at_cap" in [warning.code for warning in result.warnings]
    assert not capped().warnings


def test_reasons_name_the_risk_factors():
    explained = capped().rule.explain(costs(200, 1))
    assert set(explained["why_1"].dropna().str.extract(r"(age|marker|noise|frail)")[0]) == {"age", "marker", "frail"}


@pytest.mark.thorough
def test_a_time_to_an_event_has_a_risk_score():
    cohort, rng = patients(8000, 0)
    rate = np.exp(cohort["risk"] + 0.5)
    day, lost = rng.exponential(1 / (rate * np.exp(-0.7 * cohort["a"]))), rng.exponential(3, len(cohort))
    cohort = cohort.assign(days=np.minimum(day, lost), event=day <= lost, benefit=np.exp(-rate / 2) - np.exp(-rate))
    timed = {"outcome": None, "time": "days", "event": "event", "horizon": 1, "measure": "event_free"}
    result = earl_spark.fit(cohort, **ROLES | timed | {"better": "higher"}, treatment_cost=0.06)
    assert whole(result)["form"] == "risk"
    assert regret(result.rule, cohort, 0.06) < 0.06


@pytest.mark.thorough
def test_the_stronger_and_dearer_of_several_arms_goes_to_those_at_highest_risk():
    cohort, rng = patients(20_000, 0)
    arms, arm = np.array(["none", "mild", "strong"]), rng.integers(3, size=len(cohort))
    risks = expit(cohort[["risk"]].to_numpy() - [0, 0.6, 1.6])
    cohort = cohort.assign(a=arms[arm], y=1 * (rng.random(len(cohort)) < risks[np.arange(len(cohort)), arm]))
    prices = {"none": 0, "mild": 0.015, "strong": 0.06}
    rule = earl_spark.fit(cohort, **ROLES, arms=list(arms), treatment_cost=prices, rule=RISK).rule
    recommended = rule.recommend(cohort)["recommended"]
    assert np.mean(recommended == arms[(risks + list(prices.values())).argmin(axis=1)]) > 0.75
    assert sql_recommendations(rule, pa.Table.from_pandas(cohort)) == recommended.tolist()
    rule.save("rule.json")
    assert earl_spark.load_rule("rule.json") == rule


@pytest.mark.thorough
def test_each_of_two_stages_has_a_threshold():
    cohort, rng = patients(15_000, 0)
    cohort["b"] = rng.integers(2, size=len(cohort))
    cohort["y"] = 1 * (rng.random(len(cohort)) < expit(cohort["risk"] + 1 - 0.7 * (cohort["a"] + cohort["b"])))
    stages = [{"treatment": name, "covariates": COVARIATES, "treatment_cost": 0.05} for name in "ab"]
    stages[1]["covariates"] = ["site"]
    roles = {name: value for name, value in ROLES.items() if name not in ("treatment", "covariates")}
    rule = earl_spark.fit(cohort, **roles, stages=stages, rule=RISK).rule
    for stage in (1, 2):
        share_treated = (
            rule.recommend(cohort, stage)["recommended"].groupby(pd.qcut(cohort["risk"], 5, labels=False)).mean()
        )
        assert share_treated.iloc[0] < 0.1 and share_treated.iloc[-1] > 0.9


@pytest.mark.thorough
def test_a_site_where_the_treatment_harms_gets_its_own_rule_also_from_mlflow():
    def treated_risk(cohort):
        return expit(cohort["risk"] + np.where(cohort["site"] == "east", -0.8, 0.5))

    cohort, tracking = events(16_000, 0, treated_risk), {"tracking_uri": "sqlite:///mlflow.db"}
    result = earl_spark.fit(cohort, **ROLES, by="site", treatment_cost=0.03, rule=RISK, mlflow=tracking)
    assert regret(result.rule, cohort, 0.03) < 0.05
    model = mlflow.pyfunc.load_model(str(next(Path().rglob("MLmodel")).parent))
    new = cohort.head(200)
    assert model.predict(new)["recommended"].tolist() == result.rule.recommend(new)["recommended"].tolist()


@pytest.mark.parametrize("fitting", ["auto", "summed"])
def test_spark_learns_the_same_risk_score(spark, fitting):
    cohort, settings = costs(3000), ROLES | {"rule": RISK | {"max_share": 0.2}}
    local, on_spark = (
        earl_spark.fit(cohort, **settings),
        earl_spark.fit(to_spark(spark, cohort), **settings, fitting=fitting),
    )
    np.testing.assert_allclose(
        on_spark.rule.recommend(cohort)["score"], local.rule.recommend(cohort)["score"], atol=0.01
    )
    assert whole(on_spark)["gain"]["highest_risk"] == pytest.approx(whole(local)["gain"]["highest_risk"])


def test_a_rare_flag_with_a_huge_effect_does_not_spoil_the_rule_for_the_others():
    cohort, rng = patients(6000, 0)
    cohort["frail"] = cohort["id"] < 12
    cohort["benefit"] = 0.3 * cohort["marker"] + 300 * cohort["frail"]
    cohort["y"] = rng.normal(size=len(cohort)) - cohort["a"] * cohort["benefit"]
    rule = earl_spark.fit(cohort, **ROLES | {"propensity": "auto", "outcome_model": "auto"}).rule
    assert regret(rule, cohort[~cohort["frail"]], 0) < 0.05


@pytest.mark.parametrize(
    ("rule", "form"),
    [
        ({}, "auto"),
        ({"max_share": 0.2, "lambdas": "auto", "l1_ratio": 0, "loss": "logistic"}, "auto"),
        ({"lambdas": [1]}, "linear"),
        ({"max_terms": 3}, "linear"),
        ({"method": "owl"}, "linear"),
        ({"form": "auto", "lambdas": [1]}, "auto"),
    ],
)
def test_the_form_is_auto_unless_a_setting_asks_for_a_linear_rule(rule, form):
    assert RuleSettings.model_validate(rule).form == form
