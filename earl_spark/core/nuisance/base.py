"""What every nuisance learner is given, and what it returns.

A model of the outcome has an output for each arm. A model of the treatment is not told the arm. It has one output,
the chance of one arm, or if it is *multinomial* the chance of each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np
from scipy.special import expit, xlogy

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design

Link = Literal["identity", "logit", "log"]
ModelT_co = TypeVar("ModelT_co", covariant=True)


class ConvergenceWarning(UserWarning):
    """Named as scikit-learn names its own, which is slow to import, so that one check finds both."""


@dataclass(frozen=True)
class NuisanceRows(Columns):
    """Training rows. `x` is (n, p), and the others are (n,).

    For a model of the treatment the `response` is 1 in its arm, or if it is multinomial, the arm itself.
    """

    x: Design
    arm: Array
    response: Array
    sample_weight: Array
    cluster: Array


class Model(Protocol):
    def predict(self, x: Design) -> Array:
        """The response's means, as (n, outputs)."""


class Learner(Protocol[ModelT_co]):
    def fit(self, rows: NuisanceRows) -> ModelT_co: ...


@dataclass(frozen=True)
class Constant:
    """A mean for each output."""

    means: tuple[float, ...]

    def predict(self, x: Design) -> Array:
        return np.outer(np.ones(len(x)), self.means)


@dataclass(frozen=True)
class Rescaled:
    """A model of (response − origin) / scale, put back on the response's own scale."""

    model: Model
    origin: float
    scale: float

    def predict(self, x: Design) -> Array:
        return self.origin + self.scale * self.model.predict(x)


@dataclass(frozen=True)
class Oversampled:
    """A propensity model fitted on a sample that took each arm at its own rate.

    The `rates` are those of each of its outputs. With one output, those of the other rows and of its own arm.
    """

    model: Model
    rates: Array

    def predict(self, x: Design) -> Array:
        chances = np.clip(self.model.predict(x), 0, 1)
        if chances.shape[1] == 1:
            return chances / (chances + self.rates[1] / self.rates[0] * (1 - chances))
        in_cohort = chances / self.rates
        return in_cohort / in_cohort.sum(axis=1, keepdims=True)


def as_observed(outputs: Array, arm: Array) -> Array:
    """From (n, outputs), the one (n,) that goes with each row's response: its arm's, or the only one."""
    return outputs[:, 0] if outputs.shape[1] == 1 else of_arm(outputs, arm)


def mean_of(link: Link, score: Array) -> Array:
    if link == "identity":
        return score
    return expit(score) if link == "logit" else np.exp(score)


def link_of(link: Link, mean: float) -> float:
    """The inverse of `mean_of`."""
    if link == "identity":
        return mean
    return float(np.log(mean / (1 - mean) if link == "logit" else mean))


def variance_of(link: Link, mean: Array) -> Array:
    """The variance function of the family for which `link` is canonical."""
    if link == "identity":
        return np.ones_like(mean)
    return np.maximum(mean * (1 - mean) if link == "logit" else mean, 1e-6)


def deviance(link: Link, response: Array, score: Array) -> Array:
    """Each row's: normal, binomial or Poisson."""
    if link == "identity":
        return (response - score) ** 2
    if link == "logit":
        return 2 * (np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score))) - response * score)
    return 2 * (xlogy(response, response) - response * score - response + np.exp(score))
