"""How often the 95% intervals cover the delivered rule's true gains, and how often tailoring is claimed."""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark
from benchmarks.harness import covers, print_header, print_row, replicate
from earl_spark.study.scenarios import COVARIATES

ROWS, NEW_ROWS = 2000, 100_000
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


def one_run(form, case, seed):
    level, slope, repeats = CASES[case]
    effect = np.array([level, slope, slope, *[0] * 8])
    rng = np.random.default_rng([list(CASES).index(case), seed])
    roles = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": COVARIATES}
    result = earl_spark.fit(cohort(effect, repeats, rng), **roles, rule={"form": form})
    group = result.summary["groups"][0]

    new = rng.normal(size=(NEW_ROWS, 10))
    treats = result.rule.recommend(pd.DataFrame(new, columns=COVARIATES))["recommended"].to_numpy()
    shares_treated = {"treat_none": 0, "treat_all": 1, "observed": propensity(new)}
    truth = {name: np.mean((level + new @ effect[1:]) * (treats - share)) for name, share in shares_treated.items()}
    covered = [covers(group["gain"][name], truth[name], rounding=1e-6) for name in truth]
    is_useless = min(truth["treat_none"], truth["treat_all"]) <= 0
    claims = group["tailoring_helps"]
    return [*covered, group["ate"]["low"] <= level <= group["ate"]["high"], claims, claims and is_useless]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", default=["linear", "tree", "boosted", "auto"])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    gains = "Over nobody", "Over everyone", "Over observed"
    print_header("Form", "Case", *gains, "Average effect", "Tailoring claimed", "Falsely")
    for form in options.forms:
        # The other forms take longer, so they get only the two cases in which choosing a rule misleads most.
        for case in CASES if form == "linear" else list(CASES)[:2]:
            runs = replicate(one_run, [(form, case, seed) for seed in range(options.replicates)], options.workers)
            print_row(form, case, *(f"{share:.1%}" for share in np.mean(runs, axis=0)))


if __name__ == "__main__":
    main()
