"""Seeded cohorts in which a guideline steers the treatment and marks those at risk. All its parts are covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.claims_cohorts import Cohort
from benchmarks.problems import z

FEWEST_ROWS, MOST_ROWS = 3_000, 100_000
HORIZON = 365
_CONDITIONS = {
    "female": 0.5,
    "hypertension": 0.5,
    "diabetes": 0.3,
    "heart_failure": 0.2,
    "vascular": 0.2,
    "smoker": 0.2,
}
_CONDITIONS |= {"stroke": 0.1, "cancer": 0.1} | {f"dx{j}": share for j, share in enumerate(np.geomspace(0.2, 0.03, 12))}
_MEASUREMENTS = ["age", "egfr", "a1c", "pressure", "ldl", "prior_cost"]


def _patients(rng, size):
    frailty = rng.normal(size=size)

    def measured(mean, deviation, with_frailty):
        return mean + deviation * (with_frailty * frailty + np.sqrt(1 - with_frailty**2) * rng.normal(size=size))

    table = pd.DataFrame(
        {
            "age": measured(67, 11, 0.5).round(),
            "egfr": measured(70, 18, -0.4).round(),
            "a1c": measured(7, 1.1, 0.2).round(1),
            "pressure": measured(135, 18, 0.2).round(),
            "ldl": np.where(rng.random(size) < 0.15, np.nan, measured(120, 32, 0).round()),
            "prior_cost": np.exp(measured(8, 1.2, 0.5)).round(2),
            "plan": rng.choice(["HMO", "PPO", "Medicaid"], size, p=[0.5, 0.3, 0.2]),
        }
    )
    flags = {name: rng.random(size) < expit(logit(share) + 0.4 * frailty) for name, share in _CONDITIONS.items()}
    return table.assign(**{name: flag.astype(int) for name, flag in flags.items()})


def _criteria(x, rng, count, shares):
    """(n, count). About half are limits on a measurement, each met by a share of the patients in this range."""
    measurements = rng.permutation(_MEASUREMENTS)[: rng.binomial(min(count, 4), 0.5)]
    low, high = shares
    criteria = [
        x[name] < x[name].quantile(share) if name == "egfr" else x[name] > x[name].quantile(1 - share)
        for name, share in zip(measurements, rng.uniform(low, high, len(measurements)), strict=True)
    ]
    flags = [x[name] == 1 if _CONDITIONS[name] >= low else x[name] == 0 for name in rng.permutation(list(_CONDITIONS))]
    flags.sort(key=lambda flag: flag.mean() > high + 0.1)
    return np.column_stack([*criteria, *flags][:count])


def _above(score, rng):
    """A cut that a fifth to a half of the patients pass, as nearly as ties allow."""
    share = rng.uniform(0.2, 0.5)
    cuts = np.unique(np.quantile(score, np.linspace(0.05, 0.95, 91), method="lower"))
    return score > min(cuts, key=lambda cut: abs(np.mean(score > cut) - share))


def _points(x, rng):
    criteria = _criteria(x, rng, rng.integers(5, 9), shares=(0.1, 0.5))
    return criteria @ rng.choice([1, 1, 2], criteria.shape[1]) + (x.age >= 65) + (x.age >= 75)


def _risk_equation(x, rng):
    terms = np.column_stack(
        [z(x.age), z(x.pressure), z(np.log(x.prior_cost)), z(x.ldl), x.diabetes, x.smoker, x.female]
    )
    return terms @ rng.uniform(0.2, 1, terms.shape[1])


def _two_pathways(x, rng):
    criteria = _criteria(x, rng, 5, shares=(0.3, 0.7))[:, rng.permutation(5)]
    return criteria[:, :2].all(axis=1) | criteria[:, 2:].all(axis=1)


def _tiers(x, rng):
    points = _points(x, rng)
    return np.mean([points > np.quantile(points, share) for share in (0.3, 0.7)], axis=0)


GUIDELINES = {
    "A cut on a score of points": lambda x, rng: _above(_points(x, rng), rng),
    "A cut on a risk equation": lambda x, rng: _above(_risk_equation(x, rng), rng),
    "All of some conditions": lambda x, rng: _criteria(x, rng, rng.integers(2, 5), shares=(0.5, 0.8)).all(axis=1),
    "Any of some conditions": lambda x, rng: _criteria(x, rng, rng.integers(3, 8), shares=(0.03, 0.15)).any(axis=1),
    "Enough of some conditions": lambda x, rng: _above(_criteria(x, rng, 6, shares=(0.2, 0.5)).sum(axis=1), rng),
    "Either of two pathways": _two_pathways,
    "Three tiers of a score": _tiers,
}


@dataclass(frozen=True)
class Traits:
    """`steer` is what the guideline adds to the log odds of treatment, and `mark` to the risk. `drift` is the strength
    of a smooth confounding beside it."""

    rows: int
    guideline: str
    outcome: str
    effect: str
    steer: float
    mark: float
    drift: float


def draw_traits(seed):
    rng = np.random.default_rng([seed, 0])
    return Traits(
        rows=int(FEWEST_ROWS * (MOST_ROWS / FEWEST_ROWS) ** (rng.random() ** 1.5)),
        guideline=list(GUIDELINES)[seed % len(GUIDELINES)],
        outcome=str(rng.choice(["measurement", "event", "cost", "time"], p=[0.35, 0.35, 0.15, 0.15])),
        effect=str(rng.choice(["none", "same for all", "differs"])),
        steer=rng.uniform(1.5, 3.2),
        mark=rng.uniform(0.8, 2.2),
        drift=rng.choice([0, 0.3, 0.6]),
    )


def draw_cohort(traits, seed):
    rng = np.random.default_rng([seed, 1])
    x = _patients(rng, traits.rows)
    meets = np.asarray(GUIDELINES[traits.guideline](x, rng), float)
    illness = z(0.6 * z(x.age) + 0.4 * z(np.log(x.prior_cost)) + x.cancer + 0.6 * x.dx0)
    urge = z(illness - z(x.egfr) + 1.5 * (x.plan == "PPO"))
    chance = expit(traits.steer * (meets - 0.5) + traits.drift * urge).to_numpy()
    treated = rng.random(traits.rows) < chance
    risk = traits.mark * (meets - 0.5) + traits.drift * illness.to_numpy()
    change = {"none": 0, "same for all": -0.25, "differs": 0.3 * (z(x.a1c) - x.diabetes).to_numpy()}[traits.effect]
    means = [_mean_outcome(traits.outcome, risk + arm * change) for arm in (0, 1)]
    outcome, settings = _outcome(traits.outcome, np.where(treated, means[1], means[0]), meets, rng)
    settings |= {"treatment": "drug", "covariates": list(x)}
    table = x.assign(drug=treated.astype(int), meets=meets, **outcome)
    return Cohort(table, settings, means[1] - means[0], chance, means[0])


def _mean_outcome(kind, risk):
    means = {"measurement": risk, "event": expit(risk - 2), "cost": np.exp(8 + 0.6 * risk), "time": expit(1.5 - risk)}
    return means[kind]


def _outcome(kind, mean, meets, rng):
    """The outcome's columns, and the settings that name them. Those who meet the guideline are lost sooner."""
    size = len(mean)
    if kind == "time":
        event_day = HORIZON * rng.exponential(size=size) / -np.log(mean)
        last_day = rng.exponential(size=size) * HORIZON / (0.2 + 0.3 * meets)
        columns = {"days": np.minimum(event_day, last_day), "event": (event_day <= last_day).astype(int)}
        return columns, {
            "time": "days",
            "event": "event",
            "horizon": HORIZON,
            "measure": "event_free",
            "better": "higher",
        }
    values = {
        "measurement": mean + rng.normal(size=size),
        "event": (rng.random(size) < mean).astype(int),
        "cost": mean * rng.gamma(0.7, 1 / 0.7, size),
    }
    return {"y": values[kind]}, {"outcome": "y", "better": "lower"}
