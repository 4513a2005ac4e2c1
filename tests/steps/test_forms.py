"""What tree, boosted and auto rules learn, where the truth is known."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earl_spark
from earl_spark.engines.local import LocalBlocks
from earl_spark.rules.forms.boosted import BoostedFunction
from earl_spark.study.survival import HORIZON, survival_cohort
from tests.support import PARAMETRIC, SCENARIO, STEPPED, stepped, to_spark, whole

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
FORMS = ["tree", "boosted", "auto"]
NEW = stepped(5000, 1)


def fit(cohort, form, rule=None, **settings):
    return earl_spark.fit(cohort, **STEPPED | settings, rule={"form": form, "cv_folds": 3} | (rule or {}))


@cache
def plain(form):
    return fit(stepped(3000, 0), form)


def scores(result):
    return result.rule.recommend(NEW)["score"].to_numpy()


def agreement(result, is_best, new=NEW):
    return np.mean(result.rule.recommend(new)["recommended"] == is_best)


def codes(result):
    return [warning.code for warning in result.warnings]


def smooth(rows, seed, effect):
    """Eight normal covariates, and an `effect` of them."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 8))).add_prefix("x")
    frame = frame.assign(id=range(rows), a=rng.integers(2, size=rows), effect=effect(frame))
    return frame.assign(y=frame["x7"] + frame["a"] * frame["effect"] + rng.normal(size=rows))


SMOOTH = {"covariates": [f"x{j}" for j in range(8)]}


def test_a_tree_finds_the_steps_at_round_numbers():
    assert sorted(plain("tree").rule.describe().splitlines()) == [
        "Give a = 0 where age > 65 and plan is none of POS, PPO.",
        "Give a = 0 where age ≤ 65 and ldl ≤ 135.",
        "Give a = 1 where age > 65 and plan is one of POS, PPO.",
        "Give a = 1 where age ≤ 65 and ldl > 135 (or missing).",
    ]
    assert plain("tree").rule.columns == ["age", "ldl", "plan"]


@pytest.mark.parametrize("form", FORMS)
def test_the_steps_are_found_and_valued(form):
    result = plain(form)
    assert agreement(result, NEW["effect"] > 0) > 0.98
    gain = whole(result)["gain"]["treat_none"]
    assert gain["low"] < np.mean(NEW["effect"] * (scores(result) >= 0)) < gain["high"]
    importance = whole(result)["importance"]
    assert sum(importance.values()) == pytest.approx(1)
    assert importance["diabetes"] < 0.01 < 0.2 < min(importance[name] for name in ("age", "ldl", "plan"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effect", "form"),
    [
        (lambda x: 0.5, "constant"),
        (lambda x: x["x0"] - x["x1"], "short"),
        (lambda x: 0.25 * x.sum(axis=1), "linear"),
        (lambda x: np.where((x["x0"] > 0) & (x["x1"] > -0.5), 1, -1), "tree"),
        (lambda x: x["x0"] * x["x1"] + 0.7 * x["x2"], "boosted"),
    ],
)
def test_auto_takes_the_simplest_form_that_will_do(effect, form):
    result = fit(smooth(4000, 0, effect), "auto", **SMOOTH)
    assert whole(result)["form"] == form
    new = smooth(4000, 1, effect)
    assert agreement(result, new["effect"] > 0, new) > 0.9


@pytest.mark.thorough
def test_auto_shows_what_each_form_would_gain():
    gains = whole(plain("auto"))["forms"]
    assert list(gains) == ["constant", "short", "linear", "tree", "boosted"]
    for form in ("linear", "boosted"):
        assert gains[form] == pytest.approx(whole(plain(form))["gain"]["treat_none"])
    assert gains["constant"]["high"] < gains["linear"]["low"] < gains["linear"]["high"] < gains["tree"]["low"]


@pytest.mark.thorough
@pytest.mark.parametrize("form", FORMS)
def test_a_fold_has_no_say_in_the_rule_that_it_values(form):
    """With fixed nuisances, so that only the rule could carry one row's outcome to another."""
    cohort = stepped(1500, 0)
    fixed = {"propensity": {"constant": 0.5}, "outcome_model": "none", "folds": 3, "output": "runs"}

    def first_fold_rule(result):
        return json.loads(Path(result.summary["run_dir"], "baseline.json").read_text())["fold_rules"][0]

    before = fit(cohort, form, **fixed)
    in_first_fold = cohort["id"].isin(before.weights.query("fold == 0")["id"])
    # Turning the signs keeps mean |Δ|, which is the one thing that the folds share.
    after = fit(cohort.assign(y=cohort["y"] * np.where(in_first_fold, -1, 1)), form, **fixed)
    assert first_fold_rule(after) == first_fold_rule(before)
    assert after.rule != before.rule


def test_a_linear_run_warns_only_where_another_form_would_gain():
    assert "other_form" in codes(plain("linear"))
    assert "other_form" not in codes(plain("auto"))
    for seed in range(3):
        assert "other_form" not in codes(fit(smooth(3000, seed, lambda x: 0.4 * x["x0"]), "linear", **SMOOTH))


@pytest.mark.parametrize("form", FORMS)
def test_summed_passes_and_another_order_give_the_same_rule(form):
    result = fit(stepped(3000, 0).sample(frac=1, random_state=0), form, fitting="summed")
    assert whole(result)["fitting"] == "summed"
    np.testing.assert_allclose(scores(result), scores(plain(form)), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_units_change_no_decision(unit):
    cohort = smooth(2000, 0, lambda x: 0.6 * (x.iloc[:, :7] > 0).sum(axis=1) - 2.1 + np.sin(3 * x["x0"]))
    before, after = (fit(cohort.assign(y=cohort["y"] * each), "boosted", **SMOOTH) for each in (1, unit))
    assert whole(before)["rounds"] > 0
    np.testing.assert_allclose(
        *(each.rule.recommend(cohort)["score"] / by for each, by in ((before, 1), (after, unit)))
    )


@pytest.mark.thorough
def test_a_column_far_from_zero_is_split_at_the_same_place():
    def with_time_stamps(cohort):
        return cohort.assign(age=1.6e18 + 1e9 * cohort["age"])

    result = fit(with_time_stamps(stepped(3000, 0)), "auto")
    assert result.rule.recommend(with_time_stamps(NEW))["score"].to_numpy() == pytest.approx(
        scores(plain("auto")), 1e-4
    )


@pytest.mark.parametrize(
    ("form", "fitting"),
    [("auto", "grouped"), ("tree", "summed"), pytest.param("auto", "summed", marks=pytest.mark.slow)],
)
def test_spark_learns_the_same_rule(spark, form, fitting, monkeypatch):
    if fitting == "summed":
        monkeypatch.setattr("earl_spark.core.policy.branching.tree.MOST_SAMPLED", 2000)
        monkeypatch.setattr("earl_spark.core.policy.branching.boosted.MOST_SAMPLED", 2000)
        monkeypatch.setattr("earl_spark.engines.spark.blocks._MANY_FILES", 0)
        monkeypatch.setattr("earl_spark.engines.spark.blocks._FAN_IN", 2)
    expected = fit(stepped(3000, 0), form, fitting=fitting)
    result = fit(to_spark(spark, stepped(3000, 0)).repartition(3), form, fitting=fitting)
    np.testing.assert_allclose(scores(result), scores(expected), atol=1e-8)
    for name, gain in whole(expected)["forms"].items():
        assert whole(result)["forms"][name] == pytest.approx(gain, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["tree", "boosted"])
def test_all_rows_count_where_only_a_sample_is_in_memory(form, monkeypatch):
    """The sample has too few rows to show so weak an effect."""
    monkeypatch.setattr(f"earl_spark.core.policy.branching.{form}.MOST_SAMPLED", 600)
    cohort = stepped(40_000, 0)
    result = fit(cohort.assign(y=cohort["y"] - 0.8 * cohort["a"] * cohort["effect"]), form, fitting="summed")
    assert agreement(result, NEW["effect"] > 0) > 0.95


@pytest.mark.thorough
def test_the_passes_do_not_grow_with_the_rounds(monkeypatch):
    passes = []
    one_pass = LocalBlocks.sum
    monkeypatch.setattr(LocalBlocks, "sum", lambda blocks, function: passes.append(1) or one_pass(blocks, function))
    monkeypatch.setattr("earl_spark.core.policy.branching.boosted.MOST_SAMPLED", 2000)
    counts = {}
    for checkpoints in [(6,), (60,)]:
        monkeypatch.setattr("earl_spark.core.policy.branching.boosted._CHECKPOINTS", checkpoints)
        passes.clear()
        fit(stepped(4000, 0), "boosted", fitting="summed")
        counts[checkpoints] = len(passes)
    assert counts[6,] == counts[60,]


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["tree", "boosted"])
def test_no_answer_singles_out_fewer_than_11_patients(form):
    """Five patients, with 15 rows each, are the oldest and gain hugely."""
    cohort = stepped(2000, 0)
    cohort.loc[:74, ["id", "age"]] = np.repeat([[-1, 101], [-2, 102], [-3, 103], [-4, 104], [-5, 105]], 15, axis=0)
    cohort["y"] += 30 * cohort["a"] * (cohort["id"] < 0)
    rule = fit(cohort, form, {"min_leaf_rows": 11, "max_depth": 3, "max_share": 0.3}).rule
    branches = [branch for branch in rule.functions[()].amounts if branch]
    assert len(branches) > 3
    for *stem, (question, _) in branches:
        for is_yes in (False, True):
            marker = replace(rule, functions={(): BoostedFunction({(*stem, (question, is_yes)): 1.0})})
            assert marker.recommend(cohort).query("score > 0")["id"].nunique() >= 11


def test_a_few_patients_with_many_rows_each_are_not_singled_out():
    patients = stepped(150, 0).assign(age=lambda frame: frame["age"].mask(frame["id"] == 0, 104))
    months = stepped(150 * 24, 1)
    cohort = patients.loc[patients.index.repeat(24)].assign(a=months["a"].to_numpy())
    cohort["y"] = months["y"].to_numpy() + cohort["a"] * np.where(cohort["id"] == 0, 30, -1)
    result = fit(cohort, "tree")
    assert result.rule.recommend(cohort).groupby("score")["id"].nunique().min() >= 20
    assert "few_patients" in codes(result)
    assert "few_patients" not in codes(plain("tree"))


@pytest.mark.parametrize("trained_as", ["float32", "float64"])
def test_a_limit_means_the_same_in_single_precision(trained_as):
    cohort = stepped(2000, 0).assign(ldl=np.arange(2000) % 40 / 10 + 5, effect=0.0).round({"ldl": 1})
    cohort["y"] += cohort["a"] * np.where(cohort["ldl"] > 6.85, 6, -6)
    rule = fit(cohort.astype({"ldl": trained_as}), "tree", {"max_depth": 1}).rule
    assert "ldl > 6.85" in rule.describe()
    for scored_as in ("float32", "float64"):
        assert rule.recommend(cohort.astype({"ldl": scored_as}))["recommended"].eq(cohort["ldl"] > 6.85).all()


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["linear", "boosted"])
def test_places_that_ties_leave_empty_are_told(form):
    cohort = stepped(2000, 0)
    cohort["y"] += 4 * cohort["a"] * cohort["diabetes"]
    assert "tied_at_cap" in codes(fit(cohort, form, {"max_share": 0.2}, rule_covariates=["diabetes"]))
    assert "tied_at_cap" not in codes(fit(cohort, form, {"max_share": 0.2}))


@pytest.mark.thorough
@pytest.mark.parametrize("form", FORMS)
def test_costs_caps_and_eligibility(form):
    cohort = stepped(3000, 0).assign(price=lambda frame: 2.0 * frame["diabetes"])
    priced = fit(cohort, form, {"max_depth": 3}, treatment_cost="price", never_treat="age < 40")
    assert agreement(priced, (NEW["effect"] > 2 * NEW["diabetes"]) & (NEW["age"] >= 40)) > 0.93

    capped = fit(cohort, form, {"max_share": 0.25}, must_treat="age > 87")
    scored = capped.rule.recommend(cohort)
    assert 0.2 < scored["recommended"].mean() <= 0.25
    assert scored.query("reason == 'score' and recommended == 1")["effect"].mean() > 0.95


@pytest.mark.thorough
def test_a_censored_outcome():
    settings = SCENARIO | PARAMETRIC | {"covariates": ["x1", "x2", "x3", "x4"], "outcome": None}
    censored = {"time": "days", "event": "event", "horizon": HORIZON}
    result = earl_spark.fit(survival_cohort(4000, 0), **settings, **censored, rule={"form": "auto", "cv_folds": 3})
    new = survival_cohort(5000, 1)
    assert agreement(result, new["mean_1"] > new["mean_0"], new) > 0.9


@pytest.mark.thorough
def test_forms_are_compared_and_a_tree_is_evaluated():
    rivals = [{"form": "boosted"}, {"form": "linear"}]
    compared = earl_spark.compare(stepped(3000, 0), **STEPPED, rule={"form": "tree", "cv_folds": 3}, compare=rivals)
    for method, form in zip(compared.summary["comparison"]["methods"], ["tree", "boosted", "linear"], strict=True):
        assert method["value"]["rule"] == pytest.approx(whole(plain(form))["value"]["rule"])
    gain = whole(earl_spark.evaluate(NEW, rule=compared.rule, **STEPPED))["gain"]["treat_none"]
    assert gain["low"] < NEW["effect"].clip(lower=0).mean() < gain["high"]


def test_covariates_that_a_tree_has_no_room_for_are_named(monkeypatch):
    monkeypatch.setattr("earl_spark.core.policy.branching.tree._MOST_QUESTIONS", 20)
    (warning,) = [each for each in fit(stepped(1000, 0), "tree").warnings if each.code == "unasked"]
    assert "'diabetes'" in warning.message


@pytest.mark.thorough
def test_a_linear_rule_finds_one_modifier_among_many_flags():
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(1 * (rng.random((2600, 120)) < np.geomspace(0.4, 0.01, 120))).add_prefix("x")
    covariates = list(cohort)
    a = rng.integers(2, size=2600)
    has_event = rng.random(2600) < 0.2 + a * np.where(cohort["x5"], 0.2, -0.07)
    cohort = cohort.assign(id=range(2600), a=a, y=1 - has_event)
    result = fit(cohort, "linear", covariates=covariates, propensity={"constant": 0.5}, outcome_model="auto")
    assert agreement(result, cohort["x5"] == 0, cohort) > 0.95


@pytest.mark.thorough
def test_tuning_keeps_a_weak_linear_effect():
    """A rule that treats everyone alike would agree for about half."""

    def effect(x):
        return 0.15 * (x["x0"] + x["x1"])

    new = smooth(2000, 99, effect)
    results = [fit(smooth(2500, seed, effect), "linear", {"cv_folds": 5}, **SMOOTH) for seed in range(12)]
    assert min(agreement(result, new["effect"] > 0, new) for result in results) > 0.75
