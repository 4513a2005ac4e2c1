"""What an estimator is built from, and what those parts can do. Nothing here fits or changes one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from inspect import Parameter, signature
from itertools import takewhile
from typing import Any, TypeAlias

import numpy as np

SklearnEstimator: TypeAlias = Any

# These turn weights into a resample for a member that takes none.
_RESAMPLERS = ("BaggingClassifier", "BaggingRegressor", "AdaBoostRegressor")
# These take any keyword, but refuse it without metadata routing.
_NEEDS_ROUTING = ("OneVsRestClassifier", "OneVsOneClassifier", "OutputCodeClassifier", "RFECV")


def all_parts(value: object) -> Iterator[SklearnEstimator]:
    """The estimators and splitters in it, at any depth. `get_params` alone misses splitters and a grid's candidates."""
    for part in _nearest_parts(value):
        # A frozen estimator is shared with the caller, and is never fitted again.
        if type(part).__name__ != "FrozenEstimator":
            yield part
            yield from all_parts(_parameters(part))


def _nearest_parts(value: object) -> Iterator[SklearnEstimator]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value:
            yield from _nearest_parts(item)
    elif not isinstance(value, type) and (hasattr(value, "get_params") or hasattr(value, "get_n_splits")):
        yield value


def _parameters(part: SklearnEstimator) -> Mapping[str, object]:
    return part.get_params(deep=False) if hasattr(part, "get_params") else {}


def has_members(estimator: SklearnEstimator) -> bool:
    return any(True for _ in _nearest_parts(_parameters(estimator)))


def last_step(estimator: SklearnEstimator) -> SklearnEstimator:
    """Of a pipeline. Anything else is its own."""
    while getattr(estimator, "steps", None):
        _, estimator = estimator.steps[-1]
    return estimator


def takes(method: Callable[..., object], keyword: str, by_name: bool = False) -> bool:
    """With `by_name`, a catch-all for keywords does not count."""
    parameters = signature(method).parameters
    takes_any = any(each.kind == Parameter.VAR_KEYWORD for each in parameters.values())
    return keyword in parameters or (takes_any and not by_name)


def predictor_without_weights(estimator: SklearnEstimator) -> SklearnEstimator | None:
    """A part that predicts and takes no sample weights. Some wrappers would fit it without them, and only warn."""
    predictor = last_step(estimator)
    if not hasattr(type(predictor), "predict"):
        return None
    if not takes(predictor.fit, "sample_weight") or type(predictor).__name__ in _NEEDS_ROUTING:
        return predictor
    if type(predictor).__name__ in _RESAMPLERS:
        return None
    lacking = (predictor_without_weights(member) for member in _nearest_parts(_parameters(predictor)))
    return next((member for member in lacking if member is not None), None)


def is_classifier(estimator: SklearnEstimator) -> bool:
    from sklearn import base

    try:
        return bool(base.is_classifier(estimator))
    except AttributeError:
        # It only has the methods of an estimator, and does not inherit from scikit-learn's.
        return getattr(estimator, "_estimator_type", None) == "classifier"


def gives_only_labels(estimator: SklearnEstimator) -> bool:
    """Before it is fitted. A stack or a search may not know yet whether it will give probabilities."""
    is_undecided = any({"final_estimator", "refit"} & set(_parameters(part)) for part in all_parts(estimator))
    return is_classifier(estimator) and not hasattr(estimator, "predict_proba") and not is_undecided


def picks_by_name(estimator: SklearnEstimator) -> bool:
    """Whether a ColumnTransformer in it chooses columns by their names or types."""
    transformers = [entry for part in all_parts(estimator) for entry in _column_transformers(part)]
    return any(_is_by_name(columns) for _, _, columns in transformers)


def _column_transformers(part: SklearnEstimator) -> list[tuple[str, object, object]]:
    return list(part.transformers) if hasattr(part, "remainder") and hasattr(part, "transformers") else []


def _is_by_name(columns: Any) -> bool:
    if isinstance(columns, slice):
        columns = [columns.start, columns.stop]
    if callable(columns):
        return type(columns).__name__ == "make_column_selector"
    return isinstance(columns, str) or (hasattr(columns, "__iter__") and any(isinstance(each, str) for each in columns))


def dropped_positions(fitted: SklearnEstimator, width: int) -> set[int]:
    """Those of its `width` inputs that a ColumnTransformer keeps from every member."""
    if steps := getattr(fitted, "steps", None):
        # Once a step has changed the width, positions no longer tell which input is which.
        same_width = takewhile(
            lambda step: getattr(step, "n_features_in_", width) == width, (step for _, step in steps)
        )
        return next(filter(None, (dropped_positions(step, width) for step in same_width)), set())
    # scikit-learn has resolved names, masks and selectors to positions, and has no public way to ask for them.
    if (positions := getattr(fitted, "_transformer_to_input_indices", None)) is not None:
        kept = [name for name, step, _ in fitted.transformers_ if not (isinstance(step, str) and step == "drop")]
        return set(range(width)) - {position for name in kept for position in positions.get(name, [])}
    by_member = [dropped_positions(member, width) for member in _fitted_members(fitted)]
    return set.intersection(*by_member) if by_member else set()


def _fitted_members(fitted: SklearnEstimator) -> list[SklearnEstimator]:
    """Those that see its own input."""
    if hasattr(fitted, "calibrated_classifiers_"):
        return [each.estimator for each in fitted.calibrated_classifiers_]
    if hasattr(fitted, "named_estimators_"):
        return [] if getattr(fitted, "passthrough", False) else list(fitted.estimators_)
    return [getattr(fitted, name) for name in ("best_estimator_", "regressor_") if hasattr(fitted, name)]
