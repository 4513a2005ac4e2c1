"""Coverage, false tailoring and withheld verdicts with default settings, over cohorts with the traits of claims."""

import argparse
import time
from dataclasses import asdict, replace

import numpy as np

import earl_spark
from benchmarks.claims_cohorts import draw_cohort, draw_traits
from benchmarks.harness import add_cohort_options, covers, print_header, print_row, replicate, run_cohorts

ESTIMATES = {"ate": "Effect", "treat_none": "Over nobody", "treat_all": "Over everyone", "observed": "Over observed"}
SIZES = {"2,000 to 5,000 rows": (0, 5000), "5,000 to 50,000": (5000, 50_000), "50,000 to 500,000": (50_000, np.inf)}
# A sound cohort has at least this many events in its smaller arm, and this share of true propensities in 0.05 to 0.95.
ENOUGH_EVENTS, ENOUGH_OVERLAP = 20, 0.9
HIDDEN_BIAS = 5


def truths(cohort, treats):
    """The true effect in these patients, and the true gains of treating those marked."""
    benefit = cohort.effect * (1 if cohort.settings["better"] == "higher" else -1)
    return {
        "ate": cohort.effect.mean(),
        "treat_none": np.mean(benefit * treats),
        "treat_all": np.mean(benefit * (treats - 1)),
        "observed": np.mean(benefit * (treats - cohort.chance)),
    }


def is_sound(traits, cohort):
    """Well powered and well overlapped, judged by the truth alone."""
    smaller_arm = min(cohort.chance.sum(), (1 - cohort.chance).sum())
    risk = np.minimum(cohort.untreated_mean, 1 - cohort.untreated_mean).mean()
    has_events = traits.outcome in ("cost", "measurement") or risk * smaller_arm >= ENOUGH_EVENTS
    return has_events and np.mean(np.abs(cohort.chance - 0.5) <= 0.45) >= ENOUGH_OVERLAP


def one_run(seed):
    traits = draw_traits(seed)
    cohort = draw_cohort(traits, seed)
    return judged(traits, cohort) | {"sound": is_sound(traits, cohort)}


def judged(traits, cohort):
    """The traits, and how a default fit stands against the truth."""
    started = time.perf_counter()
    result = earl_spark.fit(cohort.table, **cohort.settings)
    group = result.summary["groups"][0]
    truth = truths(cohort, result.rule.recommend(cohort.table)["recommended"].to_numpy())
    run = asdict(traits) | {
        "seconds": time.perf_counter() - started,
        "withheld": group["verdict"] == "withheld",
        "withheld_by": " ".join(group.get("withheld_by", [])),
        "tailoring_is_useless": min(truth["treat_none"], truth["treat_all"]) <= 0,
        "tailoring_claimed": group["tailoring_helps"],
    }
    for name, estimate in ({"ate": group["ate"]} | group["gain"]).items():
        run[name] = covers(estimate, truth[name])
        run[f"{name} z"] = (estimate["estimate"] - truth[name]) / max(estimate["se"], 1e-9)
    return run


def hidden_run(seed):
    """Whether the verdict is withheld, and the bias in standard errors, with a confounder that no column shows."""
    traits = replace(draw_traits(seed), effect="none")
    traits = replace(traits, rows=min(max(traits.rows, 10_000), 30_000))
    one_candidate = {"rule": {"lambdas": [0.01], "shifts": [8]}}

    def fit(hidden, draw, **settings):
        cohort = draw_cohort(replace(traits, hidden=hidden), draw)
        group = earl_spark.fit(cohort.table, **cohort.settings, **one_candidate, **settings).summary["groups"][0]
        return group["verdict"] == "withheld", abs(group["ate"]["estimate"]) / group["ate"]["se"]

    # The bias grows about as the square of the confounder's strength, so one trial on another draw sets that.
    _, trial_bias = fit(0.7, seed + 1_000_000)
    hidden = 0.7 * np.sqrt(HIDDEN_BIAS / trial_bias)
    control = {"negative_controls": ["injury_visits"]}
    return *fit(min(hidden, 1.5), seed, **control), fit(0.0, seed, **control)[0]


def print_coverage(runs):
    print_header("Cohorts", "Runs", *ESTIMATES.values(), "False tailoring", "Sound ones withheld")
    groups = {"all": runs} | {name: runs[runs["rows"].between(*bounds)] for name, bounds in SIZES.items()}
    groups |= {f"outcome: {outcome}": of_outcome for outcome, of_outcome in runs.groupby("outcome")}
    groups["under 12 patients a prescriber"] = runs[runs["panel"].between(1, 12)]
    groups["300 flags"] = runs[runs["flags"] == 300]
    for name, group in groups.items():
        coverage = group.loc[~group["withheld"], list(ESTIMATES)].mean()
        false_tailoring = group.loc[group["tailoring_is_useless"], "tailoring_claimed"].mean()
        shares = [*coverage, false_tailoring, group.loc[group["sound"], "withheld"].mean()]
        print_row(name, len(group), *(f"{share:.1%}" for share in shares))
    print(f"\n{runs['withheld'].sum()} were withheld, and {runs['sound'].sum()} were sound.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_cohort_options(parser, cohorts=300)
    parser.add_argument("--confounded", type=int, default=50, help="cohorts with a hidden confounder")
    options = parser.parse_args()
    if options.cohorts:
        print_coverage(run_cohorts(one_run, options))
    if options.confounded:
        seeds = [(options.first_seed + seed,) for seed in range(options.confounded)]
        withheld, bias, withheld_without = np.array(replicate(hidden_run, seeds)).T
        print_header("Median bias, in standard errors", "Withheld", "Withheld without the confounder")
        print_row(f"{np.median(bias):.1f}", f"{withheld.mean():.1%}", f"{withheld_without.mean():.1%}")


if __name__ == "__main__":
    main()
