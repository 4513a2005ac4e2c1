"""Several arms and stages: coverage, double robustness, how errors grow with the stages, and ACTG 175.

python -m benchmarks.several [coverage] [gain] [robustness] [growth] [actg] [--runs 300]
"""

import argparse
from dataclasses import replace
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import earl_spark
from benchmarks import arm_problems, covariates
from benchmarks.harness import covers, print_header, print_row, replicate

PLAYED_ROWS = 200_000
OUTCOME = {"outcome": "y", "better": "higher"}
TWO_STAGES = [
    {"treatment": "a1", "covariates": ["x1", "x2", "x3"]},
    {"treatment": "a2", "covariates": ["z1", "z2"], "when": "z1 > -1"},
]
NO_EFFECT = arm_problems.on_mixed(3, lambda x: [0, 0, 0], 2000)
THREE_ARMS = {"3 arms": arm_problems.REPORTING["3 arms, waves"], "3 arms, no effect": NO_EFFECT}


def usual_care(rng, log_odds):
    return 1 * (rng.random(len(log_odds)) < expit(log_odds))


def two_stages(seed, rows, policy=None, effect=1.0):
    """The first treatment only moves z1, which says whether the second helps. `policy(frame, stage)` replaces care."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x1", "x2", "x3"])
    to_z1, z2, to_y = rng.normal(size=(3, rows))
    frame["a1"] = usual_care(rng, 0.8 * frame.x1 - 0.5 * frame.x3) if policy is None else policy(frame, 1)
    frame["z1"], frame["z2"] = 0.5 * frame.x1 + frame.a1 * (frame.x2 + 0.5 * frame.x3 + 0.2) + to_z1, z2
    second = usual_care(rng, 0.6 * frame.z1 + 0.5 * z2 - 0.5 * frame.a1) if policy is None else policy(frame, 2)
    frame["a2"] = np.where(frame.z1 > -1, second, 0)
    frame["mean"] = frame.x1 + 0.5 * frame.x3**2 + 0.7 * z2 + effect * frame.a2 * (frame.z1 - 0.3)
    return frame.assign(y=frame["mean"] + to_y)


def best_of_two_stages(frame, stage):
    return 1 * (frame.x2 + 0.5 * frame.x3 + 0.2 > 0 if stage == 1 else frame.z1 > 0.3)


def following(rule):
    return lambda frame, stage: rule.recommend(frame, stage)["recommended"].fillna(0).to_numpy(int)


def always(sequence):
    return lambda frame, stage: sequence[stage - 1]


def true_value(policy, effect=1.0, seed=10**6):
    """What does not depend on the policy has a known mean of 0.5, so its noise is left out."""
    played = two_stages(seed, PLAYED_ROWS, policy, effect)
    return 0.5 + effect * (played.a2 * (played.z1 - 0.3)).mean()


@cache
def population_of(name):
    return replace(THREE_ARMS[name], rows=5 * PLAYED_ROWS).draw(np.random.default_rng(10**6))


@cache
def value_of_always(sequence, effect=1.0):
    return true_value(always(sequence), effect)


@cache
def value_of_care(effect):
    return true_value(None, effect)


def coverage_of_arms(name, run):
    cohort, population = THREE_ARMS[name].draw(np.random.default_rng(run)), population_of(name)
    table = cohort.x.assign(a=cohort.arm, y=cohort.outcome)
    result = earl_spark.fit(table, treatment="a", arms=[0, 1, 2], covariates=list(cohort.x), **OUTCOME)
    group = result.summary["groups"][0]
    given = result.rule.recommend(population.x)["recommended"].to_numpy()
    of_rule = population.means[np.arange(len(given)), given].mean()
    of_care = population.means[np.arange(len(given)), population.arm].mean()
    return coverage_row(group, of_rule, of_care, zip(group["arms"], population.means.mean(axis=0), strict=True))


def coverage_of_stages(effect, run):
    result = earl_spark.fit(two_stages(run, 3000, effect=effect), stages=TWO_STAGES, **OUTCOME)
    group = result.summary["groups"][0]
    fixed = [(each, value_of_always(tuple(each["sequence"]), effect)) for each in group["sequences"]]
    return coverage_row(group, true_value(following(result.rule), effect), value_of_care(effect), fixed)


def coverage_row(group, of_rule, of_care, fixed):
    """`fixed` has each way to treat alike, with its true value."""
    fixed = list(fixed)
    values = [covers(each["value"], truth) for each, truth in fixed]
    gains = [covers(each["gain"], of_rule - truth) for each, truth in fixed]
    over_care = covers(group["gain"]["observed"], of_rule - of_care)
    return [covers(group["value"]["rule"], of_rule), over_care, *values, *gains, group["tailoring_helps"]]


def coverage(runs):
    print_header("Coverage, %", "Rule's value", "Gain over observed", "Fixed values", "Gains over them", "Tailor")
    cases = [(name, coverage_of_arms, name) for name in THREE_ARMS]
    cases += [("2 stages", coverage_of_stages, 1.0), ("2 stages, no effect", coverage_of_stages, 0.0)]
    for name, function, case in cases:
        covered = replicate(function, [(case, run) for run in range(runs)])
        of_rule, over_care, *others, tailors = 100 * np.mean(covered, axis=0)
        spans = [f"{part.min():.1f} to {part.max():.1f}" for part in np.split(np.array(others), 2)]
        print_row(name, f"{of_rule:.1f}", f"{over_care:.1f}", *spans, f"{tailors:.1f}")


def share_of_gain(run):
    rule = earl_spark.fit(two_stages(run, 20_000), stages=TWO_STAGES, **OUTCOME).rule
    best_fixed = max(value_of_always(sequence) for sequence in ((0, 0), (0, 1), (1, 0), (1, 1)))
    return (true_value(following(rule)) - best_fixed) / (true_value(best_of_two_stages) - best_fixed)


def gain(runs):
    shares = 100 * np.array(replicate(share_of_gain, [(run,) for run in range(max(runs // 15, 2))]))
    print_header("Runs", "Share of the best gain over the best fixed sequence, %: mean", "Least")
    print_row(len(shares), f"{shares.mean():.1f}", f"{shares.min():.1f}")


def second_effect(frame, first, cut):
    """The mean effect of the second treatment, were it given above this `cut` of z1, after this first one."""
    mean = 0.5 * frame.x1 + first * (frame.x2 + 0.5 * frame.x3 + 0.2)
    return (mean - 0.3) * norm.sf(cut - mean) + norm.pdf(cut - mean)


# With these columns a linear model of the first stage is exact, under the best second rule and under treating all.
EFFECTS = {f"effect{first}{name}": (first, cut) for first in (0, 1) for name, cut in (("best", 0.3), ("all", -1))}
RIGHT_OUTCOMES = [
    TWO_STAGES[0]
    | {"covariates": ["x1", "x2", "x3", *EFFECTS], "rule_covariates": ["x1", "x2", "x3"]}
    | {"outcome_model": {"learner": "linear", "terms": ["x1", "x3^2", *EFFECTS]}},
    TWO_STAGES[1]
    | {"rule_covariates": ["x1", "x2", "x3", "a1", "z1", "z2"]}
    | {"outcome_model": {"learner": "linear", "terms": ["x1", "x3^2", "z1", "z2"]}},
]
WRONG_PROPENSITY, WRONG_OUTCOME = {"constant": 0.5}, {"learner": "linear", "terms": ["x2"]}
MODELS = {
    "Only the propensities": {"propensity": "logistic", "outcome_model": WRONG_OUTCOME},
    "Only the outcome models": {"propensity": WRONG_PROPENSITY, "stages": RIGHT_OUTCOMES},
    "Wrong propensities, default outcome models": {"propensity": WRONG_PROPENSITY},
    "Neither": {"propensity": WRONG_PROPENSITY, "outcome_model": WRONG_OUTCOME},
}


def errors_with(models, run):
    """Each run plays out its own truth, so that the noise in it is counted in the bias's standard error."""
    cohort = two_stages(run, 20_000)
    cohort = cohort.assign(**{name: second_effect(cohort, *arguments) for name, arguments in EFFECTS.items()})
    result = earl_spark.fit(cohort, **{"stages": TWO_STAGES} | OUTCOME | MODELS[models])
    values = result.summary["groups"][0]["value"]
    policies = {"rule": following(result.rule), "treat_all": always((1, 1))}
    return [values[name]["estimate"] - true_value(policy, seed=10**6 + run) for name, policy in policies.items()]


def robustness(runs):
    print_header("Right", "Bias of the rule's value (its standard error)", "Of treat_all's", "One run's error")
    for models in MODELS:
        errors = pd.DataFrame(replicate(errors_with, [(models, run) for run in range(max(runs // 6, 2))]))
        biases = [f"{mean:+.4f} ({error:.4f})" for mean, error in zip(errors.mean(), errors.sem(), strict=True)]
        print_row(models, *biases, f"{errors[0].std():.3f}")


GROWTH_ROWS = 2000
METHODS = {"EARL": 0, "Q-learning": 1, "Value search": 2}


def chain(seed, rows, stages, policy=None):
    """Each stage has three new covariates. Its treatment's regret is known, and the best value is 0.

    The baseline is curved, which a linear Q-function misses.
    """
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(index=range(rows))
    baseline, regret, earlier = 0, 0, 0
    for stage in range(1, stages + 1):
        u, v, w = rng.normal(size=(3, rows))
        frame[[f"u{stage}", f"v{stage}", f"w{stage}"]] = np.column_stack([u, v, w])
        given = usual_care(rng, 0.7 * u - 0.4 * w + 0.4 * earlier - 0.2) if policy is None else policy(frame, stage)
        benefit = u - 0.7 * v + 0.3 * earlier
        regret = regret + np.maximum(benefit, 0) - given * benefit
        baseline = baseline + 0.5 * (u**2 - 1) + 0.5 * w
        frame[f"a{stage}"] = earlier = given
    return frame.assign(regret=regret, y=baseline - regret + rng.normal(size=rows))


def growth_errors(stages, run, folder):
    decisions = [
        {"treatment": f"a{stage}", "covariates": [f"{name}{stage}" for name in "uvw"]} for stage in range(1, stages + 1)
    ]
    rivals = [{"method": "q_learning"}, {"method": "value_search"}]
    summary = earl_spark.compare(
        chain(run, GROWTH_ROWS, stages), stages=decisions, compare=rivals, output=folder, **OUTCOME
    ).summary
    figures = {}
    for name, method in zip(METHODS, summary["comparison"]["methods"], strict=True):
        rule = earl_spark.load_rule(f"{summary['run_dir']}/{method['file']}")
        figures[name] = chain(10**6, 50_000, stages, following(rule))["regret"].mean()
    value = summary["groups"][0]["value"]["rule"]
    followers = summary["stages"][-1]["followers"] or np.nan  # One stage has no such figure.
    return figures | {"error": value["estimate"] + figures["EARL"], "se": value["se"], "followers": followers}


def growth(runs):
    print_header("Stages", *(f"Regret: {name}" for name in METHODS), "Value's RMS error", "Its mean SE", "Followers")
    with TemporaryDirectory() as folder:
        for stages in range(1, 5):
            table = pd.DataFrame(replicate(growth_errors, [(stages, run, folder) for run in range(max(runs // 15, 2))]))
            regrets = [f"{table[name].mean():.3f} ({table[name].sem():.3f})" for name in METHODS]
            error = np.sqrt((table["error"] ** 2).mean())
            followers = f"{table['followers'].mean():.0f}" if stages > 1 else ""
            print_row(stages, *regrets, f"{error:.3f}", f"{table['se'].mean():.3f}", followers)


def actg(_):
    trial = pd.read_csv(covariates.data_file("actg175.txt"), sep=" ")
    settings = {"treatment": "arms", "arms": [0, 1, 2, 3], "outcome": "cd420", "better": "higher"}
    group = earl_spark.fit(trial, **settings, id="pidnum", covariates=list(covariates.actg(None))).summary["groups"][0]
    print_header("Arm", "Value", "Its SE", "Randomized mean", "Its SE", "Difference, in the value's SEs")
    for arm in group["arms"]:
        value, outcomes = arm["value"], trial["cd420"][trial["arms"] == arm["arm"]]
        figures = [value["estimate"], value["se"], outcomes.mean(), outcomes.sem()]
        gap = (value["estimate"] - outcomes.mean()) / value["se"]
        print_row(arm["arm"], *(f"{figure:.1f}" for figure in figures), f"{gap:+.2f}")
    print(group["verdict"], group.get("best_arm"))


STUDIES = {study.__name__: study for study in (coverage, gain, robustness, growth, actg)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--runs", type=int, default=300, help="for coverage. The others take a share of them")
    options = parser.parse_args()
    for name in options.studies:
        STUDIES[name](options.runs)


if __name__ == "__main__":
    main()
