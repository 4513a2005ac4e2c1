"""Problems with three or five arms and a known best rule. Defaults are chosen on TUNING, and reported on REPORTING."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks import covariates
from benchmarks.problems import NEW_ROWS, NEW_SHARE, event, gaussian, spending, z


@dataclass(frozen=True)
class Cohort:
    """Higher is better. `means` (n, K) are the true ones of its rows, and `new_means` those of the `new` patients."""

    x: pd.DataFrame
    arm: np.ndarray
    outcome: np.ndarray
    means: np.ndarray
    new: pd.DataFrame
    new_means: np.ndarray

    def value(self, given):
        return self.new_means[np.arange(len(given)), given].mean()

    def regret(self, given):
        """As a share of what the best rule gains over the worst."""
        best, worst = self.new_means.max(axis=1).mean(), self.new_means.min(axis=1).mean()
        return (best - self.value(given)) / (best - worst)


@dataclass(frozen=True)
class Problem:
    """`tendencies` and `effects` give a list with an entry for each arm. The mean is `link` of the base plus that."""

    table: Callable
    tendencies: Callable
    base: Callable
    effects: Callable
    rows: int | None = None
    link: Callable = np.asarray
    noise: Callable = gaussian

    def draw(self, rng):
        x = self.table(rng) if self.rows is None else self.table(rng, self.rows + NEW_ROWS)
        chances = softmax(_by_arm(self.tendencies(x), x), axis=1)
        arm = (rng.random((len(x), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        means = self.link(np.asarray(self.base(x), float)[:, None] + _by_arm(self.effects(x), x))
        outcome = self.noise(rng, means[np.arange(len(x)), arm])
        seen, new = np.split(rng.permutation(len(x)), [self.rows or int((1 - NEW_SHARE) * len(x))])
        return Cohort(x.iloc[seen], arm[seen], outcome[seen], means[seen], x.iloc[new], means[new])


def _by_arm(columns, x):
    return np.column_stack([np.broadcast_to(np.asarray(column, float), len(x)) for column in columns])


def _mixed_base(x):
    return x.x0 + np.sin(2 * x.x2) + 0.5 * x.x3 * x.x4 + np.log(x.x6) + x.x9


def _mixed_tendencies(x):
    return [0, 0.6 * x.x0 - 0.3, 0.5 * x.x8 - 0.4 * x.x2, 0.4 * x.x1 - 0.6, 0.3 * x.x3 - 0.3 * x.x0 - 0.4]


def on_mixed(arms, effects, rows, **noise):
    base = noise.pop("base", _mixed_base)
    return Problem(covariates.mixed, lambda x: _mixed_tendencies(x)[:arms], base, effects, rows, **noise)


def on_normal(arms, effects, rows):
    def tendencies(x):
        return [0, 0.6 * x.x1, -0.5 * x.x2, 0.4 * x.x0 + 0.3 * x.x3, -0.4 * x.x1][:arms]

    def base(x):
        return np.maximum(x.x0 + x.x1 + x.x2, 0) + np.maximum(x.x3 + x.x4, 0)

    return Problem(covariates.normal, tendencies, base, effects, rows)


def on_uniform(arms, effects, rows):
    def tendencies(x):
        return [0, 2 * np.sin(np.pi * x.x0 * x.x1) - 1, 2 * x.x2 - 1, 1.0 * (x.x3 > 0.6) - 0.5, x.x4 - x.x0][:arms]

    def base(x):
        return 2 * np.sin(np.pi * x.x0 * x.x1) + 4 * (x.x2 - 0.5) ** 2 + 2 * x.x3 + x.x4

    return Problem(covariates.uniform, tendencies, base, effects, rows)


def on_flags(arms, effects, rows):
    def tendencies(x):
        return [0, 0.8 * x.x3 - 0.4, 0.4 * z(x.age) - 0.6 * x.x10 - 0.5, 0.7 * x.x1 - 1, 0.6 * x.x20 - 1][:arms]

    def base(x):
        return 0.5 * z(x.age) + 0.15 * np.log1p(x.cost) + 0.4 * (x.x1 + x.x3 + x.x20 + x.x45)

    return Problem(covariates.flags, tendencies, base, effects, rows)


def on_rhc(arms, effects):
    def tendencies(x):
        return [0, 0.7 * z(x.aps1) - 0.3, 0.8 * (x.card == "Yes") - 0.5 * z(x.pafi1), 0.4 * z(x.age), -0.3][:arms]

    def base(x):
        return 1.5 * z(x.surv2md1) - np.log(x.crea1) - (x.meanbp1 < 60) + 0.5 * z(x.age) * (x.ca != "No")

    return Problem(covariates.rhc, tendencies, base, effects)


def on_actg(effects):
    def tendencies(x):
        return [0, 0.8 * z(x.cd40) - 0.2, 0.5 * x.str2 - 0.7 * x.symptom]

    def base(x):
        return 1.2 * np.tanh(z(x.cd40)) - 0.6 * (x.preanti > 300) + 0.3 * z(x.karnof) - 0.3 * z(x.cd80)

    return Problem(covariates.actg, tendencies, base, effects)


TUNING = {
    "3, linear": on_mixed(3, lambda x: [0, 0.6 * x.x0 - 0.4 * x.x1, 0.5 * x.x5 + 0.4 * x.x8 - 0.2], 3000),
    "3, curved": on_mixed(3, lambda x: [0, x.x0 - 0.5 * x.x1**2 + 0.3, np.abs(x.x5) - 0.8], 3000),
    "3, products": on_normal(3, lambda x: [0, 0.7 * x.x0 * x.x5, 0.5 * x.x6 * (x.x7 > 0)], 4000),
    "3, rhc steps": on_rhc(3, lambda x: [0, 1.0 * (x.aps1 > 62) - 0.4, 0.5 - 0.9 * (x.age > 70) - 0.3 * z(x.hrt1)]),
    "5, linear": on_normal(5, lambda x: [0, 0.5 * x.x5, 0.5 * x.x6, 0.3 * (x.x7 - x.x5), -0.4 * x.x0], 5000),
    "5, steps": on_uniform(
        5, lambda x: [0.3, 1.0 * (x.x5 > 0.7), 1.0 * (x.x6 < 0.3), 2.0 * (x.x5 < 0.4) * (x.x7 > 0.5) - 0.5, 0], 5000
    ),
    "5, one best": on_mixed(5, lambda x: [0, 0.1, 0.4, -0.2, 0], 4000),
}

REPORTING = {
    "3 arms, weak linear": on_normal(3, lambda x: [0, 0.25 * (x.x0 + x.x5 - x.x6), 0.2 * (x.x7 - x.x8) + 0.1], 4000),
    "3 arms, waves": on_uniform(3, lambda x: [0, np.sin(2 * np.pi * x.x6), np.cos(3 * x.x5) + x.x1 - 0.5], 4000),
    "3 arms, flags": on_flags(3, lambda x: [0.2, 0.9 * np.maximum(x.x8, x.x25), 0.8 * (x.cost > 2000)], 5000),
    "3 arms, rare event": on_mixed(
        3,
        lambda x: [0, 0.7 * x.x1 + 0.1, 0.3 - 0.9 * x.x8],
        12_000,
        base=lambda x: 0.5 * _mixed_base(x) - 3.3,
        link=lambda score: -expit(score),
        noise=event,
    ),
    "3 arms, ACTG": on_actg(lambda x: [0.5, 0.8 * np.abs(z(x.age)), 0.9 * (x.cd40 < 300) + 0.3 * z(x.wtkg)]),
    "5 arms, regions": on_normal(
        5, lambda x: [0.4, 1.0 * (x.x5 > 0.5), 1.0 * (x.x5 < -0.5), x.x6 * x.x7, 1 - np.abs(x.x8) - x.x9**2], 6000
    ),
    "5 arms, skewed costs": on_mixed(
        5,
        lambda x: [0, 0.3 * x.x1, -0.3 * x.x1, 0.2 - 0.25 * x.x7, 0.3 * x.x5 + 0.1],
        10_000,
        base=lambda x: 8 + 0.3 * _mixed_base(x),
        link=lambda score: -np.exp(score),
        noise=spending,
    ),
    "5 arms, rhc": on_rhc(
        5,
        lambda x: [
            0.4,
            1.2 * x.cat1.isin(["COPD", "Coma", "MOSF w/Sepsis"]),
            0.6 * z(x.meanbp1),
            np.log(x.bili1) * (x.age > 55),
            1.0 * (x.pafi1 < 150) - 0.2,
        ],
    ),
}
