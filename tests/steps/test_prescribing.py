"""Guidelines that steer the treatment, and groups that never get one."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import earl_spark
from benchmarks.guideline_cohorts import GUIDELINES, Traits, draw_cohort
from earl_spark.core.design import Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.guidelines.finder import GuidelineFinder
from earl_spark.core.nuisance.smooth import fit_smooth
from tests.several import ARMS, THREE_QUICKLY, TWO_STAGES_QUICKLY, three_arms, two_stages
from tests.support import ONE_CANDIDATE, PARAMETRIC, sql_recommendations, to_spark, whole

STEERED = Traits(6000, "A cut on a score of points", "measurement", effect="none", steer=2.7, mark=2.0, drift=0.3)
ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": ["age", "egfr", "pregnant"]}
QUICKLY = ROLES | PARAMETRIC | {"rule": ONE_CANDIDATE}


def errors_from(estimate, truth):
    return abs(estimate["estimate"] - truth) / estimate["se"]


def as_rows(x, arm, response):
    count = len(response)
    return NuisanceRows(Design(np.column_stack([np.ones(count), x])), arm, response, np.ones(count), np.arange(count))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "traits",
    [*(replace(STEERED, guideline=name) for name in GUIDELINES), replace(STEERED, outcome="time")],
    ids=[*GUIDELINES, "censored"],
)
def test_the_effect_is_as_if_the_guideline_were_a_covariate(traits):
    cohort = draw_cohort(traits, seed=0)
    settings = cohort.settings | {"rule": ONE_CANDIDATE}
    default = whole(earl_spark.fit(cohort.table, **settings))
    told = whole(earl_spark.fit(cohort.table, **settings | {"covariates": [*settings["covariates"], "meets"]}))
    assert errors_from(default["crude_difference"], 0) > 5
    assert errors_from(default["ate"], told["ate"]["estimate"]) < 1
    assert default["verdict"] != "withheld"


@pytest.mark.thorough
def test_a_guideline_among_several_arms_leaves_no_bias():
    rng = np.random.default_rng(0)
    cohort = three_arms(8000)
    meets = (cohort["x1"] > 0) & (cohort["x2"] > -0.3) & (cohort["x3"] < 0.6)
    arm = np.where(rng.random(8000) < 0.7, np.where(meets, "bold", "usual"), rng.choice(ARMS, 8000))
    cohort = cohort.assign(a=arm, y=2 * meets + rng.normal(size=8000))
    result = earl_spark.fit(cohort, **THREE_QUICKLY | {"propensity": "auto", "outcome_model": "auto"})
    assert max(errors_from(each["value"], 2 * meets.mean()) for each in whole(result)["arms"]) < 2.5


@pytest.mark.thorough
def test_a_guideline_of_a_later_stage_leaves_no_bias():
    rng = np.random.default_rng(0)
    cohort = two_stages(8000)
    meets = (cohort["z"] > 0) & (cohort["x2"] > -0.3) & (cohort["x1"] < 0.6)
    cohort["a2"] = pd.Series(rng.random(8000) < np.where(meets, 0.8, 0.2), dtype=float).where(cohort["z"] > -1)
    cohort["y"] = 2 * meets + rng.normal(size=8000)
    result = earl_spark.fit(cohort, **TWO_STAGES_QUICKLY | {"propensity": "auto", "outcome_model": "auto"})
    assert errors_from(result.summary["stages"][-1]["groups"][0]["ate"], 0) < 2.5


def test_a_gate_opens_for_those_who_meet_the_guideline_and_smooth_confounding_has_none():
    rng = np.random.default_rng(0)
    x, draw, noise = rng.normal(size=(3000, 6)), rng.random(3000), rng.normal(size=3000)
    meets = (x[:, 0] > 0) & (x[:, 1] < 0.5) & (x[:, 2] > -0.7)
    steered = as_rows(x, 1 * (draw < np.where(meets, 0.8, 0.2)), 2 * meets + noise)
    openings, *_ = GuidelineFinder(arms=2).fit(steered).added_columns(steered.x)
    assert np.mean((openings > (openings.min() + openings.max()) / 2) == meets) > 0.99
    assert GuidelineFinder(arms=2).fit(as_rows(x, 1 * (draw < expit(0.7 * x[:, 0])), x[:, 0] + noise)) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_but_smooth_propensity_has_neither_a_gate_nor_a_group_of_idle_questions(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4000, 30))
    arm = 1 * (rng.random(4000) < expit(1.8 * x[:, 0] - 1.2 * x[:, 1] - 0.8))
    y = x[:, 0] + x[:, 2] * x[:, 3] + rng.normal(size=4000)
    assert GuidelineFinder(arms=2).fit(as_rows(x, arm, y)) is None
    cohort = pd.DataFrame(x).add_prefix("x")
    result = earl_spark.fit(cohort.assign(id=range(4000), a=arm, y=y), **QUICKLY | {"covariates": list(cohort)})
    groups = result.summary.get("one_sided_groups") or []
    assert {name for each in groups for name in re.findall(r"x\d+", each["where"])} <= {"x0", "x1"}


@pytest.mark.parametrize("seed", range(3))
def test_a_score_beside_its_parts_does_not_cost_a_model_their_effect(seed):
    rng = np.random.default_rng(seed)
    parts = rng.uniform(-1.7, 1.7, (3000, 2))
    score = parts.sum(axis=1) / np.sqrt(2)
    truth = 0.5 * score + 0.3 * parts.prod(axis=1)
    x = np.column_stack([parts, score, 5 * expit(0.8 * score) - 2.5, np.round(2 * score) / 2])
    rows = as_rows(x, np.zeros(3000, int), truth + 0.8 * rng.normal(size=3000))
    for model in fit_smooth(rows, "identity", outputs=1, first_rows=2250):
        assert np.std(model.scores(rows.x)[:, 0] - truth) < 0.07


def contraindicated(rows=4000, slips=0.0):
    """The drug adds 1 where it is ever given, and would take 5 elsewhere."""
    rng = np.random.default_rng(0)
    age, egfr, pregnant = rng.integers(20, 90, rows), 5 * rng.integers(2, 20, rows), rng.random(rows) < 0.04
    barred = pregnant | ((egfr < 45) & (age > 60))
    a = 1 * (rng.random(rows) < np.where(barred, slips, expit((age - 55) / 40)))
    columns = {"id": np.arange(rows), "age": age, "egfr": egfr, "pregnant": pregnant, "barred": barred, "a": a}
    return pd.DataFrame(columns | {"y": a * np.where(barred, -5, 1) - 2 * barred + rng.normal(size=rows)})


@cache
def guarded():
    return earl_spark.fit(contraindicated(), **QUICKLY)


def test_groups_that_never_get_the_drug_keep_their_treatment_and_are_left_out_of_its_effect():
    cohort, result = contraindicated(), guarded()
    scored = result.rule.explain(cohort)
    assert (scored["recommended"] == 1).equals(~cohort["barred"])
    assert sql_recommendations(result.rule, pa.Table.from_pandas(cohort)) == scored["recommended"].tolist()
    assert errors_from(whole(result)["ate"], 1) < 2.5
    assert errors_from(whole(result)["gain"]["treat_none"], 1 - cohort["barred"].mean()) < 2.5
    assert whole(result)["verdict"] == "treat_all"


def test_patients_who_must_be_treated_do_not_take_the_chances_of_a_group_around_them():
    cohort, rng = contraindicated(), np.random.default_rng(1)
    cohort["urgent"] = rng.random(len(cohort)) < 0.2
    cohort["a"] = cohort["a"].mask(cohort["urgent"], 1 * (rng.random(len(cohort)) < 0.8))
    result = earl_spark.fit(cohort, **QUICKLY, must_treat="urgent")
    chances = result.weights.sort_values("id")["propensity"].to_numpy()
    assert chances[cohort["barred"] & cohort["urgent"]].mean() == pytest.approx(0.8, abs=0.1)
    assert chances[cohort["barred"] & ~cohort["urgent"]].max() < 0.02


def test_the_groups_are_told_in_words():
    result = guarded()
    groups = result.summary["one_sided_groups"]
    assert [(each["never_given"], set(each["where"].split(" and "))) for each in groups] == [
        (1, {"age > 60", "egfr ≤ 40"}),
        (1, {"pregnant > 0"}),
    ]
    for each in groups:
        assert each["where"] in result.rule.describe()
        assert each["where"].replace(">", "&gt;") in result._repr_html_()


@pytest.mark.thorough
def test_a_few_slips_do_not_hide_a_group_and_a_trusted_covariate_has_none():
    cohort = contraindicated(12_000, slips=0.004)
    assert (earl_spark.fit(cohort, **QUICKLY).rule.recommend(cohort)["recommended"] == 1).equals(~cohort["barred"])
    assert earl_spark.fit(cohort, **QUICKLY, trusted=ROLES["covariates"]).summary.get("one_sided_groups") is None


def test_spark_finds_the_same_groups(spark):
    on_spark = earl_spark.fit(to_spark(spark, contraindicated()).repartition(3), **QUICKLY)
    assert on_spark.summary["one_sided_groups"] == guarded().summary["one_sided_groups"]
    assert whole(on_spark)["ate"] == pytest.approx(whole(guarded())["ate"])


@pytest.mark.parametrize("chances", [(0.2, 0.8), (0.05, 0.5)])
def test_a_fair_chance_for_everyone_makes_no_group_and_passes_the_overlap_check(chances):
    cohort = contraindicated()
    cohort["a"] = 1 * (np.random.default_rng(1).random(len(cohort)) < np.take(chances, cohort["age"] > 55))
    summary = earl_spark.fit(cohort, **QUICKLY | {"propensity": "auto"}).summary
    assert summary.get("one_sided_groups") is None
    assert next(check for check in summary["checks"] if check["code"] == "overlap")["status"] != "fail"


def test_a_cohort_with_no_patient_outside_the_groups_is_refused():
    cohort = contraindicated().assign(a=lambda frame: 1 * ((frame["age"] > 50) & (frame["egfr"] > 40)))
    with pytest.raises(earl_spark.InputError, match="no overlap"):
        earl_spark.fit(cohort, **QUICKLY)


def test_of_several_arms_only_the_one_that_a_group_lacks_is_ruled_out():
    cohort = three_arms(4000).assign(x1=lambda frame: frame["x1"].round(1))
    cohort.loc[(cohort["x1"] > 1) & (cohort["a"] == "bold"), "a"] = "calm"
    rule = earl_spark.fit(cohort, **THREE_QUICKLY).rule
    recommended = rule.recommend(cohort)["recommended"]
    assert set(recommended[cohort["x1"] > 1]) == {"usual", "calm"}
    assert (recommended[cohort["x1"].between(0.6, 1)] == "bold").mean() > 0.6
    assert sql_recommendations(rule, pa.Table.from_pandas(cohort)) == recommended.tolist()


def test_a_later_stage_has_its_own_groups():
    cohort = two_stages(4000).assign(z=lambda frame: frame["z"].round(1)).query("z != -1")
    cohort.loc[cohort["z"] > 1.5, "a2"] = 0.0
    recommended = earl_spark.fit(cohort, **TWO_STAGES_QUICKLY).rule.recommend(cohort, stage=2)["recommended"]
    assert (recommended[cohort["z"] > 1.5] == 0).all()
    assert (recommended[cohort["z"].between(1, 1.5)] == 1).mean() > 0.9
