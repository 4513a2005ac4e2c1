"""A pipeline that takes `sample_weight` as any estimator does, so that a stack or a search around it can pass it on.

scikit-learn's metadata routing would do that too, but stacks lack it in the versions that clusters ship.
"""

from __future__ import annotations

from typing import Self

from sklearn.pipeline import Pipeline

from earl_spark.core.design import Array
from earl_spark.core.nuisance.estimators.parts import SklearnEstimator, predictor_without_weights, takes


class WeightedPipeline(Pipeline):
    def fit(self, X: object, y: object = None, sample_weight: Array | None = None, **params: object) -> Self:
        super().fit(X, y, **params, **weight_keywords(self, sample_weight))
        return self

    def fit_transform(
        self, X: object, y: object = None, sample_weight: Array | None = None, **params: object
    ) -> object:
        return super().fit_transform(X, y, **params, **weight_keywords(self, sample_weight))


def let_take_weights(pipeline: Pipeline) -> None:
    """Changes its class. A subclass of the user's keeps its own methods."""
    given = type(pipeline)
    if issubclass(given, WeightedPipeline):
        return
    pipeline.__class__ = (
        WeightedPipeline
        if given is Pipeline
        else type(given.__name__, (WeightedPipeline, given), {"__init__": given.__init__})
    )


def weight_keywords(estimator: SklearnEstimator, sample_weight: Array | None) -> dict[str, Array]:
    """For its `fit`. A pipeline of any class takes them step by step."""
    if sample_weight is None:
        return {}
    if not getattr(estimator, "steps", None):
        return {"sample_weight": sample_weight}
    *transformers, (last_name, last) = estimator.steps
    weighted = [(name, step) for name, step in transformers if _transforms_by_weight(step)]
    if hasattr(type(last), "predict") or _transforms_by_weight(last):
        weighted.append((last_name, last))
    return {
        f"{name}__{keyword}": sample_weight
        for name, step in weighted
        for keyword in weight_keywords(step, sample_weight)
    }


def _transforms_by_weight(step: SklearnEstimator) -> bool:
    kind = type(step).__name__
    if getattr(step, "steps", None):
        return True
    if kind == "SelectFromModel":
        return predictor_without_weights(step.estimator) is None
    if hasattr(type(step), "predict"):
        return predictor_without_weights(step) is None and takes(step.fit_transform, "sample_weight")
    # This one refuses weights under most of its settings.
    if kind == "KBinsDiscretizer" or not hasattr(step, "fit_transform"):
        return False
    return takes(step.fit, "sample_weight", by_name=True) and takes(step.fit_transform, "sample_weight")
