"""Several decisions, against backward induction by hand and against policies that are played out."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import earl_spark
from earl_spark.study.diabetes import DRUGS, diabetes_cohort
from tests.several import (
    FIRST,
    QUICK,
    SECOND,
    TWO_STAGES,
    TWO_STAGES_QUICKLY,
    always,
    errors_from,
    following,
    two_stages,
)
from tests.support import PARAMETRIC, REFERENCE, SCENARIO, as_pandas, to_spark, whole

COHORT = two_stages(4000)
FACES = COHORT["z"] > -1
BEST = {"first": lambda frame: np.where(frame["x2"] > -0.2, "new", "old"), "second": lambda frame: frame["z"] > 0.3}


def fit(cohort=COHORT, **changes):
    return earl_spark.fit(cohort, **TWO_STAGES_QUICKLY | changes)


@cache
def usual():
    return fit()


def messages(result):
    return {warning.code: warning.message for warning in result.warnings}


def played(policies):
    return two_stages(300_000, seed=99, **policies)


def errors_of_values(result, outcome_of=lambda frame: frame["y"]):
    """Of the rule and of each fixed sequence, in standard errors."""
    group = whole(result)
    estimates = [(group["value"]["rule"], following(result.rule))]
    estimates += [(fixed["value"], always(*fixed["sequence"])) for fixed in group["sequences"]]
    return [errors_from(value, outcome_of(played(policies)).mean()) for value, policies in estimates]


@pytest.mark.thorough
def test_one_stage_gives_the_two_arm_rule_and_values():
    decision = {"treatment": "a", "covariates": SCENARIO["covariates"], "treated": -1, "never_treat": "x3 > 1"}
    plain = earl_spark.fit(REFERENCE, **SCENARIO | PARAMETRIC | decision)
    staged = earl_spark.fit(REFERENCE, id="id", outcome="y", better="higher", **PARAMETRIC, stages=[decision])
    assert (staged.rule, staged.summary["groups"]) == (plain.rule, plain.summary["groups"])
    assert [stage["coefficients"] for stage in staged.summary["stages"]] == [whole(plain)["coefficients"]]


@pytest.mark.thorough
def test_the_last_stage_is_a_run_on_those_who_face_it():
    settings = {"treatment": "a2", "covariates": ["x1", "x2", "a1", "z"], "stages": ()}
    alone = whole(fit(COHORT[FACES], **settings))
    last = usual().summary["stages"][1]
    assert (last["n"], last["coefficients"]) == (FACES.sum(), pytest.approx(alone["coefficients"]))
    assert last["groups"][0]["value"]["rule"] == pytest.approx(alone["value"]["rule"])


def test_fixed_sequences_match_backward_induction_by_hand():
    chances = {"propensity": {"constant": 0.4}}
    result = fit(
        splitting="none", stages=[FIRST, SECOND | chances | {"treatment_cost": 0.2}], propensity={"constant": 0.5}
    )
    x = COHORT.assign(a1=COHORT["a1"] == "new")

    def aipw(rows, columns, got, chance, outcome):
        q = LinearRegression().fit(rows[columns][got], outcome[got]).predict(rows[columns])
        return q + got * (outcome - q) / chance

    for number, (first, second) in enumerate(product([False, True], [0, 1]), 1):
        later, carried = x[FACES], x["y"].copy()
        carried[FACES] = aipw(later, ["x1", "x2", "a1", "z"], later["a2"] == second, [0.6, 0.4][second], later["y"])
        carried[FACES] -= 0.2 * second
        scores = aipw(x, ["x1", "x2"], x["a1"] == first, 0.5, carried)
        np.testing.assert_allclose(result.weights[f"w_sequence{number}"], scores, atol=1e-9)
        value = whole(result)["sequences"][number - 1]["value"]
        assert (value["estimate"], value["se"]) == pytest.approx((scores.mean(), scores.sem()))
    assert whole(result)["value"]["treat_all"] == value
    assert whole(result)["value"]["observed"]["estimate"] == pytest.approx((x["y"] - 0.2 * x["a2"].fillna(0)).mean())


@pytest.mark.thorough
def test_a_first_treatment_that_works_only_through_the_second_is_found():
    result = earl_spark.fit(two_stages(20_000), **TWO_STAGES)
    ours, best = (played(policies)["y"].mean() for policies in (following(result.rule), BEST))
    best_fixed = max(played(always(*fixed["sequence"]))["y"].mean() for fixed in whole(result)["sequences"])
    assert ours - best_fixed > 0.95 * (best - best_fixed)
    assert whole(result)["verdict"] == "tailor"
    assert max(errors_of_values(result)) < 2.5


@pytest.mark.thorough
@pytest.mark.parametrize(
    "changes", [{"outcome_model": "none"}, {"propensity": {"constant": 0.5}, "outcome_model": "auto"}]
)
def test_either_kind_of_model_alone_gives_unbiased_values(changes):
    assert max(errors_of_values(fit(two_stages(20_000, seed=1), folds=2, **changes))) < 2.5


@pytest.mark.thorough
def test_with_neither_kind_the_values_are_biased():
    assert max(errors_of_values(fit(propensity={"constant": 0.5}, outcome_model="none"))) > 5


def test_followers_are_kishs_size_of_the_multiplied_weights():
    """Where the rules agree across folds, as these do by treating all, the weights can be made by hand."""
    cohort = COHORT.assign(y=COHORT["y"] + 20 * (COHORT["a1"] == "new") + 20 * COHORT["a2"].fillna(0) * FACES)
    result = fit(cohort, rule=QUICK | {"lambdas": [100]})
    first = (cohort["a1"] == "new") / result.weights["propensity_stage1"]
    both = (first * (cohort["a2"] == 1) / result.weights["propensity_stage2"])[FACES]
    sizes = [weights.sum() ** 2 / (weights**2).sum() for weights in (first, both)]
    assert [stage["followers"] for stage in result.summary["stages"]] == pytest.approx(sizes, rel=1e-5)
    assert (whole(result)["verdict"], whole(result)["best_sequence"]) == ("treat_all", ["new", 1])


@pytest.mark.thorough
def test_a_fixed_sequence_that_few_patients_got_is_told():
    is_mixed = (COHORT["a1"] == "new") & (COHORT["a2"] == 0)
    result = fit(COHORT[~is_mixed | (is_mixed.cumsum() <= 20)])
    assert "1 of the 4 fixed sequences (in the order listed: 3)" in messages(result)["rare_sequences"]
    assert whole(result)["sequences"][2]["sequence"] == ["new", 0]
    assert "rare_sequences" not in messages(usual())


def test_a_mixed_sequence_that_is_best_for_all_is_not_called_tailoring():
    cohort = COHORT.assign(y=-(COHORT["y"] + 20 * (COHORT["a1"] == "new") - 20 * COHORT["a2"].fillna(0)))
    result = fit(cohort, better="lower", rule=QUICK | {"lambdas": [100]})
    group = whole(result)
    assert min(group["gain"][policy]["low"] for policy in ("treat_all", "treat_none")) > 0
    assert (group["verdict"], group["best_sequence"]) == ("fixed_sequence", ["new", 0])
    assert "would switch is not counted for a fixed sequence" in " ".join(str(result).split())


def survival(frame, rng):
    """A third die by day 100, before the second decision. After it, a higher y means a lower hazard."""
    early = rng.exponential(250 * np.exp(0.3 * frame["x1"]))
    return np.where(early < 100, early, 100 + rng.exponential(200 * np.exp(0.5 * frame["y"].clip(-4, 4))))


@pytest.mark.thorough
def test_those_censored_before_a_decision_do_not_count_as_needing_none():
    rng = np.random.default_rng(0)
    cohort = two_stages(20_000)
    time, lost = survival(cohort, rng), rng.exponential(150 * np.exp(0.3 * cohort["x2"]))
    cohort = cohort.assign(days=np.minimum(time, lost).round(1), died=time <= lost)
    cohort.loc[cohort["days"] <= 100, ["z", "a2"]] = np.nan
    follow_up = {"outcome": None, "time": "days", "event": "died", "horizon": 300, "folds": 2}
    result = fit(cohort, **follow_up, stages=[FIRST, SECOND | {"at": 100}])
    assert max(errors_of_values(result, lambda frame: np.minimum(survival(frame, rng), 300))) < 2.5


@pytest.mark.thorough
def test_those_who_drop_out_before_a_decision_do_not_either():
    rng = np.random.default_rng(0)
    cohort = two_stages(12_000)
    leaves_early, leaves_late = (
        rng.random(len(cohort)) < expit(chance) for chance in (cohort["x2"] / 2, cohort["z"] / 2 - 1.5)
    )
    cohort.loc[leaves_early, ["z", "a2"]] = np.nan
    cohort.loc[leaves_early | leaves_late, "y"] = np.nan
    result = fit(cohort, missing_outcome="reweight", folds=2)
    assert max(errors_of_values(result)) < 2.5
    assert "keep it unknown" in messages(result)["unknown_when"]
    assert "none_lost_before" not in messages(result)


def test_a_when_that_hides_who_was_lost_is_told():
    cohort = COHORT.assign(y=COHORT["y"].where(COHORT["id"] % 5 > 0))
    assert "stage 2" in messages(fit(cohort, missing_outcome="reweight", folds=2))["none_lost_before"]


@pytest.mark.parametrize("is_decided_at_visit", [True, False])
def test_those_last_seen_at_the_time_of_a_decision_leave_no_bias(is_decided_at_visit):
    """Else they left just before it, and a marker says that they did not face it."""
    rng = np.random.default_rng(0)
    has_event = rng.random(len(COHORT)) < np.where(COHORT["z"] > 0, 0.8, 0.1)
    leaves = rng.random(len(COHORT)) < 0.4
    month = np.where(leaves, 6, np.where(has_event, rng.integers(7, 12, len(COHORT)), 13))
    faces = (COHORT["z"] > 0) & (is_decided_at_visit | ~leaves)
    cohort = COHORT.assign(month=month, event=has_event & ~leaves, faces=faces)
    follow_up = {"outcome": None, "time": "month", "event": "event", "horizon": 12, "measure": "event_free"}
    result = fit(cohort, **follow_up, folds=2, stages=[FIRST, SECOND | {"when": "faces", "at": 6}])
    assert errors_from(whole(result)["value"]["observed"], 1 - has_event.mean()) < 2


def test_the_models_of_who_is_lost_see_eligibility():
    rng = np.random.default_rng(0)
    is_frail = rng.random(len(COHORT)) < 0.3
    outcome = COHORT["y"] - 5 * is_frail
    cohort = COHORT.assign(frail=is_frail, y=outcome.where(rng.random(len(COHORT)) > 0.1 + 0.5 * is_frail))
    result = fit(cohort, missing_outcome="reweight", folds=2, stages=[FIRST, SECOND | {"never_treat": "frail"}])
    assert errors_from(whole(result)["value"]["observed"], outcome.mean()) < 2


def test_q_learning_before_another_method_does_not_depend_on_the_outcomes_unit():
    stages = [FIRST | {"rule": {"method": "q_learning"}}, SECOND]
    in_units, in_cents = (whole(fit(COHORT.assign(y=COHORT["y"] * unit), stages=stages)) for unit in (1, 100))
    assert in_cents["coefficients"] == pytest.approx(
        {term: 100 * each for term, each in in_units["coefficients"].items()}
    )


def test_a_subpopulation_that_a_later_stage_cannot_judge_gets_no_verdict():
    cohort = COHORT.assign(site=np.where(COHORT["id"] < 200, "small", "large"))
    cohort = cohort.assign(a2=cohort["a2"].where(cohort["site"] == "large", 0))
    groups = {group["group"].get("site"): group for group in fit(cohort, by="site").summary["groups"]}
    assert (groups["large"]["verdict"], groups["small"]["verdict"]) == ("tailor", "withheld")


def test_rules_that_lead_nobody_to_a_decision_need_no_followers_there():
    cohort = COHORT.assign(a2=COHORT["id"] % 2, y=COHORT["y"] + 20 * (COHORT["a1"] == "new"))
    result = fit(cohort, stages=[FIRST, SECOND | {"when": "a1 = 'old'"}], rule=QUICK | {"lambdas": [100]})
    assert not {"followers", "rare_sequences"} & set(messages(result))
    by_weighting = whole(result)["ipw"]["value"]["rule"]
    assert by_weighting["high"] - by_weighting["estimate"] == pytest.approx(1.96 * by_weighting["se"], rel=0.05)


def test_a_later_stages_cost_makes_every_value_a_net_one():
    result = fit(COHORT.assign(y=COHORT["y"] > 0), stages=[FIRST, SECOND | {"treatment_cost": 0.01}])
    assert "net of treatment cost" in str(result)
    assert result.summary["stages"][0]["groups"][0]["sensitivity"]["ate"]["e_value"] is None


@pytest.mark.thorough
def test_a_weight_of_two_is_a_row_twice():
    weight = 1 + COHORT["id"] % 2
    weighted, repeated = fit(COHORT.assign(w=weight), sample_weight="w"), fit(COHORT.loc[COHORT.index.repeat(weight)])
    assert whole(weighted)["value"]["rule"] == pytest.approx(whole(repeated)["value"]["rule"], rel=1e-6)


def test_subpopulations_add_up_to_the_whole_sequence():
    result = fit(by="site")
    for group in result.summary["groups"][1:]:
        scores = result.weights["w_rule"][COHORT["site"] == group["group"]["site"]]
        assert group["value"]["rule"]["estimate"] == pytest.approx(scores.mean())
    assert whole(result)["value"]["rule"]["estimate"] == pytest.approx(result.weights["w_rule"].mean())


def test_identical_rows_without_an_id_are_spread_over_the_folds():
    coarse = COHORT.assign(x1=COHORT["x1"] > 0, x2=COHORT["x2"] > 0, z=np.where(FACES, COHORT["z"] > 0.3, -2))
    assert fit(coarse, id=None).weights["fold"].value_counts().min() > 700


@pytest.mark.thorough
def test_backward_q_learning_is_least_squares_on_outcomes_plus_regrets():
    result = earl_spark.compare(COHORT, **TWO_STAGES_QUICKLY, output="runs")
    earl, q_learning = result.summary["comparison"]["methods"]
    assert earl["value"] == whole(usual())["value"]
    rule = earl_spark.load_rule(f"{result.summary['run_dir']}/{q_learning['file']}")
    x = COHORT.assign(a1=COHORT["a1"] == "new")

    def effects(rows, columns, treated, outcome):
        fits = [LinearRegression().fit(rows[columns][treated == arm], outcome[treated == arm]) for arm in (0, 1)]
        return fits[1].predict(rows[columns]) - fits[0].predict(rows[columns])

    later, target = x[FACES], x["y"].copy()
    second = effects(later, ["x1", "x2", "a1", "z"], later["a2"], later["y"])
    np.testing.assert_allclose(rule.recommend(COHORT, stage=2)["score"][FACES], second, atol=1e-9)
    target[FACES] += np.maximum(second, 0) - second * later["a2"]
    # Each row's regret is by the fit without its fold, so this is only near.
    np.testing.assert_allclose(rule.recommend(COHORT)["score"], effects(x, ["x1", "x2"], x["a1"], target), atol=0.03)
    assert errors_from(q_learning["value"]["rule"], played(following(rule))["y"].mean()) < 2.5


@pytest.mark.thorough
def test_a_saved_sequence_is_evaluated_on_new_patients():
    result = earl_spark.evaluate(two_stages(6000, seed=2), rule=usual().rule, **TWO_STAGES | PARAMETRIC)
    assert max(errors_of_values(result)) < 2.5


def test_stages_have_their_own_arms_eligibility_and_rules():
    cohort = diabetes_cohort(3000)
    first = {
        "treatment": "first_line",
        "arms": DRUGS,
        "covariates": ["a*", "bmi", "egfr"],
        "never_treat": {"glp1": "age > 75"},
    }
    second = {"treatment": "add_on", "treated": "insulin", "covariates": "a1c_6m", "when": "a1c_6m > 7"}
    second |= {"never_treat": "age > 80", "rule": {"form": "tree", "max_depth": 1}}
    settings = {"id": "member_id", "outcome": "a1c_12m", "better": "lower", **PARAMETRIC, "rule": QUICK}
    with pytest.raises(earl_spark.InputError, match="'a1c_6m' is a covariate of stage 2"):
        earl_spark.fit(cohort, **settings, stages=[first, second])
    result = earl_spark.fit(cohort, **settings, stages=[first | {"covariates": ["ag?", "a1c", "bmi", "egfr"]}, second])
    assert [stage["form"] for stage in result.summary["stages"]] == ["linear", "tree"]
    assert result.summary["stages"][1]["tree"]["above"] == pytest.approx(8, abs=0.3)
    assert len(whole(result)["sequences"]) == 6
    assert "glp1" not in set(result.rule.recommend(cohort)["recommended"][cohort["age"] > 75])
    assert set(result.rule.recommend(cohort, stage=2)["recommended"][cohort["age"] > 80].dropna()) == {"nothing"}


@pytest.mark.thorough
def test_five_stages_each_learn_their_own_rule():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(5, 3000)), rng.random((5, 3000)) < 0.5
    columns = {f"{name}{stage}": values[stage] for stage in range(5) for name, values in (("x", x), ("a", a))}
    cohort = pd.DataFrame(columns).assign(id=range(3000), y=(x * (2 * a - 1)).sum(axis=0) + rng.normal(size=3000))
    stages = [
        {"treatment": f"a{stage}", "covariates": f"x{stage}", "rule_covariates": f"x{stage}"} for stage in range(5)
    ]
    result = fit(cohort, stages=stages, propensity={"constant": 0.5})
    assert len(whole(result)["sequences"]) == 32
    assert errors_from(whole(result)["value"]["rule"], 5 * np.sqrt(2 / np.pi)) < 2.5
    assert (result.rule.recommend(cohort, stage=5)["recommended"] == (x[4] > 0)).mean() > 0.9


def test_a_failed_check_of_a_later_stage_withholds_every_verdict():
    rng = np.random.default_rng(0)
    cohort = COHORT.assign(a2=(rng.random(len(COHORT)) < expit(5 * COHORT["z"] - 2)) * 1.0)
    summary = fit(cohort, trusted="z").summary
    assert next(check for check in summary["checks"] if check["code"] == "overlap")["message"].startswith("Stage 2")
    assert [each["groups"][0]["verdict"] for each in (summary, *summary["stages"])] == [
        "withheld",
        "withheld",
        "withheld",
    ]


@pytest.mark.parametrize(
    "changes", [{"output": "runs"}, pytest.param({"by": "site", "cluster": "x1"}, marks=pytest.mark.slow)]
)
def test_spark_gives_what_the_local_engine_does(spark, changes):
    cohort = COHORT.assign(x1=COHORT["x1"].round(1))
    here, there = fit(cohort, **changes), fit(to_spark(spark, cohort), **changes)
    assert whole(there)["value"]["rule"] == pytest.approx(whole(here)["value"]["rule"])
    weights = as_pandas(there.weights).sort_values("id")
    np.testing.assert_allclose(weights[list(here.weights)], here.weights, atol=1e-6)
