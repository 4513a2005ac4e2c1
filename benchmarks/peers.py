"""Regret on problems with a known best rule, beside penalized regressions, meta-learners and EconML's forests."""

import argparse
import warnings
from dataclasses import replace
from zlib import crc32

import numpy as np
import pandas as pd

import earl_spark
from benchmarks import clinical_problems, problems
from benchmarks.harness import print_header, print_row, replicate

HALVES = {
    "tuning": problems.TUNING | clinical_problems.TUNING,
    "reporting": problems.REPORTING | clinical_problems.REPORTING,
}
# In per cent. A lower regret counts as this, or one problem that a method gets exactly right would decide the mean.
LEAST_REGRET = 0.25


def draw(name, seed):
    problem = (HALVES["tuning"] | HALVES["reporting"])[name]
    return problem.draw(np.random.default_rng([crc32(name.encode()), seed]))


def recommendations(cohort, form):
    frame = cohort.x.assign(arm=cohort.arm, outcome=cohort.outcome)
    question = {"treatment": "arm", "outcome": "outcome", "better": "higher", "covariates": list(cohort.x)}
    rule = earl_spark.fit(frame, **question, treatment_cost=cohort.cost, rule={"form": form}).rule
    return rule.recommend(cohort.new)


def one_run(problem, seed, forms, with_peers, with_a_choice=False):
    """Each method's regret, in per cent of what the best rule gains over the worst."""
    warnings.simplefilter("ignore")
    cohort = draw(problem, seed)
    scored = {form: recommendations(cohort, form) for form in forms}
    treats = {form: each["recommended"] for form, each in scored.items()}
    if with_peers:
        from benchmarks import peer_learners

        treats |= peer_learners.recommendations(cohort)
    if with_a_choice:
        cohort = replace(cohort, new_benefit=cohort.new_benefit * scored[forms[0]]["score"].notna().to_numpy())
    return {name: 100 * cohort.regret(given) for name, given in treats.items()}


def print_table(runs, forms):
    """`runs` has a row for each cohort, under its problem's name."""
    table = runs.groupby(level=0, sort=False).mean().clip(lower=LEAST_REGRET)
    table.loc["Geometric mean"] = np.exp(np.log(table).mean())
    peers = table.drop(columns=forms)
    if len(peers.columns):
        table[f"{forms[0]} / best peer"] = table[forms[0]] / peers.min(axis=1)
    print_header("Problem", *table.columns)
    for problem, regrets in table.iterrows():
        print_row(problem, *(f"{regret:.2f}" for regret in regrets))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="reporting", help="choose defaults on tuning alone")
    parser.add_argument("--forms", nargs="+", default=["auto"])
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    parser.add_argument("--problems", default="", help="only those with this in their names")
    parser.add_argument("--with-a-choice", action="store_true", help="leave out the groups that never get an arm")
    options = parser.parse_args()
    names = [name for name in HALVES[options.half] if options.problems in name]
    cohorts = [(name, seed) for name in names for seed in range(options.replicates)]
    runs = replicate(one_run, [(*each, options.forms, not options.alone, options.with_a_choice) for each in cohorts])
    print_table(pd.DataFrame(runs, [problem for problem, _ in cohorts]), options.forms)


if __name__ == "__main__":
    main()
