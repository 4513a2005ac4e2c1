"""Fits a learner for each fold, in parallel tasks on a capped sample. Linear models then go on to all the rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw, assign_folds, uniform
from earl_spark.core.nuisance.base import Examples, Oversampled
from earl_spark.core.nuisance.estimator import Estimator
from earl_spark.core.nuisance.glm import Glm
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

T = TypeVar("T")
Response = Callable[[pa.Table, Patients], Array]
# The smooth model makes up to about this many terms for a row, beyond the covariates.
_BASIS_WIDTH = 400
_FEWEST_SAMPLED = 500


@dataclass(frozen=True)
class Splitting:
    """Deals rows into folds. `trains[k]` marks the folds that the k-th model is fitted on."""

    folds: int
    seed: int
    trains: Array
    columns: Array

    @staticmethod
    def of(kind: str, settings: Settings, columns: Array) -> Splitting:
        own = np.eye(settings.folds, dtype=bool)
        trains = {"cross_fit": ~own, "paper": own, "none": np.ones((1, settings.folds), bool)}[kind]
        return Splitting(settings.folds, settings.seed, trains, columns)

    def fold(self, cluster: Array) -> Array:
        return assign_folds(cluster, self.folds, self.seed)

    def by_model(self, cluster: Array) -> Iterator[tuple[int, Array]]:
        """Each model, and the rows that it predicts for."""
        return positions(self.fold(cluster) % len(self.trains))


@dataclass(frozen=True)
class Target:
    """What a learner predicts: the `response`, or without one the treatment."""

    name: str
    learner: Any
    response: Response | None = None

    def examples(self, records: pa.Table, patients: Patients, columns: Array) -> Examples:
        y = patients.treated.astype(float) if self.response is None else self.response(records, patients)
        return Examples(patients.x.select(columns), patients.treated, y, patients.weight, patients.cluster)


class Fitted(NamedTuple):
    models: list[Any]
    rows_sampled: int | None
    notes: list[str]


class _Trained(NamedTuple):
    model: Any
    converged: bool
    failure: str | None


def cross_fit(cohort: Cohort, splitting: Splitting, targets: Sequence[Target], settings: Settings) -> dict[str, Fitted]:
    rates, found = _sampling_rates(cohort, settings, [target.learner for target in targets]), {}
    trained = _fit_in_tasks(cohort, splitting, targets, rates) if targets else {}
    for target in targets:
        fits = [trained[target.name, fit] for fit in range(len(splitting.trains))]
        if failures := [fit.failure for fit in fits if fit.failure]:
            raise InputError(f"The learner of {target.name} failed with {failures[0]}. Check its parameters.")
        models = [fit.model for fit in fits]
        converged = all(fit.converged for fit in fits)
        size = None
        notes = []
        if isinstance(target.learner, Glm) and rates.min() < 1:
            models, converged = _refit_on_all_rows(cohort, splitting, target, models)
        elif rates.min() < 1:
            size = round(float(rates @ cohort.census.rows.sum(axis=0)))
            notes.append(
                f"{target.name} was fitted on a sample of about {size:,} of {cohort.profile.rows:,} rows, and predicts "
                "for all. A larger task_memory_mb makes the sample larger."
            )
        if not converged:
            notes.append(
                f"The learner of {target.name} did not converge in every fold. Give it a penalty or more iterations."
            )
        found[target.name] = Fitted(models, size, notes)
    return found


def _sampling_rates(cohort: Cohort, settings: Settings, learners: list[Any]) -> Array:
    """The share of each arm that a task can hold. A rare arm is kept whole, up to half the sample."""
    encoding, arms = cohort.encoding, cohort.census.rows.sum(axis=0)
    dense = any(isinstance(learner, Estimator) for learner in learners)
    row_bytes = 8 * (_BASIS_WIDTH + 4 * (len(encoding.slot) if dense else encoding.stored_width))
    capacity = max(0.4 * settings.task_memory_mb * 2**20 / row_bytes, _FEWEST_SAMPLED)
    if settings.fitting == "summed" and all(isinstance(learner, Glm) for learner in learners):
        capacity = min(capacity, max(arms.sum() / 2, arms.min()))
    return np.minimum(np.maximum(capacity / 2, capacity - arms[::-1]) / arms, 1)


def _fit_in_tasks(
    cohort: Cohort, splitting: Splitting, targets: Sequence[Target], rates: Array
) -> dict[tuple[str, int], _Trained]:
    encoding, sampled_by, fits = cohort.encoding, cohort.sampled_by, len(splitting.trains)

    def route(records: pa.Table) -> Iterator[tuple[int, Examples]]:
        records = _sampled(records, encoding, rates, sampled_by, splitting.seed)
        patients = encoding.encode(records)
        for place, target in enumerate(targets):
            rows = target.examples(records, patients, splitting.columns)
            for fit, trains in enumerate(splitting.trains):
                yield place * fits + fit, rows[trains[splitting.fold(rows.cluster)]]

    def train(task: int, pieces: list[Examples]) -> dict[tuple[str, int], _Trained]:
        rows, target = Examples.stack(pieces), targets[task // fits]
        pieces.clear()
        return {(target.name, task % fits): _train(target, _in_order(rows), rates)}

    return cohort.records.regroup(route, train, len(targets) * fits).sum(lambda trained: trained)


def _sampled(records: pa.Table, encoding: Encoding, rates: Array, by: str, seed: int) -> pa.Table:
    draw = uniform(records[by].to_numpy(), seed, Draw.SAMPLE)
    kept = (draw < rates[encoding.treatments(records).astype(int)]) & (encoding.weights(records) > 0)
    return records if kept.all() else records.filter(kept)


def _in_order(rows: Examples) -> Examples:
    """An order that does not depend on how the rows arrived, for learners that draw rows at random."""
    order = np.argsort(rows.cluster)
    if np.any(np.diff(rows.cluster[order]) == 0):
        content = rows.x.scores(np.sqrt(np.arange(2, rows.x.width + 2))).astype(np.float32)
        order = np.lexsort((*np.atleast_2d(rows.y.T), rows.weight, content, rows.treated, rows.cluster))
    return rows[order]


def _train(target: Target, rows: Examples, rates: Array) -> _Trained:
    learner = target.learner
    if isinstance(learner, Glm):
        rows = replace(rows, weight=rows.weight / rates[rows.treated.astype(int)])
    try:
        model, converged = _watched(lambda: learner.fit(rows))
    except Exception as error:
        if not isinstance(learner, Estimator):
            raise
        # Only a complaint about a parameter is sure to quote no patient's values.
        detail = f": {error}" if type(error).__name__ == "InvalidParameterError" else ""
        return _Trained(None, False, type(error).__name__ + detail)
    if target.response is None and not isinstance(learner, Glm) and rates[0] != rates[1]:
        model = Oversampled(model, rates[1] / rates[0])
    return _Trained(model, converged, None)


def _watched(fit: Callable[[], T]) -> tuple[T, bool]:
    """The result, and whether no learner warned that it stopped short."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit()
    return result, not any(warning.category.__name__ == "ConvergenceWarning" for warning in caught)


def _refit_on_all_rows(cohort: Cohort, splitting: Splitting, target: Target, rough: Any) -> tuple[Any, bool]:
    encoding = cohort.encoding

    def by_fold(records: pa.Table) -> dict[int, Examples]:
        rows = target.examples(records, encoding.encode(records), splitting.columns)
        return {fold: rows[where] for fold, where in positions(splitting.fold(rows.cluster))}

    total, mass = cohort.records.map(by_fold).sum, cohort.census.mass.sum(axis=1)
    return _watched(lambda: target.learner.refit(total, rough, splitting.trains, mass))
