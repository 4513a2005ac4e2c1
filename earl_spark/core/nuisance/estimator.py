"""Any scikit-learn-compatible estimator as a learner. An outcome gets one fit in each arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Examples


@dataclass(frozen=True)
class Estimator:
    estimator: Any
    arms: int
    seed: int

    def fit(self, rows: Examples) -> Fitted:
        parts = [rows] if self.arms == 1 else [rows[~rows.treated], rows[rows.treated]]
        return Fitted([self._fit_one(part) for part in parts])

    def _fit_one(self, rows: Examples) -> Any:
        from sklearn.base import clone

        if np.ptp(rows.y) == 0:
            return float(rows.y[0])
        estimator = clone(self.estimator)
        unset = [name for name, value in estimator.get_params().items() if value is None]
        estimator.set_params(**{name: self.seed for name in unset if name.split("__")[-1] == "random_state"})
        weights = {} if np.ptp(rows.weight) == 0 else {weight_argument(estimator): rows.weight / rows.weight.mean()}
        y = rows.y.astype(int) if gives_probabilities(estimator) else rows.y
        estimator.fit(_features(rows.x), y, **weights)
        return estimator


@dataclass(frozen=True)
class Fitted:
    arms: list[Any]

    def predict(self, x: Design) -> Array:
        features = _features(x)
        return np.stack([_mean(estimator, features) for estimator in self.arms])


def gives_probabilities(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba")


def weight_argument(estimator: Any) -> str:
    """The keyword of `fit` for sample weights. A pipeline passes them to its last step."""
    steps = getattr(estimator, "steps", None)
    return f"{steps[-1][0]}__{weight_argument(steps[-1][1])}" if steps else "sample_weight"


def _features(x: Design) -> Array:
    return x.to_array()[:, 1 if x.width > 1 else 0 :]


def _mean(estimator: Any, features: Array) -> Array:
    if isinstance(estimator, float):
        return np.full(len(features), estimator)
    if gives_probabilities(estimator):
        return estimator.predict_proba(features)[:, 1].astype(float)
    return np.ravel(estimator.predict(features)).astype(float)
