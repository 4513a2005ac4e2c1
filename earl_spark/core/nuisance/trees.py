"""Histogram boosting that gives the same trees whatever the covariates' units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Examples
from earl_spark.core.nuisance.basis import relevance

# Trees see a dense copy of the columns, so on wide tables they get only those most related to the target.
_MAX_COLUMNS = 100
_BINS = 64
_CHECKPOINTS = (10, 30, 70, 150, 300)


@dataclass(frozen=True)
class Binning:
    """Replaces values by ranks. The edges are values of the data, so rescaling moves no row across one."""

    columns: Array
    edges: list[Array]

    def codes(self, x: Design) -> Array:
        """One column more than `columns`, left for the treatment."""
        values, codes = x.select(self.columns).to_array(), np.zeros((len(x), len(self.edges) + 1), order="F")
        for place, edges in enumerate(self.edges):
            codes[:, place] = np.searchsorted(edges, values[:, place])
        return codes


@dataclass(frozen=True)
class Trees:
    binning: Binning
    estimator: Any
    arms: int

    def scores(self, x: Design) -> Array:
        codes, scores = self.binning.codes(x), []
        for arm in range(self.arms):
            codes[:, -1] = arm
            with _one_thread():
                scores.append(getattr(self.estimator, "decision_function", self.estimator.predict)(codes))
        return np.stack(scores)


def choose_binning(rows: Examples) -> Binning:
    columns = np.sort(np.append(relevance(rows.x, rows.y)[0][:_MAX_COLUMNS], 0))
    edges = []
    for values in np.sort(rows.x.select(columns).to_array(), axis=0).T:
        distinct = np.unique(values)
        quantiles = np.unique(values[np.arange(1, _BINS) * len(values) // _BINS])
        edges.append(distinct[:-1] if len(distinct) <= _BINS else quantiles)
    return Binning(columns, edges)


def grow(rows: Examples, binning: Binning, arms: int, seed: int, classify: bool = False) -> Iterator[Trees]:
    """Yields one growing ensemble at each checkpoint. Each yield changes the trees yielded before."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    codes = binning.codes(rows.x)
    codes[:, -1] = rows.treated * (arms - 1)
    # Rounding keeps the last digits of a target from deciding between two equally good splits.
    y, weight = _rounded(rows.y), _rounded(rows.weight / rows.weight.mean())
    estimator = (HistGradientBoostingClassifier if classify else HistGradientBoostingRegressor)(
        learning_rate=0.1,
        max_leaf_nodes=int(np.clip(np.sqrt(len(y)) / 6, 4, 31)),
        min_samples_leaf=int(np.clip(np.sqrt(len(y)) / 2, 10, 100)),
        l2_regularization=5.0,
        early_stopping=False,
        warm_start=True,
        random_state=seed,
    )
    for size in _CHECKPOINTS:
        with _one_thread():
            estimator.set_params(max_iter=size).fit(codes, y, None if np.all(weight == 1) else weight)
        yield Trees(binning, estimator, arms)


def _rounded(values: Array) -> Array:
    return np.round(values * 4096.0) / 4096.0


def _one_thread() -> Any:
    """A task has one core, and sums made by several threads would depend on their number."""
    return _thread_pools().limit(limits=1, user_api="openmp")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
