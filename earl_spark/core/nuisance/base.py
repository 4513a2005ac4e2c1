"""What every learner is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, xlogy

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design


class ConvergenceWarning(UserWarning):
    """Named as scikit-learn names its own, which is slow to import, so that one check finds both."""


@dataclass(frozen=True)
class Examples(Columns):
    """Training rows. The first column of `x` is the intercept. For a propensity model `y` is the treatment."""

    x: Design
    treated: Array
    y: Array
    weight: Array
    cluster: Array


class Model(Protocol):
    def predict(self, x: Design) -> Array:
        """Means of shape (arms, n): control then treated for an outcome, and one row for a propensity."""


class Learner(Protocol):
    def fit(self, rows: Examples) -> Model: ...


@dataclass(frozen=True)
class Constant:
    means: tuple[float, ...]

    def predict(self, x: Design) -> Array:
        return np.outer(self.means, np.ones(len(x)))


@dataclass(frozen=True)
class Rescaled:
    """A model of (y − origin) / unit, put back on the scale of y."""

    model: Model
    origin: float
    unit: float

    def predict(self, x: Design) -> Array:
        return self.origin + self.unit * self.model.predict(x)


@dataclass(frozen=True)
class Oversampled:
    """A propensity model fitted on a sample that multiplied the odds of treatment by `odds`."""

    model: Model
    odds: float

    def predict(self, x: Design) -> Array:
        share = np.clip(self.model.predict(x), 0, 1)
        return share / (share + self.odds * (1 - share))


def mean_of(link: str, score: Array) -> Array:
    return {"identity": np.asarray, "logit": expit, "log": np.exp}[link](score)


def variance_of(link: str, mean: Array) -> Array:
    """The variance function of the family for which `link` is canonical."""
    if link == "identity":
        return np.ones_like(mean)
    return np.maximum(mean * (1 - mean) if link == "logit" else mean, 1e-6)


def deviance(link: str, y: Array, score: Array) -> Array:
    if link == "identity":
        return (y - score) ** 2
    if link == "logit":
        return 2 * (np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score))) - y * score)
    return 2 * (xlogy(y, y) - y * score - y + np.exp(score))
