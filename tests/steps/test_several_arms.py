"""Three or more arms, against an exact solver, brute force, scikit-learn and known truths."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

import earl_spark
from tests.several import ARMS, QUICK, THREE, THREE_QUICKLY, draw_arms, errors_from, three_arms, true_value
from tests.support import PARAMETRIC, REFERENCE, SCENARIO, as_pandas, summary_of, to_spark, whole, write_conf

COHORT = three_arms(3000)
X = ["x1", "x2", "x3"]
SCORES = [f"w_{arm}" for arm in ARMS]
RULED_OUT = {"bold": "x2 > 0.5", "calm": "x1 > 1"}


def fit(cohort=COHORT, **changes):
    return earl_spark.fit(cohort, **THREE_QUICKLY | changes)


@cache
def usual():
    return fit()


def by_arm(result, field):
    return [arm[field] for arm in whole(result)["arms"]]


def allowed_in(cohort):
    return np.column_stack([np.ones(len(cohort), bool), cohort["x2"] <= 0.5, cohort["x1"] <= 1])


@pytest.mark.thorough
def test_two_labels_give_the_two_arm_rule_and_values():
    plain = earl_spark.fit(REFERENCE, **SCENARIO, **PARAMETRIC, treated=-1, treatment_cost=0.1, never_treat="x3 > 1")
    listed = earl_spark.fit(
        REFERENCE, **SCENARIO, **PARAMETRIC, arms=[1, -1], treatment_cost={-1: 0.1}, never_treat={-1: "x3 > 1"}
    )
    assert listed.rule == plain.rule
    assert {key: value for key, value in whole(listed).items() if key != "arms"} == whole(plain)
    assert by_arm(listed, "value") == [whole(plain)["value"][policy] for policy in ("treat_none", "treat_all")]


def lean(estimate):
    """How many more standard errors its interval reaches below it than above."""
    return (2 * estimate["estimate"] - estimate["low"] - estimate["high"]) / estimate["se"]


@pytest.mark.thorough
@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
@pytest.mark.parametrize("is_staged", [False, True])
def test_only_a_learned_rule_pays_for_its_choice_among_arms(better, sign, is_staged):
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(rng.uniform(size=(9000, 3)), columns=["x", "z", "y"])
    cohort = cohort.assign(a=rng.integers(3, size=9000), b=rng.integers(2, size=9000))
    choice = {"treatment": "a", "arms": [0, 1, 2], "covariates": ["x"]}
    decisions = {"stages": [{"treatment": "b", "covariates": ["z"]}, choice]} if is_staged else choice
    settings = PARAMETRIC | decisions | {"outcome": "y", "better": better}
    farther = norm.isf(0.05 / 3) - norm.isf(0.025)

    fitted = earl_spark.fit(cohort, **settings, rule=QUICK)
    compared = earl_spark.compare(cohort, **settings, rule=QUICK, compare=[{"method": "q_learning"}])
    for learned in (whole(fitted), *compared.summary["comparison"]["methods"]):
        assert lean(learned["value"]["rule"]) == pytest.approx(sign * farther)
        assert lean(learned["gain"]["observed"]) == pytest.approx(farther)
    given = whole(earl_spark.evaluate(cohort, rule=fitted.rule, **settings))
    assert lean(given["value"]["rule"]) == pytest.approx(0, abs=1e-9)
    assert lean(given["gain"]["observed"]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("shift", "fitting", "never_treat"), [(0, "grouped", None), (0.5, "summed", None), (0.5, "grouped", RULED_OUT)]
)
def test_the_objective_matches_an_exact_solvers(shift, fitting, never_treat):
    import cvxpy as cp

    cohort, penalty = COHORT.head(400).assign(weight=lambda frame: 1 + frame["id"] % 3), 0.02
    rule = {"lambdas": [penalty], "shifts": [shift]}
    result = fit(cohort, rule=rule, fitting=fitting, never_treat=never_treat, sample_weight="weight")
    allowed = allowed_in(cohort) if never_treat else np.ones((len(cohort), 3), bool)
    has_a_choice = allowed.sum(axis=1) > 1
    allowed, scores = allowed[has_a_choice], result.weights[SCORES].to_numpy()[has_a_choice]
    x, share = cohort[X].to_numpy()[has_a_choice], cohort["weight"].to_numpy()[has_a_choice]
    share = share / share.sum()
    gains = allowed * (scores - np.where(allowed, scores, np.inf).min(axis=1, keepdims=True))
    u = share[:, None] * allowed * (gains / (share @ gains.max(axis=1)) + shift)
    ridge = penalty * (1 + 2 * shift) * (share @ (x - share @ x) ** 2)

    intercepts, slopes = cp.Variable((1, 3)), cp.Variable((3, 3))
    f = np.ones((len(x), 1)) @ intercepts + x @ slopes
    risk = u.sum(axis=1) @ cp.log_sum_exp(f - 100 * ~allowed, axis=1) - cp.sum(cp.multiply(u, f))
    exact = cp.Problem(cp.Minimize(risk + cp.sum(ridge @ cp.square(slopes))), [cp.sum(intercepts) == 0])
    exact.solve(solver="CLARABEL")

    coef = pd.DataFrame(whole(result)["arm_coefficients"])[ARMS].to_numpy()
    ours = coef[0] + x @ coef[1:]
    at_ours = u.sum(axis=1) @ logsumexp(ours, axis=1, b=allowed) - (u * ours).sum() + (ridge @ coef[1:] ** 2).sum()
    assert whole(result)["objective"] == pytest.approx(at_ours, abs=1e-9)
    assert at_ours == pytest.approx(exact.value, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["linear", "tree", "boosted"])
def test_reordering_the_arms_changes_no_recommendation(form):
    settings = THREE | {"rule": {"form": form, "cv_folds": 2}, "folds": 2}
    cohort = COHORT.head(1200)
    first, second = (earl_spark.fit(cohort, **settings | {"arms": arms}) for arms in (ARMS, ARMS[::-1]))
    pd.testing.assert_frame_equal(first.rule.recommend(COHORT), second.rule.recommend(COHORT))
    assert by_arm(first, "value") == by_arm(second, "value")[::-1]
    assert by_arm(first, "effect")[2]["estimate"] == -by_arm(second, "effect")[2]["estimate"]
    assert true_value(COHORT, first.rule.recommend(COHORT)["recommended"]) > COHORT[ARMS].max(axis=1).mean() - 0.1


def test_values_are_means_of_the_weights_and_near_the_truth():
    assert [value["estimate"] for value in by_arm(usual(), "value")] == pytest.approx(usual().weights[SCORES].mean())
    assert (
        max(errors_from(value, COHORT[arm].mean()) for arm, value in zip(ARMS, by_arm(usual(), "value"), strict=True))
        < 2
    )
    assert by_arm(usual(), "n") == [(COHORT["a"] == arm).sum() for arm in ARMS]
    scored = usual().rule.recommend(COHORT)
    assert by_arm(usual(), "share_recommended") == pytest.approx(
        [(scored["recommended"] == arm).mean() for arm in ARMS]
    )
    assert errors_from(whole(usual())["value"]["rule"], true_value(COHORT, scored["recommended"])) < 2
    assert whole(usual())["verdict"] == "tailor"


def test_the_score_is_the_lead_over_the_runner_up():
    coef = pd.DataFrame(whole(usual())["arm_coefficients"])
    scores = coef.iloc[0] + COHORT[X] @ coef.iloc[1:]
    scored, ranked = usual().rule.recommend(COHORT), np.sort(scores, axis=1)
    assert scored["recommended"].tolist() == scores.idxmax(axis=1).tolist()
    np.testing.assert_allclose(scored["score"], ranked[:, -1] - ranked[:, -2], atol=1e-12)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_tailoring_must_beat_every_arm(better):
    """The rule gains much over two of the arms, and nothing over the third."""
    sign = 1 if better == "higher" else -1
    cohort = COHORT.assign(y=sign * (COHORT["y"] + 4 * (COHORT["a"] == "calm")))
    group = whole(fit(cohort, better=better))
    assert [arm["gain"]["low"] > 0 for arm in group["arms"]] == [True, True, False]
    assert (group["verdict"], group["best_arm"], group["tailoring_helps"]) == ("treat_all", "calm", False)


def test_two_arms_that_tie_for_best_leave_it_unclear():
    noise = np.random.default_rng(1).normal(size=len(COHORT))
    group = whole(fit(COHORT.assign(y=noise - 2 * (COHORT["a"] == "usual"))))
    assert group["verdict"] == "unclear" and "best_arm" not in group


@pytest.mark.parametrize("changes", [{}, {"fitting": "summed"}, {"propensity": LogisticRegression(C=1e9, tol=1e-10)}])
def test_a_logistic_propensity_is_multinomial(changes):
    weights = fit(splitting="none", clip=0, **changes).weights
    model = LogisticRegression(C=1e9, tol=1e-10).fit(COHORT[X], COHORT["a"])
    np.testing.assert_allclose(
        weights[[f"propensity_{arm}" for arm in model.classes_]], model.predict_proba(COHORT[X]), atol=1e-5
    )


@pytest.mark.parametrize("learner", ["auto", RandomForestClassifier(40, min_samples_leaf=40, max_features=None)])
def test_propensities_are_calibrated_when_a_rare_arm_is_sampled_more(learner):
    cohort = three_arms(12_000)
    kept = np.random.default_rng(1).random(len(cohort)) < cohort["a"].map({"usual": 1, "bold": 0.4, "calm": 0.1})
    result = fit(cohort[kept], propensity=learner, task_memory_mb=25, folds=2)
    assert result.summary["nuisances"]["propensity"]["rows_sampled"] < 0.4 * kept.sum()
    shares = [(cohort["a"][kept] == arm).mean() for arm in ARMS]
    assert result.weights[[f"propensity_{arm}" for arm in ARMS]].mean().tolist() == pytest.approx(shares, rel=0.1)


def test_known_propensities_alone_give_unbiased_values():
    result = fit(propensity={"column": {arm: f"p_{arm}" for arm in ARMS}}, outcome_model="none", clip=0)
    by_hand = [((COHORT["a"] == arm) * COHORT["y"] / COHORT[f"p_{arm}"]).mean() for arm in ARMS]
    assert [value["estimate"] for value in by_arm(result, "value")] == pytest.approx(by_hand)


def test_the_tree_is_the_best_of_all_trees():
    cohort = COHORT.head(900).assign(**{name: COHORT[name].round().clip(-1, 1) for name in X})
    result = fit(cohort, rule={"form": "tree", "min_leaf_rows": 11})
    scores = result.weights[SCORES].to_numpy()
    questions = [cohort[name].to_numpy() > limit for name, limit in product(X, (-1, 0))]

    def best(rows, depth):
        splits = [(rows & yes, rows & ~yes) for yes in questions if depth]
        deeper = [best(yes, depth - 1) + best(no, depth - 1) for yes, no in splits if min(yes.sum(), no.sum()) >= 11]
        return max([scores[rows].sum(axis=0).max(), *deeper])

    given = pd.Index(ARMS).get_indexer(result.rule.recommend(cohort)["recommended"])
    assert scores[np.arange(len(cohort)), given].sum() == pytest.approx(best(np.ones(len(cohort), bool), depth=2))


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["linear", "tree", "boosted"])
def test_an_arm_that_is_ruled_out_is_never_given(form):
    result = fit(never_treat=RULED_OUT, rule=QUICK | {"form": form})
    allowed, scored = allowed_in(COHORT), result.rule.recommend(COHORT)
    assert allowed[np.arange(len(COHORT)), pd.Index(ARMS).get_indexer(scored["recommended"])].all()
    assert scored["score"].isna().tolist() == (allowed.sum(axis=1) == 1).tolist()
    assert by_arm(result, "n_ruled_out") == (~allowed).sum(axis=0).tolist()
    best = np.where(allowed, COHORT[ARMS], -np.inf).max(axis=1).mean()
    assert true_value(COHORT, scored["recommended"]) > best - 0.08


def mostly_without_bold(effects):
    """A trial in which a tenth may have bold. `effects(cohort)` is by arm."""
    rng = np.random.default_rng(0)
    cohort = COHORT.assign(x2=rng.random(len(COHORT)) < 0.1)
    arm = np.where(cohort["x2"], rng.integers(3, size=len(cohort)), rng.choice([0, 2], len(cohort)))
    cohort = cohort.assign(a=np.array(ARMS)[arm], y=np.choose(arm, effects(cohort)) + rng.normal(size=len(cohort)))
    return cohort, {"never_treat": {"bold": "NOT x2"}, "covariates": ["x1", "x3"]}


@pytest.mark.parametrize("better, sign", [("higher", 1), ("lower", -1)])
def test_an_effect_is_among_those_who_may_have_both_arms(better, sign):
    cohort, settings = mostly_without_bold(lambda cohort: [0, -0.5 * sign, 2 * sign])
    result = fit(cohort, **settings, better=better)
    scores = result.weights
    differences = (scores["w_bold"] - scores["w_usual"])[cohort["x2"]]
    effect = by_arm(result, "effect")[1]
    assert (effect["estimate"], effect["se"]) == pytest.approx((differences.mean(), differences.sem()))
    assert errors_from(effect, -0.5 * sign) < 2
    bold_or_else_calm = scores["w_bold"].where(cohort["x2"], scores["w_calm"])
    assert by_arm(result, "value")[1]["estimate"] == pytest.approx(bold_or_else_calm.mean())


def test_an_arm_that_few_may_have_gets_no_credit_for_tailoring_the_rest():
    cohort, settings = mostly_without_bold(lambda cohort: [cohort["x1"], 3, -cohort["x1"]])
    result = fit(cohort, **settings)
    assert whole(result)["verdict"] == "tailor"
    assert errors_from(by_arm(result, "gain")[1], 0.9 * np.sqrt(2 / np.pi)) < 2.5


def test_following_a_formulary_is_not_tailoring():
    cohort, settings = mostly_without_bold(lambda cohort: [0, 4, 2])
    group = whole(fit(cohort, **settings))
    assert (group["verdict"], group["best_arm"]) == ("treat_all", "bold")


@pytest.mark.thorough
def test_a_cost_is_a_lower_outcome_in_that_arm():
    costs = {"bold": 0.5, "calm": "x2"}
    net = COHORT["y"] - 0.5 * (COHORT["a"] == "bold") - COHORT["x2"] * (COHORT["a"] == "calm")
    with_costs, by_hand = whole(fit(treatment_cost=costs)), whole(fit(COHORT.assign(y=net)))
    assert with_costs["value"]["rule"] == pytest.approx(by_hand["value"]["rule"])
    assert with_costs["arm_coefficients"]["calm"] == pytest.approx(by_hand["arm_coefficients"]["calm"])


@pytest.mark.thorough
def test_a_subpopulation_with_another_best_arm_gets_it():
    is_west = COHORT["site"] == "west"
    cohort = COHORT.assign(y=COHORT["y"] + 3 * (is_west & (COHORT["a"] == "calm")))
    result = fit(cohort, by="site", rule={"cv_folds": 2}, outcome_model={"learner": "linear"})
    is_calm = result.rule.recommend(cohort)["recommended"] == "calm"
    assert is_calm[is_west].mean() > 0.9 and is_calm[~is_west].mean() < 0.4


@pytest.mark.thorough
def test_small_prescribers_who_lack_an_arm_are_adjusted_for():
    rng = np.random.default_rng(0)
    rows = 9000
    doc, age = rng.integers(1500, size=rows), rng.normal(size=rows)
    habits = rng.normal(size=(1500, 3))[doc]
    arm = draw_arms(rng, softmax(habits + np.outer(age, [0, 0.4, -0.4]), axis=1))
    y = habits @ [0, 0.7, -0.7] + age + np.array([0, -0.3, 0.3])[arm] + rng.normal(size=rows)
    cohort = pd.DataFrame({"id": np.arange(rows), "doc": doc, "age": age, "a": np.array(ARMS)[arm], "y": y})
    settings = THREE | {"covariates": ["age", "doc"], "categorical": "doc", "rule_covariates": "age", "folds": 2}
    result = earl_spark.fit(cohort, **settings, rule=QUICK)
    _, bold, calm = by_arm(result, "effect")
    assert errors_from(bold, -0.3) < 2.5 and errors_from(calm, 0.3) < 2.5
    assert "one_treatment_labels" in [note.code for note in result.notes]


@pytest.mark.thorough
def test_a_censored_outcome_has_each_arms_restricted_mean():
    rng = np.random.default_rng(2)
    rates = np.exp(-0.3 * COHORT[ARMS])
    time = rng.exponential(1 / rates.to_numpy()[np.arange(len(COHORT)), pd.Index(ARMS).get_indexer(COHORT["a"])])
    lost = rng.exponential(np.exp(0.7 + 0.4 * COHORT["x1"]))
    cohort = COHORT.assign(days=np.minimum(time, lost), died=time <= lost)
    result = fit(cohort, outcome=None, time="days", event="died", horizon=1)
    truths = ((1 - np.exp(-rates)) / rates).mean()
    assert max(errors_from(value, truths[arm]) for arm, value in zip(ARMS, by_arm(result, "value"), strict=True)) < 2.5


def test_the_checks_name_the_arm_at_fault():
    rng = np.random.default_rng(3)
    chances = softmax(np.column_stack([np.zeros((len(COHORT), 2)), 4 * COHORT["x1"] - 3]), axis=1)
    arm = np.array(ARMS)[draw_arms(rng, chances)]
    cohort = COHORT.assign(a=arm, fall=rng.normal(size=len(arm)) + (arm == "bold"))
    summary = fit(cohort, negative_controls="fall", trusted="x1").summary
    checks = {check["code"]: check for check in summary["checks"]}
    assert checks["overlap"]["status"] == "fail" and checks["overlap"]["message"].startswith("For 'calm' against")
    assert [(each["arm"], each["ate"]["low"] > 0.5) for each in summary["negative_controls"]] == [
        ("bold", True),
        ("calm", False),
    ]
    poor = {view["arm"]: view["overlap"]["share_poor"] for view in summary["diagnostics"]["arms"]}
    assert poor["calm"] > 0.3 > poor["bold"]
    assert summary["groups"][0]["verdict"] == "withheld"


def test_q_learning_is_least_squares_in_each_arm():
    compared = earl_spark.compare(COHORT, **THREE_QUICKLY).summary["comparison"]["methods"]
    assert [method["name"] for method in compared] == ["EARL logistic", "OWL logistic", "Q-learning"]
    fits = [LinearRegression().fit(part[X], part["y"]) for part in (COHORT[COHORT["a"] == arm] for arm in ARMS)]
    coef = np.array([[each.intercept_, *each.coef_] for each in fits])
    np.testing.assert_allclose(
        pd.DataFrame(compared[2]["arm_coefficients"])[ARMS].T, coef - coef.mean(axis=0), atol=1e-9
    )


def test_a_saved_rule_is_evaluated_under_todays_contraindications():
    newer = three_arms(2000, seed=1)
    settings = {name: value for name, value in THREE_QUICKLY.items() if name not in ("arms", "rule")}
    result = earl_spark.evaluate(newer, rule=usual().rule, **settings, arms=ARMS, never_treat=RULED_OUT)
    coef = pd.DataFrame(whole(usual())["arm_coefficients"])[ARMS]
    given = np.where(allowed_in(newer), coef.iloc[0] + newer[X] @ coef.iloc[1:], -np.inf).argmax(axis=1)
    by_hand = result.weights[SCORES].to_numpy()[np.arange(len(newer)), given].mean()
    assert whole(result)["value"]["rule"]["estimate"] == pytest.approx(by_hand)
    assert sorted(by_arm(earl_spark.evaluate(newer, rule=usual().rule, **settings), "arm")) == sorted(ARMS)


@pytest.mark.thorough
def test_weights_are_used_again_whatever_the_labels(capsys):
    names = dict(zip(ARMS, ["65+", "a.b", "`"], strict=True))
    COHORT.replace({"a": names}).to_parquet("cohort.parquet")
    conf = write_conf(source="cohort.parquet", engine="local", **THREE_QUICKLY | {"arms": list(names.values())})
    run_dir = summary_of(capsys, "weights", conf)["run_dir"]
    assert pd.read_parquet(f"{run_dir}/weights")["w_arm2"].mean() == pytest.approx(usual().weights["w_bold"].mean())
    reused = summary_of(capsys, "train", conf, "--weights", run_dir)
    assert reused["groups"][0]["value"]["rule"] == pytest.approx(whole(usual())["value"]["rule"])


@pytest.mark.parametrize(
    "changes",
    [
        {"never_treat": RULED_OUT, "by": "site"},
        pytest.param(
            {"rule": {"form": "auto", "cv_folds": 2}, "propensity": "auto", "fitting": "summed"}, marks=pytest.mark.slow
        ),
    ],
)
def test_spark_gives_what_the_local_engine_does(spark, changes):
    here, there = fit(**changes), fit(to_spark(spark, COHORT), output="runs", **changes)
    assert whole(there)["value"]["rule"] == pytest.approx(whole(here)["value"]["rule"])
    weights = as_pandas(there.weights).sort_values("id")
    np.testing.assert_allclose(weights[SCORES], here.weights[SCORES], atol=1e-7)


@pytest.mark.parametrize(("spread", "status"), [(1.4, "fail"), (0.3, "pass")])
def test_twenty_patients_cannot_speak_for_an_arm_under_skewed_costs(spread, status):
    rng = np.random.default_rng(0)
    arm = np.where(COHORT["id"] < 20, "calm", rng.choice(ARMS[:2], len(COHORT)))
    result = fit(COHORT.assign(a=arm, y=rng.lognormal(8, spread, len(COHORT))), better="lower")
    assert next(check["status"] for check in result.summary["checks"] if check["code"] == "power") == status


@pytest.mark.parametrize(("rows_in_calm", "status"), [(20, "fail"), (1000, "pass")])
def test_skewed_costs_need_enough_patients_and_not_as_many_practices(rows_in_calm, status):
    rng = np.random.default_rng(0)
    arm = np.where(COHORT["id"] < rows_in_calm, "calm", rng.choice(ARMS[:2], len(COHORT)))
    cohort = COHORT.assign(a=arm, y=rng.lognormal(8, 1.4, len(COHORT)), practice=COHORT["id"] % 25)
    result = fit(cohort, better="lower", cluster="practice")
    assert next(check["status"] for check in result.summary["checks"] if check["code"] == "power") == status
