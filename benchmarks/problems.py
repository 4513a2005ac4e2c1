"""Problems with a known best rule. Defaults are chosen on TUNING, and figures are reported on REPORTING."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import covariates

NEW_ROWS = 20_000
# This share of a study's patients is kept back, to measure regret on.
NEW_SHARE = 0.25


def gaussian(rng, mean):
    return mean + rng.normal(size=len(mean))


def event(rng, mean):
    return -1.0 * (rng.random(len(mean)) < -mean)


def spending(rng, mean):
    return mean * (rng.random(len(mean)) < 0.6) / 0.6 * rng.gamma(1.5, 1 / 1.5, len(mean))


@dataclass(frozen=True)
class Cohort:
    """Higher is better. `new_benefit` is the true effect on each of the `new` patients, less the `cost`."""

    x: pd.DataFrame
    arm: np.ndarray
    outcome: np.ndarray
    cost: float
    new: pd.DataFrame
    new_benefit: np.ndarray

    def regret(self, treats):
        """As a share of what the best rule gains over the worst."""
        stakes = np.abs(self.new_benefit)
        return stakes @ (np.asarray(treats, bool) != (self.new_benefit > 0)) / stakes.sum()


@dataclass(frozen=True)
class Problem:
    """A study's `table` has its own number of `rows`. `mean` is that of the outcome, given the table and an arm."""

    table: Callable
    propensity: Callable
    mean: Callable
    rows: int | None = None
    noise: Callable = gaussian

    def draw(self, rng):
        x = self.table(rng) if self.rows is None else self.table(rng, self.rows + NEW_ROWS)
        untreated, treated = (np.asarray(self.mean(x, arm), float) for arm in (0, 1))
        arm = (rng.random(len(x)) < np.asarray(self.propensity(x))).astype(int)
        outcome = self.noise(rng, np.where(arm, treated, untreated))
        cost = _median_effect(treated - untreated)
        seen, new = np.split(rng.permutation(len(x)), [self.rows or int((1 - NEW_SHARE) * len(x))])
        return Cohort(x.iloc[seen], arm[seen], outcome[seen], cost, x.iloc[new], (treated - untreated - cost)[new])


def _median_effect(effects):
    """Halfway between the two values that split the patients most evenly. Of a constant effect, half."""
    values, counts = np.unique(np.round(effects, 8), return_counts=True)
    if len(values) == 1:
        return float(values[0] / 2)
    below = np.argmin(np.abs(np.cumsum(counts)[:-1] - len(effects) / 2))
    return float(values[below : below + 2].mean())


def additive(base, effect):
    return lambda x, arm: base(x) + arm * effect(x)


def z(column):
    """Standardized, with a missing value at the mean."""
    return ((column - column.mean()) / column.std()).fillna(0)


def _on(table, propensity, base, effect, rows=None):
    return Problem(table, propensity, additive(base, effect), rows)


def _mixed_base(x):
    return x.x0 + np.sin(2 * x.x2) + 0.5 * x.x3 * x.x4 + np.log(x.x6) + x.x9


def _mixed_propensity(x):
    return expit(0.6 * x.x0 - 0.4 * x.x2 + 0.5 * x.x8 - 0.3)


on_mixed = partial(_on, covariates.mixed, base=_mixed_base, propensity=_mixed_propensity, rows=2500)
on_flags = partial(
    _on,
    covariates.flags,
    propensity=lambda x: expit(0.8 * x.x3 - 0.6 * x.x10 + 0.4 * z(x.age) - 0.5),
    base=lambda x: 0.5 * z(x.age) + 0.15 * np.log1p(x.cost) + 0.4 * (x.x1 + x.x3 + x.x20 + x.x45),
    rows=4000,
)
on_normal = partial(
    _on,
    covariates.normal,
    propensity=lambda x: expit(0.7 * x.x1 + 0.7 * x.x2),
    base=lambda x: np.maximum(x.x0 + x.x1 + x.x2, 0) + np.maximum(x.x3 + x.x4, 0),
    rows=3000,
)
on_uniform = partial(
    _on,
    covariates.uniform,
    propensity=lambda x: np.clip(np.sin(np.pi * x.x0 * x.x1), 0.05, 0.95),
    base=lambda x: 2 * np.sin(np.pi * x.x0 * x.x1) + 4 * (x.x2 - 0.5) ** 2 + 2 * x.x3 + x.x4,
    rows=4000,
)
on_rhc = partial(
    _on,
    covariates.rhc,
    propensity=lambda x: expit(0.7 * z(x.aps1) - 0.6 * z(x.pafi1) + 0.8 * (x.card == "Yes") - (x.dnr1 == "Yes") - 0.6),
    base=lambda x: 1.5 * z(x.surv2md1) - np.log(x.crea1) - (x.meanbp1 < 60) + 0.5 * z(x.age) * (x.ca != "No"),
)
on_nhefs = partial(
    _on,
    covariates.nhefs,
    propensity=lambda x: expit(0.5 * z(x.age) - 0.4 * z(x.smokeintensity) - 0.5 * (x.sex == "1") - 0.3),
    base=lambda x: -z(x.age) + 0.4 * z(x.wt71) ** 2 + 0.5 * (x.exercise == "0") + 0.3 * z(x.cholesterol),
)
on_actg = partial(
    _on,
    covariates.actg,
    propensity=lambda x: expit(0.8 * z(x.cd40) - 0.7 * x.symptom + 0.5 * x.str2 - 0.2),
    base=lambda x: 1.2 * np.tanh(z(x.cd40)) - 0.6 * (x.preanti > 300) + 0.3 * z(x.karnof) - 0.3 * z(x.cd80),
)


def on_acic(number):
    """One of the challenge's own simulations, with its arms and means. Only the noise is drawn anew."""
    name = f"zymu_{number}.csv"
    return Problem(
        covariates.acic,
        lambda x: covariates.acic_file(name)["z"],
        lambda x, arm: covariates.acic_file(name)[f"mu{arm}"],
    )


_RHC_VITALS = ["hrt1", "resp1", "temp1", "wblc1", "sod1", "pot1", "ph1", "hema1"]

TUNING = {
    "linear": on_mixed(effect=lambda x: 0.6 * x.x0 - 0.5 * x.x1 + 0.5 * x.x8),
    "skewed effect": on_mixed(effect=lambda x: 0.6 * np.exp(0.7 * (x.x0 + x.x1))),
    "curved boundary": on_mixed(effect=lambda x: x.x0 - 0.5 * x.x1**2),
    "poor overlap": on_mixed(effect=lambda x: x.x0 - x.x3, propensity=lambda x: expit(2 * x.x0 + x.x1 - x.x2)),
    "rare event": Problem(
        covariates.mixed,
        _mixed_propensity,
        lambda x, arm: -expit(0.5 * _mixed_base(x) - 3.6 + arm * (0.8 * x.x1 - 0.7 * x.x8 + 0.2)),
        rows=10_000,
        noise=event,
    ),
    "one flag of 120": on_flags(effect=lambda x: 0.7 * x.x14),
    "product": on_normal(effect=lambda x: 0.7 * x.x0 * x.x5 + 0.3 * x.x6),
    "many weak modifiers": on_normal(effect=lambda x: 0.12 * x.iloc[:, :15].sum(axis=1)),
    "bump": on_normal(effect=lambda x: 2 * np.exp(-((x.x5 - 0.5) ** 2 + x.x6**2 + x.x7**2 + x.x8**2) / 4)),
    "rhc, many steps": on_rhc(effect=lambda x: 0.25 * (x[_RHC_VITALS] > x[_RHC_VITALS].median()).sum(axis=1)),
    "rhc, steps": on_rhc(effect=lambda x: 1.0 * (x.aps1 > 62) - 0.8 * (x.age > 70) + 0.6 * (x.cat1 == "CHF")),
    "rhc, interaction": on_rhc(
        effect=lambda x: 0.6 * z(x.meanbp1) * np.where(x.sex == "Male", 1, -1) + 0.3 * z(x.hrt1)
    ),
    "NHEFS, subgroup": on_nhefs(effect=lambda x: 1.5 * ((x.age < 52) & (x.smokeintensity >= 15))),
    "NHEFS, none": on_nhefs(effect=lambda x: 0.3),
    "ACTG, curve and step": on_actg(effect=lambda x: 0.8 * np.abs(z(x.age)) + 0.9 * (x.cd40 < 300)),
    "ACIC 1": on_acic(1),
    "ACIC 4": on_acic(4),
    "ACIC 6": on_acic(6),
}
REPORTING = {
    "weak linear": on_normal(effect=lambda x: 0.2 * (x.x0 + x.x5 - x.x6 + 0.5 * x.x7)),
    "rare treatment": on_mixed(
        effect=lambda x: x.x1 + 0.5 * x.x3, propensity=lambda x: expit(0.5 * x.x0 - 3), rows=5000
    ),
    "two soft steps": on_uniform(effect=lambda x: (1 + expit(20 * (x.x0 - 1 / 3))) * (1 + expit(20 * (x.x5 - 1 / 3)))),
    "wave": on_uniform(effect=lambda x: np.sin(2 * np.pi * x.x6) + x.x1),
    "zero-heavy costs": Problem(
        covariates.mixed,
        _mixed_propensity,
        lambda x, arm: -np.exp(8 + 0.3 * _mixed_base(x) + arm * (0.3 * x.x1 - 0.25 * x.x7 + 0.2)),
        rows=5000,
        noise=spending,
    ),
    "flags and cost": on_flags(effect=lambda x: 0.8 * np.maximum(x.x8, x.x25) + 0.7 * (x.cost > 2000)),
    "none": on_normal(effect=lambda x: 0.2),
    "rhc, labels and gaps": on_rhc(
        effect=lambda x: 1.0 * x.cat1.isin(["COPD", "Coma", "MOSF w/Sepsis"]) + 0.8 * (x.urin1 < 1500)
    ),
    "rhc, poor overlap": on_rhc(
        effect=lambda x: np.log(x.bili1) * (x.age > 55) - 0.8 * (x.pafi1 < 150),
        propensity=lambda x: expit(1.8 * z(x.aps1) - 1.2 * z(x.pafi1) - 0.8),
    ),
    "NHEFS, linear": on_nhefs(effect=lambda x: 0.5 * z(x.wt71) - 0.4 * z(x.smokeyrs) + 0.5 * (x.sex == "1")),
    "ACTG, crossed steps": on_actg(effect=lambda x: 1.4 * ((x.cd40 > 340) != (x.str2 == 1))),
    "ACTG, one flag": on_actg(effect=lambda x: 0.8 * x.race),
    "ACIC 5": on_acic(5),
    "ACIC 8": on_acic(8),
    "ACIC 9": on_acic(9),
}
