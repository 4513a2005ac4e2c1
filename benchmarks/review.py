"""Are the report's further estimates honest? The treatment does the same for everyone, so no score can rank."""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import earl_spark
from benchmarks.harness import covers, print_header, print_row, replicate

ROWS, NEW_ROWS = 4000, 50_000
# By outcome: how much the last arm lowers it.
BENEFITS = {"skewed cost": 600.0, "event in 4%": 0.015}
# Each case: the outcome, the number of arms, the rule's form, and what the rule may use.
CASES = {
    "Skewed cost": ("skewed cost", 2, "linear", None),
    "Skewed cost, one rule covariate": ("skewed cost", 2, "linear", ["age"]),
    "Event in 4%": ("event in 4%", 2, "linear", None),
    "Event in 4%, tree": ("event in 4%", 2, "tree", None),
    "Skewed cost, three arms": ("skewed cost", 3, "linear", None),
}
COVARIATES = ["age", "prior_cost", "plan", *(f"dx{number}" for number in range(8))]


def patients(rows, arms, rng):
    """With their illness, and their chances (n, K) of each arm."""
    age, flags = rng.normal(size=rows), rng.random((8, rows)) < np.geomspace(0.01, 0.3, 8)[:, None]
    illness = 0.3 * age + 0.4 * flags.sum(axis=0) - 0.3
    columns = {
        "age": age,
        "prior_cost": np.exp(7 + illness + rng.normal(size=rows)),
        "plan": rng.choice([*"ABCD"], rows),
    }
    frame = pd.DataFrame(columns | dict(zip(COVARIATES[3:], flags, strict=True)))
    frame["race"] = rng.choice(["most", "some", "few"], rows, p=[0.7, 0.22, 0.08])
    return frame, illness, softmax(np.outer(illness, np.linspace(0, 1, arms)), axis=1)


def one_run(case, seed):
    outcome, arms, form, rule_covariates = CASES[case]
    rng = np.random.default_rng([list(CASES).index(case), seed])
    frame, illness, chances = patients(ROWS, arms, rng)
    arm = (rng.random((ROWS, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    # With three arms none is better, since otherwise a lead would rightly rank the pairs of arms.
    benefit = BENEFITS[outcome] if arms == 2 else 0.0
    if outcome == "skewed cost":
        y = 1000 + np.exp(8 + illness + rng.normal(size=ROWS)) - benefit * arm
    else:
        y = 1 * (rng.random(ROWS) < 0.02 + 0.06 * expit(2 * illness) - benefit * arm)
    roles = {"treatment": "a", "arms": list(range(arms)), "outcome": "y", "better": "lower", "covariates": COVARIATES}
    settings = {"rule_covariates": rule_covariates, "report_by": ["race"], "rule": {"form": form}}
    result = earl_spark.fit(frame.assign(a=arm, y=y), **roles, **settings)

    new, _, new_chances = patients(NEW_ROWS, arms, rng)
    gain = benefit * np.mean(result.rule.recommend(new)["recommended"] - new_chances[:, 1])
    groups = [group for group in result.summary["review"]["report_by"] if group["gain"]]
    ranking = result.summary["groups"][0].get("ranking")
    fifths = [fifth["benefit"] for fifth in ranking["fifths"] if fifth["benefit"]] if ranking else []
    return [
        bool(ranking) and ranking["trend"]["low"] > 0,
        bool(ranking) and ranking["trend"]["high"] < 0,
        np.mean([covers(fifth, benefit) for fifth in fifths]) if fifths else np.nan,
        np.mean([covers(group["gain"], gain) for group in groups]),
        np.mean([covers(group["effect"], -benefit) for group in groups]) if arms == 2 else np.nan,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print_header("Case", "Ranking claimed", "Reverse claimed", "Fifths covered", "Groups' gains", "Groups' effects")
    for case in CASES:
        runs = pd.DataFrame(replicate(one_run, [(case, seed) for seed in range(options.replicates)], options.workers))
        print_row(case, *("" if np.isnan(share) else f"{share:.1%}" for share in runs.astype(float).mean()))


if __name__ == "__main__":
    main()
