"""Checks of one feature each against a known truth. Name some on the command line to run only those."""

import sys
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark
from benchmarks.harness import print_header, print_row, replicate
from earl_spark.study.scenarios import COVARIATES, kang_schafer, scenario
from earl_spark.study.survival import HORIZON, survival_cohort

ROLES = {"id": "id", "treatment": "a", "better": "higher"}


def fit(frame, covariates, **settings):
    return earl_spark.fit(
        frame, **ROLES, covariates=covariates, **({} if "time" in settings else {"outcome": "y"}), **settings
    )


def whole(result):
    return result.summary["groups"][0]


def cohort(rng, x, effect):
    """Confounded by the first covariate, with noise that grows with the second."""
    a = (rng.random(len(x)) < expit(0.5 * x[:, 0])).astype(int)
    y = x[:, 0] + np.abs(x[:, 2]) + a * effect + rng.normal(size=len(x)) * np.exp(0.3 * x[:, 1])
    return pd.DataFrame(x).add_prefix("x").assign(id=range(len(x)), a=a, y=y)


def names(x):
    return [f"x{j}" for j in range(x.shape[1])]


def treats(result, x):
    return result.rule.recommend(pd.DataFrame(x).add_prefix("x"))["recommended"].to_numpy()


def paper(seed):
    new = scenario(2, 100_000, 10**6)
    effect = 2 * (new["x1"] + new["x2"] - 0.1)
    regrets = {}
    for number, size, form in product((1, 2, 3), (500, 2500), ("linear", "auto")):
        rule = fit(scenario(number, size, seed), COVARIATES, rule={"form": form}).rule
        is_wrong = (rule.recommend(new)["score"] >= 0) != (effect > 0)
        regrets[f"regret in Scenario {number}, n = {size:,}, {form}"] = np.mean(effect.abs() * is_wrong)
    return regrets


def circle(seed):
    rng = np.random.default_rng(seed)
    x, new = rng.normal(size=(2500, 5)), rng.normal(size=(20_000, 5))
    effect, truth = (2 * np.tanh(1.4 - rows[:, 0] ** 2 - rows[:, 1] ** 2) for rows in (x, new))
    frame = cohort(rng, x, effect)
    rules = {kind: {"form": "linear", "kernel": kind} for kind in ("linear", "polynomial", "radial")} | {
        "auto": {"form": "auto"}
    }
    given = {kind: treats(fit(frame, names(x), rule=rule), new) for kind, rule in rules.items()}
    return {f"regret of a {kind} rule": np.mean(truth * ((truth > 0) - arms)) for kind, arms in given.items()}


def permutations(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 4))
    x[:, 1] = 0.7 * x[:, 0] + np.sqrt(0.51) * x[:, 1]
    p_values = whole(fit(cohort(rng, x, 0.8 * x[:, 0]), names(x), rule={"permutations": 500}))["p_values"]
    return {
        "useful covariate found": p_values["x0"] <= 0.05,
        "useless one, correlated 0.7, rejected": p_values["x1"] <= 0.05,
    }


def cap(seed):
    rng = np.random.default_rng(seed)
    x, new = rng.normal(size=(20_000, 6)), rng.normal(size=(100_000, 6))
    effect, truth = (0.5 + rows[:, 0] * 0.6 + rows[:, 1] * 0.4 for rows in (x, new))
    given = treats(fit(cohort(rng, x, effect), names(x), rule={"max_share": 0.2}), new)
    gain = truth @ given / np.sort(truth)[-20_000:].sum()
    return {
        "share treated": given.mean(),
        "within 20% ± 1": abs(given.mean() - 0.2) <= 0.01,
        "share of the best capped gain": gain,
    }


def short(seed):
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.2) * rng.normal(size=(5000, 1)) + np.sqrt(0.8) * rng.normal(size=(5000, 200))
    result = fit(cohort(rng, x, x[:, [0, 50, 199]] @ [0.5, -0.4, 0.3]), names(x), rule={"max_terms": 5})
    return {"all 3 of 200 kept": {"x0", "x50", "x199"} <= set(result.rule.columns)}


def censoring(seed):
    frame, new, covariates = survival_cohort(2000, seed), survival_cohort(100_000, 10**6), ["x1", "x2", "x3", "x4"]
    seen = frame[(frame["event"] == 1) | (frame["days"] >= HORIZON)].assign(y=lambda df: df["days"].clip(upper=HORIZON))
    figures = {"share censored": 1 - len(seen) / len(frame)}
    ours = fit(frame, covariates, time="days", event="event", horizon=HORIZON)
    for name, result in {"reweighted": ours, "complete cases": fit(seen, covariates)}.items():
        truth = np.where(result.rule.recommend(new)["recommended"], new["mean_1"], new["mean_0"]).mean()
        value = whole(result)["value"]["rule"]
        figures |= {
            f"bias in days, {name}": value["estimate"] - truth,
            f"coverage, {name}": value["low"] <= truth <= value["high"],
        }
    return figures


def min_variance(seed):
    """Squared errors in Kang and Schafer's simulation, where the outcome model is always wrong."""
    frame = kang_schafer(1000, seed)
    true_terms, seen_terms = ([f"{letter}{j}" for j in range(1, 5)] for letter in "zx")
    errors = {}
    for name, terms in {"right": true_terms, "wrong": seen_terms}.items():
        for objective in ("fit", "min_variance"):
            result = fit(
                frame,
                true_terms + seen_terms,
                propensity={"learner": "logistic", "terms": terms},
                outcome_model={"learner": "linear", "terms": seen_terms, "objective": objective},
                rule_covariates=["x2"],
                rule={"lambdas": [0.01], "shifts": [8]},
            )
            errors[f"{name} propensity, {objective}: mean"] = (
                whole(result)["value"]["treat_all"]["estimate"] - 210
            ) ** 2
            errors[f"{name} propensity, {objective}: effect"] = whole(result)["ate"]["estimate"] ** 2
    return errors


def robustness(seed):
    """The effect's robustness value beside DoubleML's, which is given our predictions."""
    import doubleml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3000, 3))
    frame = cohort(rng, x, effect=0.1 * seed)
    result = fit(frame, names(x))
    given = {"ml_g0": "q_control", "ml_g1": "q_treated", "ml_m": "propensity"}
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(frame, "y", "a", names(x)), DMLDummyRegressor(), DMLDummyClassifier()
    )
    peer.fit(external_predictions={"a": {key: result.weights[[name]].to_numpy() for key, name in given.items()}})
    (theirs,) = peer.sensitivity_analysis().sensitivity_params["rv"]
    return {"DoubleML's": theirs, "gap": abs(whole(result)["sensitivity"]["ate"]["robustness_value"] - theirs)}


RUNS = {
    paper: 30,
    circle: 6,
    permutations: 300,
    cap: 20,
    short: 20,
    censoring: 150,
    min_variance: 500,
    robustness: 10,
}


def main():
    print_header("Check", "Runs", "Figure", "Mean", "Standard error")
    for check, runs in RUNS.items():
        if check.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table = pd.DataFrame(replicate(check, [(seed,) for seed in range(runs)])).astype(float)
            for name, values in table.items():
                print_row(check.__name__, runs, name, f"{values.mean():.4g}", f"{values.sem():.2g}")


if __name__ == "__main__":
    main()
