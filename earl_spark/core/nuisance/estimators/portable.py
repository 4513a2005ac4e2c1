"""An estimator on its way between the driver and Spark's workers."""

from __future__ import annotations

import pickle

from earl_spark.core.nuisance.estimators.parts import SklearnEstimator


class Portable:
    """It travels by cloudpickle, which takes a lambda, or a class from a notebook.

    A failure on the way would surface as Spark's own error. So it is kept, and raised where the estimator is needed.
    """

    def __init__(self, estimator: SklearnEstimator) -> None:
        self._estimator = estimator
        self._pickled: bytes | None = None
        self._failure: str | None = None

    def get(self) -> SklearnEstimator:
        if self._failure is not None:
            raise pickle.PicklingError(f"it cannot be sent to or from Spark's workers ({self._failure})")
        if self._estimator is None and self._pickled is not None:
            try:
                self._estimator = pickle.loads(self._pickled)
            except ImportError as error:
                raise ImportError(f"{error}. Install it on Spark's workers too") from None
        return self._estimator

    def __getstate__(self) -> dict[str, object]:
        import cloudpickle

        pickled, failure = self._pickled, self._failure
        if pickled is None and failure is None:
            try:
                pickled = cloudpickle.dumps(self._estimator)
            except Exception as error:  # An object's own code decides what it raises.
                failure = f"{type(error).__name__}: {error}"
        return {"_estimator": None, "_pickled": pickled, "_failure": failure}
