"""Coverage and withheld verdicts with default settings, over cohorts in which a guideline steers the treatment."""

import argparse

import numpy as np

from benchmarks.claims import ESTIMATES, judged
from benchmarks.guideline_cohorts import draw_cohort, draw_traits
from benchmarks.harness import add_cohort_options, print_header, print_row, run_cohorts

SIZES = {"3,000 to 10,000 rows": (0, 10_000), "10,000 to 100,000": (10_000, np.inf)}


def one_run(seed):
    traits = draw_traits(seed)
    return judged(traits, draw_cohort(traits, seed))


def print_coverage(runs):
    print_header("Cohorts", "Runs", "Withheld", *ESTIMATES.values(), "False tailoring")
    groups = {"All": runs} | {name: runs[runs["rows"].between(*bounds)] for name, bounds in SIZES.items()}
    groups |= dict(iter(runs.groupby("guideline"))) | dict(iter(runs.groupby("outcome")))
    for name, group in groups.items():
        coverage = group.loc[~group["withheld"], list(ESTIMATES)].mean()
        false_tailoring = group.loc[group["tailoring_is_useless"], "tailoring_claimed"].mean()
        shares = [group["withheld"].mean(), *coverage, false_tailoring]
        print_row(name, len(group), *(f"{share:.1%}" for share in shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    # The defaults were chosen on seeds under 1000.
    add_cohort_options(parser, cohorts=200, first_seed=1000)
    options = parser.parse_args()
    print_coverage(run_cohorts(one_run, options))


if __name__ == "__main__":
    main()
