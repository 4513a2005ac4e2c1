"""Seeded cohorts that mix the traits of claims at random, with each patient's true effect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

HORIZON = 365
RULE_COVARIATES = ["age", "sex", "diabetes", "prior_cost", "ldl"]
FEWEST_ROWS, MOST_ROWS = 2_000, 500_000


@dataclass(frozen=True)
class Traits:
    """`panel` is the mean number of patients of a prescriber, or 0 where there are no prescribers.

    `habit` is the deviation of the prescribers' log odds of treating. `grouping` is how the analyst names the practice.
    `hidden` is the strength of a confounder that no column shows.
    """

    rows: int
    outcome: str
    effect: str
    effect_size: float
    share_treated: float
    event_rate: float
    cost_spread: float
    flags: int
    panel: float
    unevenness: float
    habit: float
    grouping: str
    missing_share: float
    exit_share: float
    hidden: float = 0.0


@dataclass(frozen=True)
class Cohort:
    """`effect` is each row's true effect of the treatment, and `chance` its true propensity."""

    table: pd.DataFrame
    settings: dict
    effect: np.ndarray
    chance: np.ndarray
    untreated_mean: np.ndarray


def draw_traits(seed):
    rng = np.random.default_rng([seed, 0])

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    # Squaring favours small cohorts, where intervals are hardest to get right, and which are quick.
    rows = int(FEWEST_ROWS * (MOST_ROWS / FEWEST_ROWS) ** (rng.random() ** 2))
    has_prescribers = rng.random() < 0.8
    return Traits(
        rows=rows,
        outcome=str(rng.choice(["cost", "event", "time", "measurement"], p=[0.35, 0.3, 0.2, 0.15])),
        effect=str(rng.choice(["none", "same for all", "differs"])),
        effect_size=rng.uniform(0.1, 0.5),
        share_treated=rng.uniform(0.15, 0.5),
        event_rate=log_uniform(0.01, 0.15),
        cost_spread=rng.uniform(0.8, 1.5),
        flags=int(rng.choice([0, 40, 300])),
        panel=min(log_uniform(4, 200), rows / 100) if has_prescribers else 0,
        unevenness=rng.uniform(0.5, 1.5),
        habit=rng.uniform(0.2, 0.9),
        grouping=str(rng.choice(["none", "id", "cluster"])) if has_prescribers else "none",
        missing_share=rng.uniform(0, 0.4),
        exit_share=rng.uniform(0.05, 0.4),
    )


def draw_cohort(traits, seed):
    rng = np.random.default_rng([seed, 1])
    size = traits.rows
    prescribers, habit, quality, case_mix = _prescribers(traits, rng)
    patients, urge, illness, modifier = _patients(traits, case_mix, rng)
    flags, flag_urge, flag_illness = _flags(traits, illness, rng)
    frailty = traits.hidden * rng.normal(size=size)

    chance = expit(logit(traits.share_treated) + _centered(urge + flag_urge + habit + frailty))
    treated = rng.random(size) < chance
    risk = _centered(illness + flag_illness + quality + frailty)
    change = {"none": 0.0, "same for all": -0.5, "differs": modifier}[traits.effect] * traits.effect_size
    means = [_mean_outcome(traits, risk), _mean_outcome(traits, risk + change)]
    outcome, outcome_settings = _outcome(traits, np.where(treated, means[1], means[0]), risk, treated, patients, rng)

    table = pd.concat([prescribers, patients, flags, outcome], axis=1)
    table["member"] = np.arange(size)
    table["drug"] = treated.astype(int)
    table["injury_visits"] = rng.poisson(np.exp(0.3 * _centered(illness + quality) + frailty))
    settings = {
        "treatment": "drug",
        "covariates": [*patients, *flags, *(["prescriber"] if traits.panel else [])],
        "categorical": ["prescriber"] if traits.panel else [],
        "rule_covariates": RULE_COVARIATES,
        "id": "practice" if traits.grouping == "id" else "member",
    }
    if traits.grouping == "cluster":
        settings["cluster"] = "practice"
    return Cohort(table, settings | outcome_settings, means[1] - means[0], chance, means[0])


def _centered(values):
    return values - values.mean()


def _prescribers(traits, rng):
    """The columns, and for each row the prescriber's habit of treating, effect on outcomes, and case mix."""
    if not traits.panel:
        return pd.DataFrame(index=range(traits.rows)), 0.0, 0.0, 0.0
    count = int(traits.rows / traits.panel)
    practice = rng.integers(count // 2, size=count)
    busyness = np.exp(traits.unevenness * rng.normal(size=count))
    prescriber = rng.choice(count, traits.rows, p=busyness / busyness.sum())
    habit = (rng.normal(size=count)[practice] + rng.normal(size=count)) / np.sqrt(2)
    quality = 0.25 * habit + 0.15 * rng.normal(size=count)
    case_mix = 0.2 * habit + 0.3 * rng.normal(size=count)
    columns = pd.DataFrame({"prescriber": prescriber, "practice": practice[prescriber]})
    return columns, traits.habit * habit[prescriber], quality[prescriber], case_mix[prescriber]


def _patients(traits, case_mix, rng):
    """The columns, and each row's log odds of treatment, illness, and response to the treatment."""
    size = traits.rows
    sickness = case_mix + rng.normal(size=size)
    older = 0.4 * sickness + rng.normal(size=size)
    diabetes = rng.random(size) < expit(-1 + 0.5 * sickness)
    prior_cost = np.exp(7 + 0.7 * sickness + 1.5 * rng.normal(size=size)) * (rng.random(size) < expit(1.7 + sickness))
    spending = (np.log(prior_cost + 50) - 6.5) / 2
    visits = rng.negative_binomial(0.3, 1 / (1 + np.exp(0.5 * sickness)))
    # Sicker patients are tested more, and prescribers act on a value only where they have one.
    untested = rng.random(size) < 2 * traits.missing_share * expit(-sickness)
    raised_ldl = np.where(untested, 0, rng.normal(size=size))
    columns = pd.DataFrame(
        {
            "age": (63 + 10 * older).round(),
            "sex": rng.choice(["F", "M"], size),
            "plan": rng.choice(["HMO", "PPO", "Medicaid"], size, p=[0.5, 0.35, 0.15]),
            "diabetes": diabetes,
            "prior_cost": prior_cost.round(2),
            "emergency_visits": visits,
            "ldl": np.where(untested, np.nan, 135 + 30 * raised_ldl),
        }
    )
    medicaid = (columns["plan"] == "Medicaid").to_numpy()
    visited = np.minimum(visits, 3)
    urge = 0.2 * older + 0.4 * diabetes + 0.35 * spending + 0.2 * visited + 0.3 * raised_ldl - 0.4 * untested
    illness = 0.2 * older + 0.05 * older**2 + 0.3 * diabetes + 0.4 * spending + 0.15 * visited - 0.25 * untested
    return columns, urge - 0.3 * medicaid, illness + 0.2 * medicaid, 0.8 * older - 1.2 * diabetes + 0.3


def _flags(traits, illness, rng):
    """Sparse codes that sick patients have more of. One in eight bears on both the treatment and the outcome."""
    use = rng.gamma(2, 0.5, traits.rows) * np.exp(0.5 * _centered(illness))
    columns = {}
    urge, harm = np.zeros(traits.rows), np.zeros(traits.rows)
    for index, prevalence in enumerate(np.geomspace(0.001, 0.08, traits.flags)):
        has_code = rng.random(traits.rows) < prevalence * use
        columns[f"dx{index}"] = has_code
        if rng.random() < 1 / 8:
            severity = rng.normal(0.1, 0.15)
            urge += has_code * (severity + rng.normal(0, 0.15))
            harm += has_code * severity
    return pd.DataFrame(columns, index=range(traits.rows)), urge, harm


def _mean_outcome(traits, risk):
    if traits.outcome == "cost":
        return np.exp(8 + 0.8 * risk)
    if traits.outcome == "event":
        return expit(logit(traits.event_rate) + risk)
    if traits.outcome == "time":
        return np.exp(-2 * traits.event_rate * np.exp(risk))
    return risk


def _outcome(traits, mean, risk, treated, patients, rng):
    """The outcome's columns, and the settings that name them."""
    size = traits.rows
    if traits.outcome == "time":
        return _follow_up(traits, mean, treated, patients, rng)
    if traits.outcome == "cost":
        has_claims = expit(1 + risk)
        luck = np.exp(traits.cost_spread * rng.normal(size=size) - traits.cost_spread**2 / 2)
        values = (rng.random(size) < has_claims) * mean / has_claims * luck
    elif traits.outcome == "event":
        values = (rng.random(size) < mean).astype(int)
    else:
        values = mean + rng.normal(size=size)
    return pd.DataFrame({"y": values}), {"outcome": "y", "better": "lower"}


def _follow_up(traits, event_free, treated, patients, rng):
    """Events come early in diabetes. Medicaid members leave the plan more, and treated diabetics leave it early."""
    size = traits.rows
    diabetes = patients["diabetes"].to_numpy()
    event_day = HORIZON * (rng.exponential(size=size) / -np.log(event_free)) ** np.where(diabetes, 1.6, 0.7)
    leaves = rng.random(size) < traits.exit_share * np.where(patients["plan"] == "Medicaid", 1.8, 0.9)
    exit_day = np.where(diabetes & treated, rng.uniform(0, 120, size), rng.uniform(30, HORIZON, size))
    last_day = np.where(leaves, exit_day, 2 * HORIZON)
    columns = pd.DataFrame({"days": np.minimum(event_day, last_day), "event": (event_day <= last_day).astype(int)})
    return columns, {"time": "days", "event": "event", "horizon": HORIZON, "measure": "event_free", "better": "higher"}
