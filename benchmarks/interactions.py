"""The bias of the average effect, where one interaction drives both the treatment and the outcome.

python -m benchmarks.interactions [--runs 20] [--rows 3000]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import earl_spark
from benchmarks.harness import print_header, print_row, replicate

EFFECT = 0.3
SHAPES = {
    "A wave in a product": lambda x: 1.5 * np.sin(np.pi * ndtr(x.x0) * ndtr(x.x1)) - 0.8,
    "The lesser of two": lambda x: np.minimum(x.x0, x.x1) + 0.5,
    "Both above a threshold": lambda x: 2 * ((x.x0 > 0) & (x.x1 > -0.3)) - 0.6,
}
LEARNERS = ("auto", "boosting")


def errors(shape, learner, rows, run):
    rng = np.random.default_rng(run)
    x = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    confounder = SHAPES[shape](x)
    treated = rng.random(rows) < expit(1.2 * confounder + 0.3 * x.x2)
    outcome = 1.5 * confounder + x.x2 + 0.5 * x.x3 + EFFECT * treated + rng.normal(size=rows)
    settings = {"treatment": "a", "outcome": "y", "better": "higher", "covariates": list(x)}
    result = earl_spark.fit(x.assign(a=treated, y=outcome), **settings, propensity=learner, outcome_model=learner)
    group = result.summary["groups"][0]
    ate = group["ate"]
    crude = group["crude_difference"]["estimate"]
    return crude - EFFECT, ate["estimate"] - EFFECT, ate["se"], ate["low"] <= EFFECT <= ate["high"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--rows", type=int, default=3000)
    options = parser.parse_args()
    print_header("Interaction", "Nuisances", "Crude bias", "Bias", "SE", "Covered")
    for shape in SHAPES:
        for learner in LEARNERS:
            tasks = [(shape, learner, options.rows, run) for run in range(options.runs)]
            *means, covered = np.mean(replicate(errors, tasks), axis=0)
            print_row(shape, f"`{learner}`", *(f"{mean:.3f}" for mean in means), f"{covered:.0%}")


if __name__ == "__main__":
    main()
