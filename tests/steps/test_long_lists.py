"""Lists with more codes than a model can take as columns."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB

import earl_spark
from benchmarks.coded_cohorts import ROLES, CodedWorld
from earl_spark.core.nuisance.base import mean_of
from earl_spark.core.nuisance.codes.hessian import Hessian
from earl_spark.core.nuisance.codes.shifts import on_link_scale, shifted_deviance
from earl_spark.data.code_categories import category_of
from earl_spark.steps import fitting
from tests.support import ONE_CANDIDATE, to_spark, whole

WORLD = CodedWorld(codes=400, per_row=8, confounders=150, modifiers=2)
MODIFIERS = ["codes=C00005", "codes=C00040"]
QUICK = ROLES | {"rule": ONE_CANDIDATE, "folds": 3}
KNOWN = QUICK | {"propensity": {"constant": 0.5}, "outcome_model": "none"}


@cache
def table():
    return WORLD.rows(8000)[0]


@cache
def trained():
    return earl_spark.fit(table(), **QUICK)


@pytest.mark.thorough
def test_rare_codes_are_adjusted_for():
    truth = table()["effect"].to_numpy().mean()
    effect = whole(trained())["ate"]
    assert abs(effect["estimate"] - truth) < 3 * effect["se"]
    commonest = [[code for code in codes if code < "C00100"] for codes in table()["codes"].to_pylist()]
    without = whole(earl_spark.fit(table().to_pandas().assign(codes=commonest), **QUICK))["ate"]
    assert abs(without["estimate"] - truth) > 4 * without["se"]


@pytest.mark.thorough
@pytest.mark.parametrize("outcome", ["normal", "binary"])
def test_many_weak_confounders_are_not_shrunk_away(outcome):
    cohort = CodedWorld(codes=2000, per_row=15, confounders=250, outcome=outcome).rows(8000)[0]
    effect = whole(earl_spark.fit(cohort, **QUICK | {"folds": 5}, rule_covariates=["age"]))["ate"]
    assert abs(effect["estimate"] - cohort["effect"].to_numpy().mean()) < 3 * effect["se"]


@pytest.mark.thorough
def test_skewed_costs_settle_and_fail_no_check():
    cohort = CodedWorld(codes=5000, outcome="cost").rows(10_000)[0]
    result = earl_spark.fit(cohort, **QUICK, rule_covariates=["age"])
    effect = whole(result)["ate"]
    assert abs(effect["estimate"] - cohort["effect"].to_numpy().mean()) < 3 * effect["se"]
    error_in_a_trial = 2 * np.std(cohort["y"].to_numpy()) / np.sqrt(10_000)
    assert effect["se"] < 2 * error_in_a_trial
    assert "not_converged" not in [warning.code for warning in result.warnings]
    assert "fail" not in [check["status"] for check in result.summary["checks"]]


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
def test_the_deviance_of_a_shift_falls_as_its_residual_says(link):
    rng = np.random.default_rng(0)
    response, (scores, shifts) = rng.random(100), rng.normal(size=(2, 100))
    after, before = (shifted_deviance(link, response, scores, shifts + step) for step in (1e-6, -1e-6))
    prediction = mean_of(link, scores + on_link_scale(link, shifts))
    np.testing.assert_allclose((after - before) / 2e-6, 2 * (prediction - response), atol=1e-6)


@pytest.mark.thorough
def test_the_rule_has_the_codes_that_change_the_effect():
    amounts = whole(trained())["coefficients"]
    assert sorted(amounts, key=lambda term: -abs(amounts[term]))[:2] in (MODIFIERS, MODIFIERS[::-1])
    assert len(amounts) < 40
    assert "codes_screened" in [note.code for note in trained().notes]


@pytest.mark.parametrize("way", ["grouped", "summed"])
def test_a_held_out_rule_cannot_use_a_code_that_its_own_fold_picked(way, monkeypatch):
    """A rare code helps only in the first fold. Every rule that sees that fold may use it, and no other."""
    frame = CodedWorld(codes=400, per_row=8, confounders=0).rows(4000)[0].to_pandas()
    fold = earl_spark.fit(frame, **KNOWN | {"folds": 5, "covariates": ["age"]}).weights["fold"].to_numpy()
    has_code = frame["id"].to_numpy() // 5 % 25 == 0
    frame["codes"] = [[*codes, "Z"] if has else codes for codes, has in zip(frame["codes"], has_code, strict=True)]
    frame["y"] += 40 * (frame["a"] - 0.5) * has_code * (fold == 0)
    fits, fit = {}, fitting.Fitter.fit
    monkeypatch.setattr(fitting.Fitter, "fit", lambda *arguments: fits.update(fit(*arguments)) or fits)
    result = earl_spark.fit(frame, **KNOWN | {"folds": 5}, fitting=way)
    assert list(whole(result)["coefficients"])[-1] == "codes=Z"
    uses_code = {held_out_fold: bool(each.rule.coef[-1]) for (_, held_out_fold), each in fits.items()}
    assert uses_code == {-1: True, 0: False, 1: True, 2: True, 3: True, 4: True}


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["tree", "auto"])
def test_other_forms_find_the_codes(form):
    oracle = {"outcome_model": Ridge(), "propensity": LogisticRegression(C=0.1, max_iter=500)}
    result = earl_spark.fit(table(), **ROLES | oracle, rule={"form": form})
    effect = table()["effect"].to_numpy()
    assert (result.rule.recommend(table())["recommended"].to_numpy() * effect).mean() > 0.9 * effect.clip(0).mean()


@pytest.mark.slow_on_spark
def test_spark_agrees(spark):
    result = earl_spark.fit(to_spark(spark, table()).repartition(3), **QUICK)
    assert whole(result)["ate"] == pytest.approx(whole(trained())["ate"], rel=1e-5)
    assert whole(result)["coefficients"] == pytest.approx(whole(trained())["coefficients"], abs=1e-5)


@pytest.mark.thorough
def test_with_labels_censoring_and_a_control():
    frame = table().to_pandas().head(4000)
    rng = np.random.default_rng(0)
    frame = frame.assign(doc=rng.integers(40, size=4000).astype(str), injuries=rng.poisson(1, 4000))
    frame["y"] = frame["y"].mask(rng.random(4000) < 0.1)
    settings = QUICK | {"covariates": ["age", "doc", "codes"], "categorical": ["doc"], "missing_outcome": "reweight"}
    result = earl_spark.fit(frame, **settings, negative_controls=["injuries"])
    effect, control = whole(result)["ate"], result.summary["negative_controls"][0]["ate"]
    assert abs(effect["estimate"] - frame["effect"].mean()) < 3 * effect["se"]
    assert abs(control["estimate"]) < 3 * control["se"]


def test_what_cannot_take_a_long_list_says_so():
    with pytest.raises(earl_spark.InputError, match="Q-learning cannot take"):
        earl_spark.fit(table(), **ROLES, rule={"method": "q_learning"})
    with pytest.raises(earl_spark.InputError, match="must take a sparse matrix"):
        earl_spark.fit(table(), **ROLES, propensity=GaussianNB(), outcome_model="none")


def test_the_hessian_solves_as_its_matrix_does():
    rng = np.random.default_rng(0)
    x = np.hstack([np.ones((200, 1)), rng.normal(size=(200, 2)), rng.random((200, 12)) < 0.2])
    exact, step, ridge = x.T @ x, rng.normal(size=15), rng.uniform(0.1, 5, 15)
    hessian = Hessian.of(exact.diagonal(), exact[:3]).taught(step, exact @ step)
    np.testing.assert_allclose(hessian.times(step), exact @ step)
    inverse = np.linalg.inv([hessian.times(unit) for unit in np.eye(15)] + np.diag(ridge))
    solution, determined = hessian.solve_ridge(ridge, step)
    np.testing.assert_allclose(solution, inverse @ step)
    np.testing.assert_allclose(determined, 1 - ridge * inverse.diagonal())


@pytest.mark.parametrize(
    ("code", "categories"),
    [("e11.65", ["e11"]), ("dx:e1165", ["dx:e11"]), ("99213", ["992"]), ("00093104801", ["000931048"]), ("201826", [])],
)
def test_a_code_is_in_the_category_that_its_spelling_says(code, categories):
    assert category_of(code) == categories


@pytest.mark.thorough
@pytest.mark.parametrize("are_stated", [False, True])
def test_a_condition_that_is_written_with_many_rare_codes_is_adjusted_for(are_stated):
    rng = np.random.default_rng(0)
    has = rng.random((3000, 20)) < 0.1
    spelling = "9{}{:04d}" if are_stated else "E{}.{:02d}"
    codes = [[spelling.format(10 + condition, variant) for variant in range(60)] for condition in range(20)]
    stated = {code: f"condition {index}" for index, of_condition in enumerate(codes) for code in of_condition}
    burden = 0.5 * (has @ np.resize([1, 1, -1], 20) - 0.8)
    cohort = pd.DataFrame({"codes": [[rng.choice(codes[each]) for each in np.flatnonzero(row)] for row in has]})
    cohort = cohort.assign(a=rng.random(3000) < 1 / (1 + np.exp(-burden)), y=burden + rng.normal(size=3000))
    settings = {"treatment": "a", "outcome": "y", "better": "lower", "covariates": ["codes"], "rule": ONE_CANDIDATE}
    group = whole(earl_spark.fit(cohort, **settings, code_categories=stated if are_stated else {}))
    assert group["crude_difference"]["estimate"] > 7 * group["ate"]["se"]
    assert group["ate"]["low"] < 0 < group["ate"]["high"]
