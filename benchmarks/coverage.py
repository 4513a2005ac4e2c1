"""How often the default 95% intervals cover the delivered rule's true gains, and how often tailoring is claimed."""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark
from benchmarks.harness import print_header, print_row, replicate
from earl_spark.study.scenarios import COVARIATES, treated_mean

ROWS = 2000
# Each case: the effect's intercept, its slope on x1 and on x2, and the rows for each id. The noise has variance 1.
CASES = {
    "no effect": (0.0, 0.0, 1),
    "weak effect": (0.0, 0.08, 1),
    "strong effect": (-0.1, 0.7, 1),
    "weak effect, 4 rows an id": (0.0, 0.12, 4),
    "one treatment slightly better for all": (0.1, 0.0, 1),
}


def propensity(x):
    return expit(0.6 * x[:, 0] - 0.4 * x[:, 2] - 0.2)


def cohort(effect, repeats, rng):
    """Rows of an id share most of their covariates, and half of their noise, which differs by treatment."""
    ids = np.arange(ROWS) // repeats
    x = np.sqrt(0.8) * rng.normal(size=(ROWS, 10))[ids] + np.sqrt(0.2) * rng.normal(size=(ROWS, 10))
    a = (rng.random(ROWS)[ids] < propensity(x)).astype(int)
    noise = (rng.normal(size=(ROWS, 2))[ids, a] + rng.normal(size=ROWS)) / np.sqrt(2)
    y = x[:, 0] + np.sin(2 * x[:, 2]) + 0.5 * x[:, 3] ** 2 + a * (effect[0] + x @ effect[1:]) + noise
    return pd.DataFrame(x, columns=COVARIATES).assign(id=ids, a=a, y=y)


def one_run(case, seed, observed):
    level, slope, repeats = CASES[case]
    effect = np.array([level, slope, slope, *[0] * 8])
    data = cohort(effect, repeats, np.random.default_rng([list(CASES).index(case), seed]))
    result = earl_spark.fit(data, id="id", treatment="a", outcome="y", better="higher", covariates=COVARIATES)
    group = result.summary["groups"][0]
    over_none = treated_mean(np.array(list(group["coefficients"].values())), effect)
    truth = {"treat_none": over_none, "treat_all": over_none - level, "observed": over_none - observed}
    # A rule that treats all but one in a billion has a gain of 0 with no spread, and a true gain of 1e-10.
    covered = [group["gain"][name]["low"] - 1e-6 <= truth[name] <= group["gain"][name]["high"] + 1e-6 for name in truth]
    return [*covered, group["ate"]["low"] <= level <= group["ate"]["high"], group["tailoring_helps"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    x = np.random.default_rng(0).normal(size=(4_000_000, 3))
    print_header("Case", "Over nobody", "Over everyone", "Over observed", "Average effect", "Tailoring claimed")
    for case, (level, slope, _) in CASES.items():
        observed = np.mean(propensity(x) * (level + slope * (x[:, 0] + x[:, 1])))
        runs = replicate(one_run, [(case, seed, observed) for seed in range(options.replicates)], options.workers)
        print_row(case, *(f"{share:.1%}" for share in np.mean(runs, axis=0)))


if __name__ == "__main__":
    main()
