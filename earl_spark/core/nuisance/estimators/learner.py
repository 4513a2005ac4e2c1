"""The learner and its model. An outcome gets one fit in each arm, and whatever fails becomes an InputError."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse as sp

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.estimators.failures import cause_of
from earl_spark.core.nuisance.estimators.fitting import fit_copy
from earl_spark.core.nuisance.estimators.parts import SklearnEstimator, dropped_positions, is_classifier, picks_by_name
from earl_spark.core.nuisance.estimators.portable import Portable
from earl_spark.errors import InputError

T = TypeVar("T")

_ASKS_FOR_NAMES = re.compile(r"(?i)data ?frame|column|feature.name|ndarray|valid indices|pandas")


class NamedInputs(Protocol):
    """The covariates as a table with their own names, for an estimator that cannot work on the design."""

    @property
    def names(self) -> list[str]: ...

    @property
    def terms(self) -> list[str]:
        """The names of the design's columns, after the intercept."""

    @property
    def labels(self) -> set[str]:
        """All that its cells can hold, besides numbers."""

    def table(self, x: Design) -> object: ...


@dataclass(frozen=True)
class Caller:
    """Messages call the learner by its `name`. Without `named` inputs, it gets only the design."""

    name: str = "The learner"
    named: NamedInputs | None = None
    is_sparse: bool = False

    def inputs(self, x: Design, by_name: bool) -> object:
        """The design comes without the intercept, unless that is its only column."""
        if by_name and self.named is not None:
            return self.named.table(x)
        if self.is_sparse and x.sparse is not None:
            return sp.hstack([sp.csr_matrix(x.dense[:, 1:]), x.sparse], format="csr")
        return x.to_array()[:, 1:] if x.width > 1 else x.to_array()

    def guarded(self, doing: str, action: Callable[[], T]) -> T:
        from sklearn import config_context

        try:
            # The weights are passed as they are without routing, whatever the user's session has chosen.
            with config_context(enable_metadata_routing=False):
                return action()
        except Exception as error:  # A learner can raise anything.
            cause = cause_of(error, () if self.named is None else self.named.labels)
        # Raised out here so that the learner's error, which may quote a patient, is not attached.
        message = f"{self.name} failed to {doing}, with {cause}. Correct its parameters, or choose another learner."
        if self.is_sparse:
            message += " With a long list of codes, it must take a sparse matrix without names."
        raise InputError(message, code="learner_failed")


@dataclass(frozen=True)
class _Fitted:
    estimator: Portable
    by_name: bool


@dataclass(frozen=True)
class Estimator:
    """A classifier of several arms has one output here, and K `classes`."""

    estimator: Portable
    outputs: int
    seed: int
    caller: Caller = field(default_factory=Caller)
    classes: int | None = None

    def fit(self, rows: NuisanceRows) -> EstimatorModel:
        parts = [rows] if self.outputs == 1 else [rows[rows.arm == arm] for arm in range(self.outputs)]
        fits = [self.caller.guarded("fit", partial(self._fit_one, part)) for part in parts]
        return EstimatorModel(fits, self.caller, self.classes)

    def _fit_one(self, rows: NuisanceRows) -> _Fitted | float:
        """A response that never varies, which a classifier would refuse, is its own prediction."""
        if np.ptp(rows.response) == 0:
            return float(rows.response[0])
        if self.caller.named is None or picks_by_name(self.estimator.get()):
            return self._fit_on(rows, by_name=True)
        try:
            return self._fit_on(rows, by_name=False)
        except Exception as on_design:
            # A function in a pipeline, or a setting such as categorical_feature, can ask for a column by name too.
            try:
                return self._fit_on(rows, by_name=True)
            except Exception:
                if _ASKS_FOR_NAMES.search(cause_of(on_design)):
                    raise
            raise

    def _fit_on(self, rows: NuisanceRows, by_name: bool) -> _Fitted:
        fitted = fit_copy(self.estimator.get(), rows, lambda part: self.caller.inputs(part.x, by_name), self.seed)
        return _Fitted(Portable(fitted), by_name)


@dataclass(frozen=True)
class EstimatorModel:
    by_output: list[_Fitted | float]
    caller: Caller
    classes: int | None = None

    def predict(self, x: Design) -> Array:
        means = [self.caller.guarded("predict", partial(self._mean, fit, x)) for fit in self.by_output]
        return means[0] if self.classes else np.stack(means).T

    def unused_columns(self) -> list[str]:
        """The inputs that a pipeline picks for none of its steps."""
        named = self.caller.named
        fit = next((fit for fit in self.by_output if isinstance(fit, _Fitted)), None)
        if named is None or fit is None:
            return []
        names = named.names if fit.by_name else named.terms
        return [names[position] for position in sorted(dropped_positions(fit.estimator.get(), len(names)))]

    def _mean(self, fit: _Fitted | float, x: Design) -> Array:
        shape = (len(x), self.classes) if self.classes else (len(x),)
        if isinstance(fit, float) or not len(x):
            return np.full(shape, fit if isinstance(fit, float) else np.nan)
        # A warning may quote a value, and would go to a log.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            means = _predicted(fit.estimator.get(), self.caller.inputs(x, fit.by_name), of_all=bool(self.classes))
        if means.shape != shape:
            raise ValueError("it did not give one prediction for each row")
        if not np.isfinite(means).all():
            raise ValueError("some of its predictions are NaN or infinite")
        return means


def _predicted(fitted: SklearnEstimator, inputs: object, of_all: bool) -> Array:
    """A classifier's chance of class 1, or those `of_all` classes."""
    if hasattr(fitted, "predict_proba"):
        chances = np.asarray(fitted.predict_proba(inputs), float)
        return chances if of_all else chances[:, 1]
    if is_classifier(getattr(fitted, "best_estimator_", fitted)):
        raise TypeError("it gives labels, not probabilities. Wrap it in CalibratedClassifierCV")
    return np.ravel(fitted.predict(inputs)).astype(float)
