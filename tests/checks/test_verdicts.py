"""A verdict, and the words about it, agree with the numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import earl_spark
from earl_spark.core.inference.intervals import Estimate
from tests.support import ONE_CANDIDATE, PARAMETRIC, summary_of, whole, write_conf

ROLES = {"treatment": "a", "outcome": "y", "better": "higher", "covariates": ["x", "z"]} | PARAMETRIC
SETTINGS = ROLES | {"rule": ONE_CANDIDATE}


def trial(effect, rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.normal(size=rows), "a": rng.integers(0, 2, rows)})
    return table.assign(y=table["a"] * effect(table) + rng.normal(size=rows))


@pytest.mark.parametrize("tests", [1, 2, 30])
def test_an_estimate_is_clear_past_bonferronis_limit(tests):
    def of(z):
        return Estimate(z, 1.0, z - norm.isf(0.025), z + norm.isf(0.025))

    limit = norm.isf(0.025 / tests)
    assert of(limit + 0.01).is_above_zero(tests)
    assert not of(limit - 0.01).is_above_zero(tests)


@pytest.mark.thorough
def test_subpopulations_verdicts_allow_for_their_number():
    table = trial(lambda table: 1.0 * (table.index % 30 == 0), rows=9000).assign(plan=lambda table: table.index % 30)
    first, *others = earl_spark.fit(table, **SETTINGS, by=["plan"]).summary["groups"][1:]
    assert (first["group"], first["verdict"]) == ({"plan": 0}, "treat_all")
    assert any(not group["ate"]["low"] < 0 < group["ate"]["high"] for group in others)
    assert {group["verdict"] for group in others} == {"unclear"}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("guideline", "verdict"), [("x > 1", "tailor"), ("z > 1", "treat_all"), ("z > 0", "treat_all")]
)
def test_evaluate_sets_a_capped_rule_against_a_lottery_for_the_same_places(capsys, guideline, verdict):
    table = trial(lambda table: 2 * table["x"].clip(lower=0))
    table.to_parquet("table.parquet")
    conf = write_conf(source="table.parquet", engine="local", rule={"max_share": 0.16}, **ROLES)
    (group,) = summary_of(capsys, "evaluate", conf, "--guideline", guideline)["groups"]
    benefit, treats = 2 * table["x"].clip(lower=0), table.eval(guideline)
    gain = group["gain"]["at_random"]
    assert gain["low"] < (benefit * treats).mean() - benefit.mean() * treats.mean() < gain["high"]
    assert group["verdict"] == verdict


def test_a_saved_rule_remembers_its_cap():
    first, second = (trial(lambda table: 2 * table["x"].clip(lower=0), seed=seed) for seed in (0, 1))
    earl_spark.fit(first, **ROLES, rule=ONE_CANDIDATE | {"max_share": 0.15}).rule.save("rule.json")
    later = whole(earl_spark.evaluate(second, rule="rule.json", **ROLES))
    assert (later["verdict"], later["gain"]["at_random"]["low"] > 0) == ("tailor", True)


def test_a_rule_is_not_judged_on_the_rows_that_it_was_fitted_on():
    table = trial(lambda table: table["x"])
    earl_spark.fit(table, **SETTINGS).rule.save("rule.json")
    assert whole(earl_spark.evaluate(table[::-1], rule="rule.json", **ROLES))["withheld_by"] == ["in_sample"]
    fresh = earl_spark.evaluate(trial(lambda table: table["x"], seed=1), rule="rule.json", **ROLES)
    assert (whole(fresh)["verdict"], fresh.warnings) == ("tailor", [])


def test_evaluate_adjusts_for_what_the_rule_goes_by():
    table = trial(lambda table: 0)
    table["a"] = 1 * (table["z"] + np.random.default_rng(1).logistic(size=len(table)) > 0)
    table["y"] += table["z"]
    effect = whole(earl_spark.evaluate(table, guideline="z > 0", **ROLES | {"covariates": ["x"]}))["ate"]
    assert effect["low"] < 0 < effect["high"]


@pytest.mark.thorough
def test_the_gain_curve_starts_at_nothing_and_has_one_gain_for_each_share():
    table = trial(lambda table: -0.3 + 0.2 * table["x"], rows=1000, seed=3)
    curve = whole(earl_spark.fit(table, **SETTINGS | {"rule": {"form": "auto"}}))["gain_curve"]
    shares = [point["share"] for point in curve]
    assert curve[0] == {"share": 0, "gain": {"estimate": 0, "se": 0, "low": 0, "high": 0}}
    assert shares == sorted(set(shares))
    assert shares[-1] == 1


@pytest.mark.thorough
def test_a_rule_that_gives_everyone_the_advised_treatment_is_not_disowned():
    result = earl_spark.fit(trial(lambda table: 2), **SETTINGS)
    assert (whole(result)["verdict"], whole(result)["gives_only"]) == ("treat_all", 1)
    assert "does not advise" not in str(result) + result.to_html()


def test_a_large_imbalance_that_is_too_small_a_cohort_to_judge_does_not_pass():
    table = trial(lambda table: 0, rows=100)
    for name, difference in (("x", 0.4), ("z", 0)):
        table[name] += difference * table["a"] - table.groupby("a")[name].transform("mean")
    result = earl_spark.fit(table, **SETTINGS | {"propensity": {"constant": 0.5}})
    (balance,) = [check for check in result.summary["checks"] if check["code"] == "balance"]
    assert (balance["status"], balance["columns"]) == ("warn", ["x"])
    assert "checks of the data and the models passed" not in str(result)


@pytest.mark.thorough
def test_what_nobody_can_act_on_is_a_note_in_the_methods():
    table = trial(lambda table: 0)
    result = earl_spark.fit(table.assign(x=table["x"].where(table.index % 10 > 0)), **SETTINGS)
    (note,) = result.summary["notes"]
    assert [(each.code, each.column) for each in result.notes] == [("imputed", "x")]
    assert result.warnings == []
    assert "Missing values" in note
    assert "Missing values" in result.to_html().partition('id="methods"')[2]
    assert "Missing values" not in str(result)


def test_calendar_time_is_adjusted_for_and_kept_out_of_the_rule():
    settings = SETTINGS | {"covariates": ["x"], "calendar_time": "z"}
    result = earl_spark.fit(trial(lambda table: table["z"]), **settings)
    assert (result.summary["settings"]["covariates"], list(result.rule.columns)) == (["x", "z"], ["x"])
    alone = earl_spark.fit(trial(lambda table: 1), **settings | {"covariates": ["z"]})
    assert (whole(alone)["verdict"], list(alone.rule.columns)) == ("treat_all", [])
