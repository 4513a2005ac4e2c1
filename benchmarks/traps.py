"""Coverage, harmful advice and withheld verdicts of `fit(cohort=...)` with its defaults, on claims full of traps."""

import argparse

import numpy as np

import earl_spark
from benchmarks.harness import add_cohort_options, covers, print_header, print_row, run_cohorts
from benchmarks.trapped_claims import TRAPS, draw_study


def one_run(seed):
    study = draw_study(seed)
    result = earl_spark.fit(**study.settings)
    group = result.summary["groups"][0]
    truth = np.nanmean(study.effect[result.weights["id"]])
    return {
        "seed": seed,
        "effect": study.kind_of_effect,
        "outcome": study.outcome,
        "withheld_by": " ".join(group.get("withheld_by", [])),
        "warnings": " ".join(warning.code for warning in result.warnings),
        "covered": covers(group["ate"], truth),
        "error": (group["ate"]["estimate"] - truth) / group["ate"]["se"],
        # Where the new drug harms, it helps nobody, so a rule that gives it to some is harmful advice too.
        "advises_new": group["verdict"] in ("treat_all", "tailor"),
    } | {trap: trap in study.traps for trap in TRAPS}


def print_results(runs):
    print_header("Cohorts", "Runs", "Covered", "Mean error, in SE", "Harmful drug advised", "Withheld")
    groups = {"all": runs}
    for column in ("effect", "outcome"):
        groups |= {f"{column}: {label}": of_label for label, of_label in runs.groupby(column)}
    groups |= {trap: runs[runs[trap]] for trap in TRAPS}
    for name, group in groups.items():
        given = group[group["withheld_by"] == ""]
        harmful = group[group["effect"].isin(["harms", "kills the frail"])]
        advised = f"{harmful['advises_new'].sum()} of {len(harmful)}"
        withheld = f"{1 - len(given) / len(group):.1%}"
        print_row(
            name, len(group), f"{given['covered'].mean():.1%}", f"{given['error'].mean():+.2f}", advised, withheld
        )
    print(f"\n{runs.groupby(['withheld_by', 'effect']).size().drop('', errors='ignore').to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_cohort_options(parser, cohorts=200)
    options = parser.parse_args()
    print_results(run_cohorts(one_run, options))


if __name__ == "__main__":
    main()
