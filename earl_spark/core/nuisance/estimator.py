"""Any scikit-learn-compatible estimator as a learner. An outcome gets one fit in each arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows

SklearnEstimator: TypeAlias = Any


@dataclass(frozen=True)
class Estimator:
    estimator: SklearnEstimator
    outputs: int
    seed: int

    def fit(self, rows: NuisanceRows) -> EstimatorModel:
        parts = [rows] if self.outputs == 1 else [rows[rows.arm == arm] for arm in range(self.outputs)]
        return EstimatorModel([self._fit_one(part) for part in parts])

    def _fit_one(self, rows: NuisanceRows) -> SklearnEstimator | float:
        """A response that never varies, which a classifier would refuse, is its own prediction."""
        from sklearn.base import clone

        if np.ptp(rows.response) == 0:
            return float(rows.response[0])
        estimator = clone(self.estimator)
        for name, value in estimator.get_params().items():
            if value is None and name.split("__")[-1] == "random_state":
                estimator.set_params(**{name: self.seed})
        keywords = {}
        if np.ptp(rows.sample_weight) > 0:
            keywords[_weight_keyword(estimator)] = rows.sample_weight / rows.sample_weight.mean()
        response = rows.response.astype(int) if gives_probabilities(estimator) else rows.response
        estimator.fit(_inputs(rows.x), response, **keywords)
        return estimator


@dataclass(frozen=True)
class EstimatorModel:
    by_output: list[SklearnEstimator | float]

    def predict(self, x: Design) -> Array:
        inputs = _inputs(x)
        return np.stack([_mean(fitted, inputs) for fitted in self.by_output]).T


def gives_probabilities(estimator: object) -> bool:
    return hasattr(estimator, "predict_proba")


def _weight_keyword(estimator: SklearnEstimator) -> str:
    """The keyword of `fit` for sample weights. A pipeline passes them to its last step."""
    if not getattr(estimator, "steps", None):
        return "sample_weight"
    name, last_step = estimator.steps[-1]
    return f"{name}__{_weight_keyword(last_step)}"


def _inputs(x: Design) -> Array:
    """Without the intercept, unless that is the only column."""
    return x.to_array()[:, 1:] if x.width > 1 else x.to_array()


def _mean(fitted: SklearnEstimator, inputs: Array) -> Array:
    if isinstance(fitted, float):
        return np.full(len(inputs), fitted)
    if gives_probabilities(fitted):
        return fitted.predict_proba(inputs)[:, 1].astype(float)
    return np.ravel(fitted.predict(inputs)).astype(float)
