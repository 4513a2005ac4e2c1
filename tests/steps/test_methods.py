"""The paper's splitting, kernels, comparators, permutation tests, `compare` and `simulate`."""

import json
from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import earl_spark
from earl_spark.core.policy import kernels
from earl_spark.study.scenarios import COVARIATES, regret, scenario
from tests.support import (
    LINEAR,
    PARAMETRIC,
    REFERENCE,
    RIGHT_OUTCOME,
    RIGHT_PROPENSITY,
    ROOT,
    SCENARIO,
    as_pandas,
    coefficients,
    exact_optimum,
    risk,
    run_command,
    summary_of,
    to_spark,
    whole,
)

RIGHT = SCENARIO | {"propensity": RIGHT_PROPENSITY, "outcome_model": RIGHT_OUTCOME}
X = np.column_stack([np.ones(len(REFERENCE)), REFERENCE[COVARIATES]])
A, Y = REFERENCE["a"].to_numpy(), REFERENCE["y"].to_numpy()
RIDGE = np.append(0, np.full(10, 0.25))


def paper_costs(w_treated, w_control):
    """The weights of φ(f) and φ(−f), as the paper writes them."""
    return (
        np.abs(w_treated) * (w_treated > 0) + np.abs(w_control) * (w_control < 0),
        np.abs(w_treated) * (w_treated < 0) + np.abs(w_control) * (w_control > 0),
    )


def test_the_papers_splitting_against_a_plain_reading_of_it(engine):
    rule = {"objective": "paper", "lambdas": [0.25]}
    result = earl_spark.fit(REFERENCE, **SCENARIO, **PARAMETRIC, splitting="paper", folds=3, rule=rule, engine=engine)
    fold = as_pandas(result.weights).set_index("id").loc[REFERENCE["id"], "fold"].to_numpy()
    parts, values, risks = [], [], []
    for in_fold in (fold == k for k in range(3)):
        model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(X[in_fold, 1:], A[in_fold])
        chance, weights = model.predict_proba(X[~in_fold, 1:])[:, 1].clip(0.01, 0.99), []
        for arm, share in ((1, chance), (-1, 1 - chance)):
            q = X[~in_fold] @ np.linalg.lstsq(X[in_fold & (arm == A)], Y[in_fold & (arm == A)], rcond=None)[0]
            weights.append(q + (A[~in_fold] == arm) * (Y[~in_fold] - q) / share)
        parts.append(exact_optimum("logistic", X[~in_fold], *paper_costs(*weights), RIDGE))
        values.append(np.where(X[~in_fold] @ parts[-1] >= 0, *weights).mean())
        risks.append(risk("logistic", X[~in_fold], *paper_costs(*weights), 0 * RIDGE, parts[-1]))
    np.testing.assert_allclose(coefficients(result), np.mean(parts, axis=0), atol=1e-4)
    assert whole(result)["paper"] == pytest.approx(
        {"value": np.mean(values), "surrogate_risk": np.mean(risks)}, rel=1e-4
    )


@pytest.mark.thorough
def test_each_fold_of_the_papers_splitting_has_its_own_lambda_summed_or_not():
    settings = RIGHT | {"splitting": "paper", "rule": {"objective": "paper"}}
    grouped, summed = (earl_spark.fit(scenario(1, 1500, 0), **settings, fitting=how) for how in ("grouped", "summed"))
    assert len({part["lambda"] for part in whole(grouped)["fold_rules"]}) > 1
    np.testing.assert_allclose(coefficients(summed), coefficients(grouped), atol=1e-5)


def test_owl_is_earl_without_an_outcome_model():
    rule = {"method": "owl", "objective": "paper", "lambdas": [0.25]}
    result = earl_spark.fit(REFERENCE, **RIGHT, splitting="none", clip=0, rule=rule)
    chance = REFERENCE["propensity"].to_numpy()
    u, v = paper_costs((A == 1) * Y / chance, (A == -1) * Y / (1 - chance))
    best = risk("hinge", X, u, v, RIDGE, exact_optimum("hinge", X, u, v, RIDGE))
    assert whole(result)["objective"] == pytest.approx(best, rel=1e-6)


def test_q_learning_is_least_squares(engine):
    result = earl_spark.fit(
        REFERENCE.assign(y=-Y), **RIGHT | {"better": "lower"}, rule={"method": "q_learning"}, engine=engine
    )
    terms = np.column_stack([X, X[:, 1:] ** 2, X[:, :3] * A[:, None]])
    effect = 2 * np.linalg.lstsq(terms, Y, rcond=None)[0][-3:]
    np.testing.assert_allclose(coefficients(result), [*effect, *[0] * 8], atol=1e-9)


@pytest.mark.slow_on_spark
def test_value_search_reaches_the_best_value_on_a_fine_grid(engine):
    result = earl_spark.fit(REFERENCE, **RIGHT, rule_covariates=["x1"], rule={"method": "value_search"}, engine=engine)
    weights = as_pandas(result.weights).set_index("id").loc[REFERENCE["id"]]
    contrast, angles = (weights["w_treated"] - weights["w_control"]).to_numpy(), np.linspace(0, 2 * np.pi, 20_000)
    best = ((np.column_stack([np.cos(angles), np.sin(angles)]) @ X[:, :2].T >= 0) @ contrast).max()
    assert (X[:, :2] @ coefficients(result) >= 0) @ contrast == pytest.approx(best, rel=0.01)


def circle(size, seed):
    rng = np.random.default_rng(seed)
    x, a = rng.normal(size=(size, 3)), rng.integers(0, 2, size)
    effect = np.tanh(1.4 - x[:, 0] ** 2 - x[:, 1] ** 2) * 2
    frame = pd.DataFrame(10 * x + 50, columns=["x1", "x2", "x3"]).assign(site=rng.choice(["east", "west"], size))
    return frame.assign(a=a, y=x[:, 2] + a * effect + rng.normal(size=size), effect=effect, id=range(size))


CIRCLE = SCENARIO | PARAMETRIC | {"covariates": ["x1", "x2", "x3", "site"]}


@pytest.mark.parametrize("kernel", ["radial", "polynomial"])
def test_a_kernel_finds_a_circle_and_scores_alike_everywhere(kernel, spark):
    cohort, new = circle(2000, 0), circle(4000, 1)
    rule = {"kernel": kernel, "lambdas": [0.001, 0.03], "shifts": [0.5]}
    curved = earl_spark.fit(cohort, **CIRCLE, rule=rule, by="site")
    straight = earl_spark.fit(cohort, **CIRCLE, **LINEAR)
    curved.rule.save("rule.json")
    scored = earl_spark.load_rule("rule.json").recommend(new)
    regrets = [
        (new["effect"] * ((new["effect"] > 0) - rows["recommended"])).mean()
        for rows in (scored, straight.rule.recommend(new))
    ]
    assert regrets[0] < regrets[1] / 5
    assert curved.summary["combined"]["share_treated"] == pytest.approx(
        curved.rule.recommend(cohort)["recommended"].mean()
    )
    on_spark = curved.rule.recommend(to_spark(spark, new)).toPandas().sort_values("id")
    np.testing.assert_allclose(on_spark["score"], scored["score"], atol=1e-8)


def test_a_kernel_rule_is_the_same_summed_or_grouped():
    rule = {"kernel": "radial", "lambdas": [0.01], "shifts": [0], "kernel_parameters": [0.1, 0.5]}
    grouped, summed = (
        earl_spark.fit(circle(1500, 0), **CIRCLE, rule=rule, fitting=how) for how in ("grouped", "summed")
    )
    assert whole(summed)["objective"] == pytest.approx(whole(grouped)["objective"], rel=1e-6)
    assert whole(grouped)["tuning"]["kernel_parameter"] == [0.1, 0.5]


def test_feature_maps_give_their_kernels():
    z = np.random.default_rng(0).normal(size=(30, 2)) * 0.7
    feature_map = kernels.polynomial(2, 3).feature_map(3)
    features = feature_map.kernel.basis(z) @ feature_map.mixing
    np.testing.assert_allclose(2 / 3 + z @ z.T + features @ features.T, 2 / 3 * (1 + z @ z.T / 2) ** 3)
    feature_map = kernels.radial(2, [0.25], 0).feature_map(0.25)
    features = feature_map.kernel.basis(z) @ feature_map.mixing
    np.testing.assert_allclose(
        features @ features.T, 2 * np.exp(-0.25 * ((z[:, None] - z) ** 2).sum(axis=2)), atol=1e-3
    )


def test_permutations_find_the_useful_terms_on_both_engines(spark):
    local, on_spark = (
        whole(earl_spark.fit(scenario(2, 1000, 0), **RIGHT, rule={"permutations": 500}, engine=engine))["p_values"]
        for engine in ("local", "spark")
    )
    assert local == on_spark
    assert local["x1"] == local["x2"] == 1 / 501
    assert 0.2 < np.mean([local[name] for name in COVARIATES[2:]]) < 0.8


@pytest.mark.thorough
def test_compare_gives_paired_differences_and_agreement(engine):
    cohort, rivals = scenario(2, 1200, 0), [{"loss": "exponential"}, {"method": "owl"}, {"method": "q_learning"}]
    result = earl_spark.compare(cohort, **RIGHT, compare=rivals, engine=engine, output="runs")
    comparison = result.summary["comparison"]
    methods = {method["name"]: method for method in comparison["methods"]}
    assert comparison["agreement"]["names"] == [
        "EARL logistic",
        "EARL exponential",
        "OWL hinge",
        "Q-learning",
        "observed",
    ]
    alone = whole(earl_spark.fit(cohort, **RIGHT, rule={"method": "owl"}))
    assert methods["OWL hinge"]["value"]["rule"] == pytest.approx(alone["value"]["rule"])
    assert regret(methods["Q-learning"]["coefficients"]) < regret(methods["OWL hinge"]["coefficients"])
    for pair in comparison["differences"]:
        first, second = (methods[pair[side]]["value"]["rule"] for side in ("first", "second"))
        assert pair["gain"]["estimate"] == pytest.approx(first["estimate"] - second["estimate"], abs=1e-9)
        assert pair["gain"]["se"] < first["se"]
    saved = (earl_spark.load_rule(Path(result.summary["run_dir"], method["file"])) for method in methods.values())
    given = np.array([*(rule.recommend(cohort)["recommended"] for rule in saved), cohort["a"]])
    np.testing.assert_allclose(comparison["agreement"]["matrix"], (given[:, None] == given).mean(axis=2))


@pytest.mark.thorough
def test_the_nsw_case_study_is_one_command(capsys):
    causaldata.nsw_mixtape.load_pandas().data.to_csv("nsw.csv", index=False)
    arguments = "compare", ROOT / "conf/nsw.yaml", "--set", "mlflow=false", "--set", "engine=local"
    status, out, _ = run_command(capsys, *arguments, "--set", "rule.cv_folds=3")
    assert status == 0
    assert all(part in out for part in ("p-values", "agreement", "by normalized IPW", "value search", "observed"))
    summary = json.loads(next(Path("lake/nsw").glob("*/summary.json")).read_text())
    assert summary["groups"][0]["crude_difference"]["estimate"] == pytest.approx(1794.34, abs=0.01)


@pytest.mark.thorough
def test_the_study_resumes(capsys):
    arguments = "simulate", "--scenario", "3b", "--size", 200, "--searches", 1, "--local", "--replicates"
    assert summary_of(capsys, *arguments, 1)["replicates_run"] == 2
    study = summary_of(capsys, *arguments, 2)
    assert study["replicates_run"] == 1
    assert {(cell["method"] == "value search", cell["replicates"]) for cell in study["cells"]} == {
        (True, 1),
        (False, 2),
    }
    assert Path("earl-study/scenario-3b.png").read_bytes().startswith(b"\x89PNG")
