"""The error of the average effect when 300 of 10,000 codes confound, beside penalized regressions on all the codes."""

import argparse
from itertools import product

import numpy as np
from scipy import sparse as sp
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

import earl_spark
from benchmarks.coded_cohorts import ROLES, CodedWorld
from benchmarks.harness import print_header, print_row, replicate

PENALTIES = [1, 3, 10, 30, 100]


def ridge_aipw(x, a, y, penalty):
    scores = np.empty(len(y))
    for train, test in KFold(5).split(x):
        chance = LogisticRegression(C=4 / penalty, max_iter=300).fit(x[train], a[train]).predict_proba(x[test])[:, 1]
        chance = chance.clip(0.01, 0.99)
        # The treatment's column is scaled up, so that its effect is not shrunk.
        with_arm = sp.hstack([x, 100 * a[:, None]], "csr")
        model = Ridge(alpha=penalty).fit(with_arm[train], y[train])
        residual = y[test] - model.predict(with_arm[test])
        scores[test] = 100 * model.coef_[-1] + residual * np.where(a[test], 1 / chance, -1 / (1 - chance))
    return scores.mean()


def one_run(outcome, rows, seed):
    world = CodedWorld(outcome=outcome, seed=seed)
    table, has = world.rows(rows)
    summary = earl_spark.fit(table, **ROLES, rule_covariates=["age"], engine="local").summary
    effect = summary["groups"][0]["ate"]
    status = next(check["status"] for check in summary["checks"] if check["code"] == "within_codes")
    a, y = table["a"].to_numpy(), table["y"].to_numpy()
    x = sp.hstack([has, np.column_stack([table["age"], table["x"]])], "csr")
    estimates = [y[a == 1].mean() - y[a == 0].mean(), effect["estimate"]]
    estimates += [ridge_aipw(x, a, y, penalty) for penalty in PENALTIES]
    truth = table["effect"].to_numpy().mean()
    covers = effect["low"] <= truth <= effect["high"]
    return [effect["se"], covers, status == "warn", status == "fail", *np.subtract(estimates, truth)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outcomes", nargs="+", default=["normal", "binary", "cost"])
    parser.add_argument("--rows", nargs="+", type=int, default=[3000, 20_000, 60_000])
    parser.add_argument("--replicates", type=int, default=6)
    options = parser.parse_args()
    errors = ["Crude error", "Error", "Ridge's least error"]
    print_header("Outcome", "Rows", *errors, "SE", "Covered", "Warned", "Withheld")
    for outcome, rows in product(options.outcomes, options.rows):
        runs = np.array(replicate(one_run, [(outcome, rows, seed) for seed in range(options.replicates)]))
        crude, error, *ridge_errors = np.sqrt((runs[:, 4:] ** 2).mean(axis=0))
        sizes = (f"{size:.3f}" for size in (crude, error, min(ridge_errors), runs[:, 0].mean()))
        print_row(outcome, f"{rows:,}", *sizes, *(f"{count:.0f}" for count in runs[:, 1:4].sum(axis=0)))


if __name__ == "__main__":
    main()
