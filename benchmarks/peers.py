"""Regret with default settings on eight problems with known truth, beside EconML and causalml."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.tree import DecisionTreeClassifier

import earl_spark
from benchmarks.harness import print_header, print_row, replicate

NAMES = [f"x{j}" for j in range(10)]
TEST_ROWS = 40_000


def covariates(rng, size):
    """Six correlated measurements, a skewed one, a count and two indicators, as rows."""
    z = np.sqrt(0.2) * rng.normal(size=size) + np.sqrt(0.8) * rng.normal(size=(10, size))
    return np.vstack([z[:6], np.exp(0.6 * z[6]), rng.poisson(np.exp(0.4 * z[7])), z[8] > 0, z[9] > 0.8])


def usual(x):
    return expit(0.6 * x[0] - 0.4 * x[2] + 0.5 * x[8] - 0.3)


def base(x):
    return x[0] + np.sin(2 * x[2]) + 0.5 * x[3] * x[4] + np.log(x[6]) + x[9]


def normal(rng, mean):
    return mean + rng.normal(size=len(mean))


def binary(rng, mean):
    return -1.0 * (rng.random(len(mean)) < -mean)


def costs(rng, mean):
    return mean * (rng.random(len(mean)) < 0.6) / 0.6 * rng.gamma(1.5, 1 / 1.5, len(mean))


def additive(effect):
    return lambda x, a: base(x) + a * effect(x)


# Name: rows, propensity, mean outcome given the arm (higher is better), and the noise around it.
PROBLEMS = {
    "linear effect": (2500, usual, additive(lambda x: 0.6 * x[0] - 0.5 * x[1] + 0.5 * x[8] - 0.2), normal),
    "skewed effect": (2500, usual, additive(lambda x: 0.6 * (np.exp(0.7 * (x[0] + x[1])) - 1.2)), normal),
    "nonlinear effect": (2500, usual, additive(lambda x: np.tanh(2 * (x[1] - x[5])) * (0.3 + np.abs(x[2]))), normal),
    "curved boundary": (2500, usual, additive(lambda x: x[0] - 0.5 * x[1] ** 2 + 0.3), normal),
    "rare treatment": (5000, lambda x: expit(0.5 * x[0] - 3), additive(lambda x: x[1] + 0.5 * x[3] - 0.3), normal),
    "poor overlap": (2500, lambda x: expit(2 * x[0] + x[1] - x[2]), additive(lambda x: x[0] - x[3] + 0.2), normal),
    "rare 0/1 outcome": (
        10_000,
        usual,
        lambda x, a: -expit(0.5 * base(x) - 3.6 + a * (0.8 * x[1] - 0.7 * x[8] + 0.2)),
        binary,
    ),
    "zero-heavy costs": (
        5000,
        usual,
        lambda x, a: -np.exp(8 + 0.3 * base(x) + a * (0.3 * x[1] - 0.25 * x[7] + 0.2)),
        costs,
    ),
}


def ours(x, a, y, new):
    frame = pd.DataFrame(x, columns=NAMES).assign(a=a, y=y)
    rule = earl_spark.fit(frame, treatment="a", outcome="y", better="higher", covariates=NAMES).rule
    return rule.recommend(pd.DataFrame(new, columns=NAMES))["recommended"].to_numpy()


def peers(x, a, y, new):
    """The peers get regularized boosting and five folds. The strongest also runs with its own defaults."""
    from causalml.optimize import PolicyLearner
    from econml.dr import LinearDRLearner
    from econml.policy import DRPolicyForest, DRPolicyTree

    trees = {
        "learning_rate": 0.08,
        "max_leaf_nodes": 8,
        "min_samples_leaf": 30,
        "l2_regularization": 5.0,
        "random_state": 0,
    }
    boosting = (
        HistGradientBoostingRegressor(max_iter=120, **trees),
        HistGradientBoostingClassifier(max_iter=40, **trees),
    )
    shared = {"min_propensity": 0.01, "random_state": 0}
    boosted = shared | {"model_regression": boosting[0], "model_propensity": boosting[1], "cv": 5}
    tree = DecisionTreeClassifier(max_depth=3, min_samples_leaf=30, random_state=0)
    policy = PolicyLearner(*boosting, policy_learner=tree, clip_bounds=(0.01, 0.99), random_state=0)
    policy.fit(x, a, y)
    return {
        "LinearDRLearner": LinearDRLearner(**boosted).fit(y, a, X=x, inference=None).effect(new) > 0,
        "LinearDRLearner, its boosted learners": LinearDRLearner(**shared).fit(y, a, X=x, inference=None).effect(new)
        > 0,
        "DRPolicyForest": DRPolicyForest(n_jobs=1, **boosted).fit(y, a, X=x).predict(new),
        "DRPolicyTree": DRPolicyTree(max_depth=3, **boosted).fit(y, a, X=x).predict(new),
        "PolicyLearner": policy.predict(new),
    }


def one_run(problem, seed, with_peers):
    """Each method's regret, as a share of what the best rule gains over the worst."""
    warnings.simplefilter("ignore")
    size, propensity, mean, noise = PROBLEMS[problem]
    rng = np.random.default_rng([list(PROBLEMS).index(problem), seed])
    x, new = covariates(rng, size), covariates(rng, TEST_ROWS)
    a = (rng.random(size) < propensity(x)).astype(int)
    data, effect = (x.T, a, noise(rng, mean(x, a)), new.T), mean(new, 1) - mean(new, 0)
    treats = {"earl-spark": ours(*data)} | (peers(*data) if with_peers else {})
    return {
        name: np.abs(effect) @ ((given > 0) != (effect > 0)) / np.abs(effect).sum() for name, given in treats.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    tasks = [(problem, seed, not options.alone) for problem in PROBLEMS for seed in range(options.replicates)]
    table = pd.DataFrame(replicate(one_run, tasks), [task[0] for task in tasks]).groupby(level=0, sort=False).mean()
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print_header("Method", *table.index)
    for name, regrets in table.items():
        print_row(name, *(f"{100 * regret:.2f}" for regret in regrets))


if __name__ == "__main__":
    main()
