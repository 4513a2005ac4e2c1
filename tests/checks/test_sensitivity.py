"""Sensitivity to a hidden confounder, against its formulas and against a confounder that is taken away."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import earl_spark
from earl_spark.core.inference.sensitivity import e_value
from tests.support import ONE_CANDIDATE, whole

ROLES = {"treatment": "a", "outcome": "y", "better": "higher", "rule": ONE_CANDIDATE}


def confounded(rows):
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["age", "frailty", "noise"])
    cohort["a"] = 1 * (rng.random(rows) < expit(0.2 * cohort["age"] + 0.7 * cohort["frailty"]))
    cohort["y"] = 0.3 * cohort["age"] + 0.6 * cohort["frailty"] + cohort["a"] * cohort["noise"] + rng.normal(size=rows)
    return cohort


def test_the_robustness_value_is_where_the_bound_on_the_bias_reaches_the_estimate():
    cohort = confounded(3000)
    result = earl_spark.evaluate(
        cohort, guideline="noise > 0", treatment="a", outcome="y", better="higher", covariates=["age", "noise"]
    )
    weights, treated = result.weights, cohort["a"] == 1
    chance = weights["propensity"]
    residual = cohort["y"] - weights["q_treated"].where(treated, weights["q_control"])
    sensitivity = whole(result)["sensitivity"]
    for robustness, counts in [
        (sensitivity["ate"], 1),
        (sensitivity["gain"]["treat_none"], cohort["noise"] > 0),
        (sensitivity["gain"]["treat_all"], cohort["noise"] <= 0),
    ]:
        alpha = counts * np.where(treated, 1 / chance, -1 / (1 - chance))
        scale = np.sqrt(np.mean(residual**2) * np.mean(2 * counts / chance / (1 - chance) - alpha**2))
        estimate = abs(np.mean(counts * (weights["w_treated"] - weights["w_control"])))
        share = brentq(lambda c, ratio: c / np.sqrt(1 - c) - ratio, 0, 0.999, args=(estimate / scale,))
        assert robustness == {"robustness_value": pytest.approx(share), "e_value": None}


@pytest.mark.thorough
def test_a_measured_covariates_strength_is_what_it_takes_to_explain_away_the_bias_of_leaving_it_out():
    cohort = confounded(10_000)
    adjusted = earl_spark.fit(cohort, **ROLES, covariates=["age", "frailty", "noise"])
    strongest, second, *_ = adjusted.summary["diagnostics"]["strongest_covariates"]
    assert (strongest["covariate"], second["covariate"]) == ("frailty", "age")
    assert strongest["outcome_share"] == pytest.approx(0.36 / 1.36, abs=0.03)
    # The true effect is 0, so all of this estimate is bias.
    omitted = whole(earl_spark.fit(cohort, **ROLES, covariates=["age", "noise"]))
    assert strongest["strength"] == pytest.approx(omitted["sensitivity"]["ate"]["robustness_value"], abs=0.03)
    assert "; frailty has " in repr(adjusted)


@pytest.mark.thorough
def test_a_confounder_counts_as_much_if_its_effect_is_u_shaped():
    cohort = confounded(5000)
    # Frailty is then a curve in the sodium level, and high at both of its ends.
    sodium = np.sqrt(cohort["frailty"].rank(pct=True)) * np.where(cohort.index % 2, 1, -1)
    straight, curved = (
        earl_spark.fit(cohort.assign(frailty=values), **ROLES, covariates=["age", "frailty", "noise"]).summary
        for values in (sodium**2, sodium)
    )
    expected = straight["diagnostics"]["strongest_covariates"][0]
    assert curved["diagnostics"]["strongest_covariates"][0] == pytest.approx(expected, abs=0.04)


@pytest.mark.thorough
def test_e_values():
    assert e_value(0.39, 0.1) == e_value(0.1, 0.39) == pytest.approx(3.9 + np.sqrt(3.9 * 2.9))
    cohort = confounded(2000).assign(y=lambda df: df["y"] > 1)
    group = whole(earl_spark.fit(cohort, **ROLES, covariates=["age", "noise"]))
    risks = {name: value["estimate"] for name, value in group["value"].items()}
    assert group["sensitivity"]["ate"]["e_value"] == pytest.approx(e_value(risks["treat_all"], risks["treat_none"]))
    assert group["sensitivity"]["gain"]["treat_all"]["e_value"] == e_value(risks["rule"], risks["treat_all"])


@pytest.mark.thorough
def test_the_effects_e_value_is_of_the_patients_with_a_choice():
    cohort = confounded(2000).assign(y=lambda df: df["y"] + df["a"] > 1, a=lambda df: df["a"] * (df["age"] < 0))
    result = earl_spark.fit(cohort, **ROLES, covariates=["age", "noise"], never_treat="age >= 0")
    risks = result.weights.loc[cohort["age"] < 0, ["w_treated", "w_control"]].mean()
    assert whole(result)["sensitivity"]["ate"]["e_value"] == pytest.approx(e_value(*risks))
