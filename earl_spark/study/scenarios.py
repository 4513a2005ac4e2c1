"""The simulated cohorts of the EARL paper, with the exact value of a linear rule in them; and Kang and Schafer's."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import norm

COVARIATES = [f"x{j}" for j in range(1, 11)]
EFFECT = np.array([-0.1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0])
"""Half the treatment effect, as coefficients on the intercept and the covariates."""
RARE = 0.025
BEST_VALUE = 11.1312


def scenario(number: int, size: int, seed: int) -> pd.DataFrame:
    """Scenario 1, 2 or 3: ten standard normal covariates, the treatment `a` (±1) and the outcome `y`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, len(COVARIATES)))
    log_odds = {1: x[:, 0] + x[:, 1] + x[:, 0] * x[:, 1], 2: 0.5 * x[:, 0] - 0.5, 3: logit(RARE)}[number]
    a = np.where(rng.random(size) < expit(log_odds), 1, -1)
    y = (x**2 + x).sum(axis=1) + a * (EFFECT[0] + x @ EFFECT[1:]) + rng.normal(size=size)
    return pd.DataFrame(x, columns=COVARIATES).assign(id=np.arange(size), a=a, y=y)


def kang_schafer(size: int, seed: int) -> pd.DataFrame:
    """The simulation of Kang and Schafer (2007). The outcome's mean is 210, and the treatment has no effect.

    The outcome is linear in z1 to z4, and so are the log odds of the `chance` of treatment. x1 to x4 distort them.
    """
    rng = np.random.default_rng(seed)
    z1, z2, z3, z4 = rng.normal(size=(4, size))
    chance = expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4)
    return pd.DataFrame({"id": np.arange(size), "z1": z1, "z2": z2, "z3": z3, "z4": z4, "chance": chance}).assign(
        x1=np.exp(z1 / 2),
        x2=z2 / (1 + np.exp(z1)) + 10,
        x3=(z1 * z3 / 25 + 0.6) ** 3,
        x4=(z2 + z4 + 20) ** 2,
        a=(rng.random(size) < chance).astype(int),
        y=210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + rng.normal(size=size),
    )


def treated_mean(rule: np.ndarray, effect: np.ndarray) -> float:
    """E[effect(X)·1{rule(X) ≥ 0}] for two linear functions, intercept first, of standard normal X."""
    length = float(np.linalg.norm(rule[1:]))
    if length == 0:
        return float(effect[0] * (rule[0] >= 0))
    cut = rule[0] / length
    return float(effect[0] * norm.cdf(cut) + effect[1:] @ rule[1:] / length * norm.pdf(min(abs(cut), 50)))


def regret(coefficients: Mapping[str, float]) -> float:
    """The best value, less that of the linear rule with these coefficients."""
    rule = np.array([coefficients.get(term, 0.0) for term in ["(intercept)", *COVARIATES]])
    return 2 * (treated_mean(EFFECT, EFFECT) - treated_mean(rule, EFFECT))
