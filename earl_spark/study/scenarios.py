"""The simulated cohorts of Zhao, Laber, Ning, Saha and Sands, and the exact value of a linear rule in them."""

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
