"""What the method promises: double robustness, no leaks, and values that match their formulas."""

import causaldata
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import earl_spark
from earl_spark.core.design import Design
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.core.policy.grid import TuningGrid
from earl_spark.core.policy.tuning import tune
from earl_spark.core.solvers.rows import CostRows, Passes, by_tuning_fold
from earl_spark.study.claims import claims_cohort
from earl_spark.study.scenarios import COVARIATES, EFFECT, regret, scenario, treated_mean
from tests.support import (
    CLAIMS,
    LINEAR,
    LOSSES,
    ONE_CANDIDATE,
    PARAMETRIC,
    RIGHT_OUTCOME,
    RIGHT_PROPENSITY,
    SCENARIO,
    coefficients,
    exact_optimum,
    risk,
    whole,
)


def test_the_closed_form_value_is_the_papers():
    assert 10 - EFFECT[0] + 2 * treated_mean(EFFECT, EFFECT) == pytest.approx(11.1312, abs=5e-5)


@pytest.mark.thorough
def test_one_right_nuisance_model_is_enough():
    def loss(size, propensity, outcome_model, rule=LINEAR):
        models = rule | {"propensity": propensity, "outcome_model": outcome_model, "clip": 1e-3}
        fits = [earl_spark.fit(scenario(1, size, seed), **SCENARIO, **models) for seed in range(3)]
        return np.mean([regret(whole(fit)["coefficients"]) for fit in fits])

    for models in [(RIGHT_PROPENSITY, "linear"), ("logistic", RIGHT_OUTCOME)]:
        assert loss(40_000, *models) < min(0.05, loss(1000, *models) / 3)
    # With the plain objective, since less emphasis on the noisiest rows rescues even two wrong models here.
    assert loss(40_000, "logistic", "linear", {"rule": ONE_CANDIDATE}) > 0.3


@pytest.mark.thorough
@pytest.mark.parametrize("with_id", [True, False])
@pytest.mark.parametrize("learner", ["auto", "boosting", "linear", RandomForestRegressor(10)], ids=str)
def test_a_rows_outcome_never_reaches_its_own_predictions(learner, with_id):
    cohort = claims_cohort(700)
    settings = CLAIMS | {"id": "member_id" if with_id else None, "outcome_model": learner, "propensity": "logistic"}
    changed = cohort.copy()
    changed.loc[5, "cost_12m"] = -1e6
    before, after = (earl_spark.fit(frame, **settings).weights for frame in (cohort, changed))
    same_fold = before["fold"] == before.loc[5, "fold"]
    columns = ["fold", "propensity", "q_treated", "q_control"]
    pd.testing.assert_frame_equal(before.loc[same_fold, columns], after.loc[same_fold, columns], check_exact=True)
    assert not np.allclose(before.loc[~same_fold, columns], after.loc[~same_fold, columns])


@pytest.mark.thorough
def test_rows_of_an_id_share_a_fold_and_the_seed_moves_folds():
    cohort = claims_cohort(1500)
    first, second = (earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, seed=seed).weights for seed in (0, 1))
    assert first["id"].duplicated().any()
    assert first.groupby("id")["fold"].nunique().max() == 1
    assert stats.chi2_contingency(pd.crosstab(first["fold"], second["fold"])).pvalue > 1e-3


@pytest.mark.thorough
def test_learners_get_the_seed():
    cohort, forest = scenario(2, 400, 0), RandomForestClassifier(5)
    settings = SCENARIO | {"propensity": forest, "outcome_model": "linear", "splitting": "none"}
    runs = [earl_spark.fit(cohort, **settings, seed=seed).weights["propensity"] for seed in (1, 1, 2)]
    assert runs[0].equals(runs[1])
    assert not runs[0].equals(runs[2])
    assert forest.random_state is None


@pytest.mark.thorough
@pytest.mark.parametrize("learner", ["auto", "boosting", "logistic", RandomForestClassifier(20, max_depth=4)], ids=str)
def test_a_binary_outcome_gets_probabilities(learner):
    cohort = scenario(2, 3000, 0)
    truth = stats.logistic.cdf(cohort["x3"] + cohort["x1"] - 1)
    cohort["y"] = np.random.default_rng(0).random(3000) < np.where(cohort["a"] == 1, truth, 0.3)
    weights = earl_spark.fit(cohort, **SCENARIO, outcome_model=learner, propensity="logistic").weights
    assert weights["q_treated"].between(0, 1, inclusive="neither").all()
    assert np.mean((weights["q_treated"] - truth) ** 2) < 0.4 * truth.var()


@pytest.mark.thorough
def test_auto_finds_what_a_smooth_model_cannot():
    cohort = scenario(2, 6000, 0)
    truth = 4.0 * ((cohort["x1"] > 0) & (cohort["x2"] > 0) & (cohort["x3"] > 0)) + cohort["x4"]
    cohort["y"] = truth + np.random.default_rng(0).normal(size=6000)
    assert np.mean((earl_spark.fit(cohort, **SCENARIO).weights["q_control"] - truth) ** 2) < 0.2


@pytest.mark.thorough
def test_auto_learns_the_effect_on_zero_heavy_costs():
    cohort = claims_cohort(12_000)
    weights = earl_spark.fit(cohort, **CLAIMS).weights
    error = weights["q_control"] - weights["q_treated"] - cohort["true_saving"]
    assert np.mean(error**2) < 0.25 * cohort["true_saving"].var()


@pytest.mark.parametrize("loss", LOSSES)
def test_sample_weights_equal_repeated_rows(loss):
    cohort = scenario(2, 400, 1).assign(w=np.random.default_rng(0).integers(1, 4, 400))
    settings = SCENARIO | PARAMETRIC | {"rule": {"loss": loss, "lambdas": [0.01, 0.1]}}
    weighted = whole(earl_spark.fit(cohort, **settings, sample_weight="w"))
    repeated = whole(earl_spark.fit(cohort.loc[cohort.index.repeat(cohort["w"])], **settings))
    assert weighted["objective"] == pytest.approx(repeated["objective"], rel=1e-7)
    for part in ("value", "gain"):
        for name, estimate in weighted[part].items():
            assert estimate == pytest.approx(repeated[part][name], rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_centered_objective_is_as_documented(loss):
    cohort = scenario(2, 300, 2)
    cohort["x3"] = 50 + 10 * cohort["x3"]
    result = earl_spark.fit(cohort, **SCENARIO, **PARAMETRIC, rule={"loss": loss, "lambdas": [0.05], "shifts": [0.5]})
    contrast = (result.weights["w_treated"] - result.weights["w_control"]).to_numpy()
    contrast = contrast / np.abs(contrast).mean()
    x = np.column_stack([np.ones(300), cohort[COVARIATES]])
    problem = x, np.maximum(contrast, 0) + 0.5, np.maximum(-contrast, 0) + 0.5, 0.05 * 2 * x.var(axis=0)
    assert whole(result)["objective"] == pytest.approx(risk(loss, *problem, coefficients(result)), rel=1e-9)
    assert whole(result)["objective"] == pytest.approx(risk(loss, *problem, exact_optimum(loss, *problem)), rel=1e-6)


@pytest.mark.parametrize("folds", [2, 4])
def test_tuning_equals_nested_cross_validation_done_by_hand(folds):
    rng = np.random.default_rng(3)
    lambdas = (3.0, 0.1, 0.001)
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 3))])
    tuning_fold = np.arange(200) % 4
    fold = tuning_fold * folds // 4
    contrast = 0.3 + x[:, 1] + 2 * rng.normal(size=200)
    u, v = np.maximum(contrast, 0), np.maximum(-contrast, 0)
    grid = TuningGrid("logistic", "paper", lambdas, (0.0,), TuningFolds(folds), np.ones(4))
    rows = Passes(by_tuning_fold(CostRows(Design(x), u, v, np.ones(200), tuning_fold)))
    fits = tune(rows, grid, grid.folds.held_out_folds)

    def fitted(rows, penalty):
        return exact_optimum("logistic", x[rows], u[rows], v[rows], penalty * np.r_[0, 1, 1, 1])

    for held_out in range(NONE_HELD_OUT, folds):
        kept = fold != held_out
        part = fold if held_out == NONE_HELD_OUT else tuning_fold
        splits = [(kept & (part != k), part == k) for k in np.unique(part[kept])]
        gains = [sum(contrast[test] @ (x[test] @ fitted(train, p) >= 0) for train, test in splits) for p in lambdas]
        np.testing.assert_allclose(fits[0, held_out].tuning.gains, np.array(gains) / kept.sum(), atol=1e-12)
        np.testing.assert_allclose(fits[0, held_out].rule, fitted(kept, lambdas[np.argmax(gains)]), atol=1e-4)


def test_values_and_diagnostics_match_their_formulas():
    cohort = claims_cohort(2000)
    result = earl_spark.fit(cohort, **CLAIMS, **PARAMETRIC, clip=0.2)
    weights, group, checks = result.weights, whole(result), result.summary["diagnostics"]
    treated, cost = cohort["drug"] == "high_intensity", cohort["cost_12m"]

    def assert_clustered(estimate, terms, *arms):
        sums = (terms - terms.mean()).groupby(cohort["member_id"]).sum()
        se = np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(terms)
        low, high = stats.t.interval(0.95, len(sums) - 1, terms.mean(), se)
        assert (estimate["estimate"], estimate["se"]) == pytest.approx((terms.mean(), se))
        # Where a few costs decide it, the interval reaches farther, by Satterthwaite's and Cornish and Fisher's terms.
        skew = (sums**3).sum() / (sums**2).sum() ** 1.5
        heaviness = (sums**4).sum() / (sums**2).sum() ** 2
        sizes = [rows.groupby("member_id").size() for rows in (cohort, *(cohort[arm] for arm in arms))]
        even = min(each.sum() ** 2 / (each**2).sum() for each in sizes)
        reach = stats.t.ppf(0.975, min(even - 1, 2 / (heaviness - 1 / len(sums))))
        reach = reach * np.sqrt(even / (even - 1) * (len(sums) - 1) / len(sums)) - 0.1
        low = min(low, terms.mean() - se * (reach + 1.447 * max(-skew, 0)))
        high = max(high, terms.mean() + se * (reach + 1.447 * max(skew, 0)))
        assert (estimate["low"], estimate["high"]) == pytest.approx((low, high))

    assert_clustered(group["ate"], weights["w_treated"] - weights["w_control"], treated, ~treated)
    assert_clustered(group["value"]["treat_all"], weights["w_treated"], treated)
    assert_clustered(group["value"]["treat_none"], weights["w_control"], ~treated)
    assert_clustered(group["value"]["observed"], cost)
    for name, gain in group["gain"].items():
        assert gain["estimate"] == pytest.approx(group["value"][name]["estimate"] - group["value"]["rule"]["estimate"])
    assert group["share_treated"] == pytest.approx((result.rule.recommend(cohort)["score"] >= 0).mean())

    inverse = 1 / weights["propensity"].where(treated, 1 - weights["propensity"])
    ipw = np.average(cost[treated], weights=inverse[treated])
    assert group["ipw"]["value"]["treat_all"]["estimate"] == pytest.approx(ipw)
    size = inverse[treated].sum() ** 2 / (inverse[treated] ** 2).sum()
    assert checks["effective_sample_size"]["treated"] == pytest.approx(size)
    assert checks["n_clipped"] == weights["propensity"].isin([0.2, 0.8]).sum() > 0
    assert any("clipped" in note for note in result.summary["notes"])
    ages = [cohort["age"][arm] for arm in (treated, ~treated)]
    spread = np.sqrt((ages[0].var(ddof=0) + ages[1].var(ddof=0)) / 2)
    after = np.average(ages[0], weights=inverse[treated]) - np.average(ages[1], weights=inverse[~treated])
    expected = {"before": (ages[0].mean() - ages[1].mean()) / spread, "after": after / spread}
    assert checks["balance"]["age"] == pytest.approx(expected)


@pytest.mark.thorough
def test_noise_earns_no_held_out_gain():
    """With 40 useless covariates and 300 rows, a rule's gain on its own rows would be about 0.5."""
    names, gains = [f"z{j}" for j in range(40)], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cohort = pd.DataFrame(rng.normal(size=(300, 40)), columns=names)
        cohort = cohort.assign(a=rng.integers(0, 2, 300), y=rng.normal(size=300))
        known = {"propensity": {"constant": 0.5}, "outcome_model": "none", "rule": {"lambdas": [0.01, 0.1]}}
        result = earl_spark.fit(cohort, treatment="a", outcome="y", better="higher", covariates=names, **known)
        gains.append(whole(result)["gain"]["observed"]["estimate"])
    assert abs(np.mean(gains)) < 0.06


@pytest.mark.thorough
def test_the_verdict_says_whether_tailoring_helps():
    cohort = scenario(2, 3000, 0)
    assert repr(earl_spark.fit(cohort, **SCENARIO)).startswith("\nFollow the rule.\nTailoring beats")
    alike = earl_spark.fit(cohort.assign(y=cohort["y"] + 6 * cohort["a"]), **SCENARIO)
    assert repr(alike).splitlines()[1:3] == [
        "Give a = 1 to everyone.",
        "No evidence that tailoring beats treating everyone alike. On average, a = 1 is better than a = -1.",
    ]


@pytest.mark.thorough
def test_outliers_in_a_small_trial_get_no_extreme_propensity():
    trial = causaldata.nsw_mixtape.load_pandas().data
    covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
    effects = []
    for seed in range(5):
        result = earl_spark.fit(
            trial, treatment="treat", outcome="re78", better="higher", covariates=covariates, seed=seed
        )
        assert result.weights["propensity"].between(0.1, 0.9).all()
        effects.append(whole(result)["ate"]["estimate"])
    # The trial's own difference is 1,794, with a standard error of 671. With 445 rows, the folds add noise too.
    assert np.mean(effects) == pytest.approx(1794, abs=671 / 2)
    assert np.std(effects) < 671 / 4


def test_sample_weights_reach_the_last_step_of_a_pipeline():
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    cohort = scenario(2, 600, 0).assign(w=lambda frame: np.exp(frame["x3"]))
    settings = SCENARIO | {"propensity": "logistic", "sample_weight": "w", "rule": {"lambdas": [1]}}
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    theirs, ours = (earl_spark.fit(cohort, **settings, outcome_model=model).weights for model in (pipeline, "linear"))
    pd.testing.assert_frame_equal(theirs, ours, atol=1e-8)


@pytest.mark.parametrize(("against_all_odds", "lowest"), [(0.0, (0, 0.002)), (0.04, (0.02, 0.05))])
def test_the_propensity_has_a_floor_only_where_the_cohort_does(against_all_odds, lowest):
    rng = np.random.default_rng(0)
    x = rng.random((6000, 3))
    chance = np.maximum(expit(14 * x[:, 0] * x[:, 1] - 7), against_all_odds)
    cohort = pd.DataFrame(x).add_prefix("x").assign(a=1 * (rng.random(6000) < chance), y=rng.normal(size=6000))
    settings = {"treatment": "a", "outcome": "y", "better": "higher", "covariates": ["x0", "x1", "x2"]}
    settings |= {"trusted": ["x0", "x1"], "outcome_model": "none", "rule": {"lambdas": [1]}, "clip": 1e-6}
    weights = earl_spark.fit(cohort, **settings).weights
    assert lowest[0] < weights["propensity"].quantile(0.05) < lowest[1]
