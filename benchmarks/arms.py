"""Rules for three and five arms beside EconML's policy forest and LightGBM T-learners, by regret.

python -m benchmarks.arms [--problems tuning] [--draws 5]
"""

import argparse
from zlib import crc32

import numpy as np
import pandas as pd

import earl_spark
from benchmarks import arm_problems
from benchmarks.harness import print_header, print_row, replicate
from benchmarks.peer_learners import as_matrices, policy_forest, regressor

FORMS = ("linear", "tree", "boosted", "auto")
# So that one problem without any regret does not decide a geometric mean.
LEAST_REGRET = 0.001


def ours(cohort, form):
    arms = list(range(cohort.means.shape[1]))
    table = cohort.x.assign(arm=cohort.arm, outcome=cohort.outcome)
    settings = {"treatment": "arm", "outcome": "outcome", "better": "higher", "covariates": list(cohort.x)}
    rule = earl_spark.fit(table, arms=arms, rule={"form": form}, **settings).rule
    return rule.recommend(cohort.new)["recommended"].to_numpy()


def peers(cohort):
    x, new = as_matrices(cohort)
    given = {"Policy forest": policy_forest().fit(cohort.outcome, cohort.arm, X=x).predict(new)}
    for name, careful in (("T", True), ("T, defaults", False)):
        in_arms = [cohort.arm == arm for arm in range(cohort.means.shape[1])]
        means = [regressor(careful).fit(x[rows], cohort.outcome[rows]).predict(new) for rows in in_arms]
        given[name] = np.argmax(means, axis=0)
    return given


def regrets(problems, name, draw):
    cohort = getattr(arm_problems, problems)[name].draw(np.random.default_rng([crc32(name.encode()), draw]))
    given = {form: ours(cohort, form) for form in FORMS} | peers(cohort)
    return {"problem": name} | {method: 100 * cohort.regret(arms) for method, arms in given.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=str.upper, choices=["TUNING", "REPORTING"], default="REPORTING")
    parser.add_argument("--draws", type=int, default=5)
    options = parser.parse_args()
    names = getattr(arm_problems, options.problems)
    tasks = [(options.problems, name, draw) for name in names for draw in range(options.draws)]
    table = pd.DataFrame(replicate(regrets, tasks)).groupby("problem", sort=False).mean()
    table.loc["Geometric mean"] = np.exp(np.log(table.clip(lower=100 * LEAST_REGRET)).mean())
    print_header("Regret, %", *table.columns)
    for name, row in table.iterrows():
        print_row(name, *(f"{regret:.1f}" for regret in row))


if __name__ == "__main__":
    main()
