"""A made-up cohort with censoring that depends on the covariates and the treatment, and known restricted means."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

HORIZON = 365.0


def survival_cohort(size: int, seed: int) -> pd.DataFrame:
    """About 40% leave the plan before an event or the horizon. `mean_0` and `mean_1` are each arm's true days."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 4))
    a = (rng.random(size) < expit(0.5 * x[:, 0])).astype(int)
    rates = [np.exp(0.6 * x[:, 0] + 0.4 * x[:, 2] - arm * (0.1 + 0.7 * x[:, 1])) / 450 for arm in (0, 1)]
    days = rng.exponential(1 / np.choose(a, rates))
    leaves = rng.exponential(530 * np.exp(-0.8 * x[:, 0] - 0.4 * x[:, 2] - 0.3 * a))
    truth = {f"mean_{arm}": -np.expm1(-rate * HORIZON) / rate for arm, rate in enumerate(rates)}
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    return frame.assign(id=np.arange(size), a=a, days=np.minimum(days, leaves), event=(days <= leaves) * 1, **truth)
