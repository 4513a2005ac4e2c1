"""Histogram boosting that gives the same trees whatever the covariates' units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.estimators.parts import SklearnEstimator
from earl_spark.core.nuisance.screening import screen
from earl_spark.core.threads import one_openmp_thread

# Trees see a dense copy of the columns, so on wide tables they get only those most related to the response.
MAX_COLUMNS = 100
_BINS = 64
# The numbers of trees at which growing may stop.
_CHECKPOINTS = (10, 30, 70, 150, 300)


@dataclass(frozen=True)
class Binning:
    """Replaces values by ranks. The edges are values of the data, so rescaling moves no row across one."""

    columns: Array
    edges: list[Array]

    def codes(self, x: Design) -> Array:
        """(n, columns + 1). The last column is left at 0, for the arm."""
        values = x.select(self.columns).to_array()
        codes = np.zeros((len(x), len(self.edges) + 1), order="F")
        for index, edges in enumerate(self.edges):
            codes[:, index] = np.searchsorted(edges, values[:, index])
        return codes


@dataclass(frozen=True)
class Trees:
    binning: Binning
    estimator: SklearnEstimator
    outputs: int

    def scores(self, x: Design) -> Array:
        """(n, outputs). A classifier's are log odds."""
        score = getattr(self.estimator, "decision_function", self.estimator.predict)
        codes = self.binning.codes(x)
        scores = []
        for arm in range(self.outputs):
            codes[:, -1] = arm
            with one_openmp_thread():
                scores.append(score(codes))
        return np.stack(scores).T


def choose_binning(rows: NuisanceRows) -> Binning:
    columns = screen(rows.x, rows.response).intercept_and_best(MAX_COLUMNS)
    edges = []
    for ordered in np.sort(rows.x.select(columns).to_array(), axis=0).T:
        distinct = np.unique(ordered)
        quantiles = np.unique(ordered[np.arange(1, _BINS) * len(ordered) // _BINS])
        edges.append(distinct[:-1] if len(distinct) <= _BINS else quantiles)
    return Binning(columns, edges)


def grow(rows: NuisanceRows, binning: Binning, outputs: int, seed: int, classify: bool = False) -> Iterator[Trees]:
    """Yields one growing ensemble at each checkpoint. Each yield changes the trees yielded before."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    codes = binning.codes(rows.x)
    if outputs > 1:
        codes[:, -1] = rows.arm
    response = _rounded(rows.response)
    weights = _rounded(rows.sample_weight / rows.sample_weight.mean())
    booster = HistGradientBoostingClassifier if classify else HistGradientBoostingRegressor
    estimator = booster(
        learning_rate=0.1,
        max_leaf_nodes=int(np.clip(np.sqrt(len(rows)) / 6, 4, 31)),
        min_samples_leaf=int(np.clip(np.sqrt(len(rows)) / 2, 10, 100)),
        l2_regularization=5.0,
        early_stopping=False,
        warm_start=True,
        random_state=seed,
    )
    for trees in _CHECKPOINTS:
        # A task has one core, and sums made by several threads would depend on their number.
        with one_openmp_thread():
            estimator.set_params(max_iter=trees).fit(codes, response, None if np.all(weights == 1) else weights)
        yield Trees(binning, estimator, outputs)


def _rounded(values: Array) -> Array:
    """Keeps the last digits of a response from deciding between two equally good splits."""
    return np.round(values * 4096.0) / 4096.0
