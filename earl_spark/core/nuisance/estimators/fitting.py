"""One fit of a copy of the user's estimator, with the seed and the sample weights in all of its parts."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw, uniform
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.estimators.parts import (
    SklearnEstimator,
    all_parts,
    has_members,
    is_classifier,
    predictor_without_weights,
)

_HELD_OUT_SHARE = 0.2
_PATIENCE = ("early_stopping_rounds", "early_stopping_round", "early_stopping", "n_iter_no_change")


def fit_copy(
    template: SklearnEstimator, rows: NuisanceRows, inputs_of: Callable[[NuisanceRows], object], seed: int
) -> SklearnEstimator:
    from earl_spark.core.nuisance.estimators.pipeline import weight_keywords

    estimator = _prepared(template, seed, is_weighted=_weights(rows) is not None)
    keywords: dict[str, object] = {}
    if _stops_early(estimator):
        is_held_out = uniform(rows.cluster, seed, Draw.HOLDOUT) < _HELD_OUT_SHARE
        rows, held_out = rows[~is_held_out], rows[is_held_out]
        keywords |= _validation_keywords(estimator, held_out, inputs_of(held_out))
    inputs, response = inputs_of(rows), _response(rows, estimator)
    if "Group" in type(getattr(estimator, "cv", None)).__name__:
        _, patients = np.unique(rows.cluster, return_inverse=True)
        # Only a search takes the groups themselves.
        if hasattr(estimator, "error_score"):
            keywords["groups"] = patients
        else:
            estimator.cv = list(estimator.cv.split(inputs, response, patients))
    keywords |= weight_keywords(estimator, _weights(rows))
    # What a learner prints would spoil a command's JSON.
    with _seeded(seed), redirect_stdout(sys.stderr):
        estimator.fit(inputs, response, **keywords)
    return estimator


def _prepared(template: SklearnEstimator, seed: int, is_weighted: bool) -> SklearnEstimator:
    from sklearn.base import clone
    from sklearn.pipeline import Pipeline

    from earl_spark.core.nuisance.estimators.pipeline import let_take_weights

    # This copies every part too, so the caller's objects stay as they are.
    estimator = clone(template)
    for part in all_parts(estimator):
        if is_weighted and isinstance(part, Pipeline) and predictor_without_weights(part) is None:
            let_take_weights(part)
        if hasattr(part, "get_params"):
            if changes := _unset_defaults(part, seed) | _in_this_process(part):
                part.set_params(**changes)
        elif getattr(part, "random_state", seed) is None and getattr(part, "shuffle", True):
            part.random_state = seed
    return estimator


def _in_this_process(estimator: SklearnEstimator) -> dict[str, object]:
    """In other processes, members would miss the seed, and print warnings that quote patients. Threads are left be."""
    given = estimator.get_params(deep=False)
    starts_processes = "n_jobs" in given and ("cv" in given or has_members(estimator))
    return {"n_jobs": 1} if starts_processes else {}


def _unset_defaults(estimator: SklearnEstimator, seed: int) -> dict[str, object]:
    given = estimator.get_params(deep=False)
    defaults: dict[str, object] = {}
    if given.get("random_state", seed) is None:
        defaults["random_state"] = seed
    if _library(estimator) == "lightgbm":
        if not {"verbose", "verbosity"} & set(given):
            defaults["verbose"] = -1
        # Otherwise it times two ways of summing, and takes the quicker.
        if not {"deterministic", "force_col_wise", "force_row_wise"} & set(given):
            defaults |= {"deterministic": True, "force_col_wise": True}
    return defaults


def _library(estimator: SklearnEstimator) -> str:
    return type(estimator).__module__.partition(".")[0]


def _stops_early(estimator: SklearnEstimator) -> bool:
    """XGBoost and LightGBM then need rows to watch. scikit-learn's own boosters set some aside themselves."""
    given = estimator.get_params(deep=False)
    return _library(estimator) in ("lightgbm", "xgboost") and any(given.get(name) for name in _PATIENCE)


def _validation_keywords(estimator: SklearnEstimator, rows: NuisanceRows, inputs: object) -> dict[str, object]:
    is_xgboost = _library(estimator) == "xgboost"
    keywords: dict[str, object] = {"eval_set": [(inputs, _response(rows, estimator))]}
    if (weights := _weights(rows)) is not None:
        keywords["sample_weight_eval_set" if is_xgboost else "eval_sample_weight"] = [weights]
    return keywords | {"verbose": False} if is_xgboost else keywords


def _weights(rows: NuisanceRows) -> Array | None:
    return rows.sample_weight / rows.sample_weight.mean() if np.ptp(rows.sample_weight) > 0 else None


def _response(rows: NuisanceRows, estimator: SklearnEstimator) -> Array:
    """A classifier is only given a response that is 0 or 1, or an arm."""
    return (
        rows.response.astype(int) if is_classifier(estimator) or hasattr(estimator, "predict_proba") else rows.response
    )


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """For a part that has no `random_state`, such as mutual_info_regression, and draws from NumPy's global one."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)
