"""Fits in one process beside scikit-learn, ReHLine, EconML and STreeD."""

import logging
import multiprocessing
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

import earl_spark
from benchmarks.harness import fastest, print_header, print_row
from earl_spark.core.design import Design, Scaling
from earl_spark.core.policy.branching.bins import Covariate
from earl_spark.core.policy.branching.population import Asking, Population
from earl_spark.core.policy.branching.tree import TreeSpec, learn_tree
from earl_spark.core.policy.costs import paper_costs
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.core.policy.grid import DEFAULT_LAMBDAS, TuningGrid
from earl_spark.core.policy.tuning import tune
from earl_spark.core.solvers.losses import loss_value
from earl_spark.core.solvers.rows import CostRows, Passes, by_tuning_fold
from earl_spark.rules.forms.tree import TreeFunction
from earl_spark.study.scenarios import COVARIATES, scenario

ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": COVARIATES}
LAMBDAS = sorted(DEFAULT_LAMBDAS["paper"], reverse=True)
FOLDS = 10


def problem(size):
    data = scenario(1, size, 0)
    weights = earl_spark.fit(data, **ROLES, rule={"lambdas": [1]}).weights
    u, v = paper_costs(weights[["w_control", "w_treated"]].to_numpy())
    return data[COVARIATES].to_numpy(), u, v, np.arange(size) % FOLDS


def ours(loss, x, u, v, fold):
    """The objectives along the path on all rows. Every fold's path is fitted and scored too."""
    rows = CostRows(Design(np.column_stack([np.ones(len(x)), x])), u, v, np.ones(len(x)), fold)
    grid = TuningGrid(loss, "paper", tuple(LAMBDAS), (0.0,), TuningFolds(FOLDS), np.ones(11))
    return tune(Passes(by_tuning_fold(rows)), grid, [NONE_HELD_OUT])[0, NONE_HELD_OUT].tuning.risks


def theirs(solve, x, u, v, fold):
    """The coefficients along the path on all rows. Peers take one label a row, so rows are doubled."""
    for left in [*range(FOLDS), None]:
        kept = fold != left
        cost = np.concatenate([u[kept], v[kept]]) / kept.sum()
        rows, labels = np.vstack([x[kept]] * 2)[cost > 0], np.repeat([1.0, -1.0], kept.sum())[cost > 0]
        path = list(solve(rows, labels, cost[cost > 0]))
    return np.array(path)


def with_sklearn(model, rows, labels, cost):
    for penalty in LAMBDAS:
        model.set_params(C=1 / (2 * penalty) / len(rows)).fit(rows, labels, cost * len(rows))
        yield np.append(model.intercept_, model.coef_)


def with_rehline(rows, labels, cost):
    from rehline import ReHLine

    # ReHLine and LinearSVC penalize the intercept. A large constant column makes that matter little.
    rows = np.column_stack([np.full(len(rows), 10.0), rows])
    for penalty in LAMBDAS:
        scaled = (cost / (2 * penalty))[None]
        model = ReHLine(U=-labels * scaled, V=scaled, C=1.0, tol=1e-4, max_iter=1000)
        model.fit(rows)
        yield model.coef_ * np.append(10.0, np.ones(10))


def objectives(loss, path, x, u, v):
    scores = path[:, :1] + path[:, 1:] @ x.T
    risk = loss_value(loss, scores, u, v)
    return risk / len(x) + np.array(LAMBDAS) * (path[:, 1:] ** 2).sum(axis=1)


def paths(loss, sizes, peers):
    for size in sizes:
        data = problem(size)
        seconds, reached = fastest(partial(ours, loss, *data))
        for name, solve in peers.items():
            other, path = fastest(partial(theirs, solve, *data), repeats=1 if size > 2500 else 2)
            excess = np.max(objectives(loss, path, *data[:3]) / reached - 1)
            figures = f"{seconds:.2f}", f"{other:.2f}", f"{other / seconds:.1f}", f"{excess:.0e}"
            print_row(f"{loss} path, n = {size:,}", name, *figures)


def logistic_paths():
    solvers = {
        name: partial(with_sklearn, LogisticRegression(solver=name, warm_start=True, tol=1e-6))
        for name in ("lbfgs", "newton-cholesky")
    }
    paths("logistic", (10_000, 100_000), solvers)


def hinge_paths():
    svc = partial(with_sklearn, LinearSVC(loss="hinge", intercept_scaling=10))
    paths("hinge", (2_500, 10_000), {"LinearSVC": svc, "ReHLine": with_rehline})


def default_fits():
    from econml.dr import LinearDRLearner

    for size, repeats in ((2_500, 3), (100_000, 1)):
        data = scenario(1, size, 0)
        seconds = fastest(partial(earl_spark.fit, data, **ROLES), repeats)[0]
        peer = partial(LinearDRLearner(random_state=0).fit, data["y"], data["a"], X=data[COVARIATES])
        # At the larger size the peer needs over eight minutes, so it is stopped once the answer is plain.
        other = multiprocessing.get_context("fork").Process(target=peer)
        started = time.perf_counter()
        other.start()
        other.join(max(10 * seconds, 30))
        taken, over = time.perf_counter() - started, "over " * other.is_alive()
        other.kill()
        figures = f"{seconds:.2f}", f"{over}{taken:.2f}", f"{over}{taken / seconds:.1f}", ""
        print_row(f"default fit, n = {size:,}", "LinearDRLearner", *figures)


def tree_search():
    """The best tree of depth 2. Our time includes making its questions and scoring its leaves."""
    from pystreed import STreeDInstanceCostSensitiveClassifier

    size, width = 100_000, 200
    rng = np.random.default_rng(0)
    for name, shares in {"even": np.full(width, 0.5), "sparse": np.geomspace(0.5, 0.01, width)}.items():
        x = (rng.random((size, width)) < shares).astype(np.int32)
        benefit = 0.3 * x[:, 3] * x[:, 20] - 0.2 * (1 - x[:, 3]) * x[:, 7] + rng.normal(size=size)
        costs = np.column_stack([np.maximum(benefit, 0), np.maximum(-benefit, 0)])
        seconds, treats = fastest(partial(our_tree, x, costs))
        peer = STreeDInstanceCostSensitiveClassifier(max_depth=2, min_leaf_node_size=20)
        other, _ = fastest(partial(peer.fit, x, costs), repeats=1)
        ours_lost, theirs_lost = (costs[np.arange(size), arms].sum() for arms in (treats * 1, peer.predict(x)))
        figures = f"{seconds:.2f}", f"{other:.2f}", f"{other / seconds:.1f}", f"{theirs_lost / ours_lost - 1:.0e}"
        print_row(f"depth 2, {size:,} × {width} {name} flags", "STreeD", *figures)


def our_tree(x, costs):
    """Whether it treats each row."""
    size, width = x.shape
    design = Design(np.column_stack([np.ones(size), x]))
    rows = CostRows(design, *costs.T, np.ones(size), np.arange(size) * 5 // size)
    covariates = tuple(Covariate(range(term, term + 1), has_labels=False) for term in range(1, width + 1))
    unscaled = Scaling(np.arange(width + 1), center=np.zeros(width + 1), scale=np.ones(width + 1))
    population = Population(Asking(covariates, unscaled, 20, 11), rows, 1.0, all_rows=None, fit_key=0)
    spec = TreeSpec(TuningFolds(5), depth=2, quiet=False, rehearses=False)
    (tree,) = learn_tree(population, spec, [NONE_HELD_OUT], max_share=None)[NONE_HELD_OUT].rule
    return TreeFunction(tree).scores(design) >= 0


def auto_fits():
    """The peer is fitted without each of five folds. It has LightGBM's defaults."""
    from econml.metalearners import XLearner
    from lightgbm import LGBMClassifier, LGBMRegressor

    def x_learner(x, a, y):
        for left_out in range(5):
            kept = np.arange(len(x)) % 5 != left_out
            peer = XLearner(models=LGBMRegressor(verbose=-1), propensity_model=LGBMClassifier(verbose=-1))
            peer.fit(y[kept], a[kept], X=x[kept]).effect(x)

    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(5000, 60))
    for name, x in {"numbers": numbers, "half flags": np.hstack([numbers[:, :30], numbers[:, 30:] > 1])}.items():
        a = 1 * (rng.random(len(x)) < expit(0.6 * x[:, 0] - 0.4 * x[:, 40]))
        effect = x[:, 1] * x[:, 2] + (x[:, 45] > 0.5) - 0.3
        y = x[:, 0] + np.abs(x[:, 3]) + a * effect + rng.normal(size=len(x))
        covariates = pd.DataFrame(x).add_prefix("x")
        settings = ROLES | {"id": None, "covariates": list(covariates)}
        seconds, _ = fastest(partial(earl_spark.fit, covariates.assign(a=a, y=y), **settings), repeats=2)
        other, _ = fastest(partial(x_learner, x, a, y), repeats=2)
        figures = f"{seconds:.2f}", f"{other:.2f}", f"{other / seconds:.2f}", ""
        print_row(f"auto, 5,000 × 60 {name}", "X-learner", *figures)


def main():
    warnings.simplefilter("ignore")
    logging.disable()
    parts = {
        "logistic": logistic_paths,
        "hinge": hinge_paths,
        "tree": tree_search,
        "default": default_fits,
        "auto": auto_fits,
    }
    print_header("Work", "Peer", "Seconds", "Peer's seconds", "Times faster", "Peer's largest excess objective")
    for name in sys.argv[1:] or parts:
        with threadpool_limits(None if name in ("default", "auto") else 1):
            parts[name]()


if __name__ == "__main__":
    main()
