"""Cohort → nuisances: a propensity model and an outcome model for each fold, fitted on the other folds."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import positions
from earl_spark.core.design import Array
from earl_spark.core.hashing import Draw, assign_folds, uniform
from earl_spark.core.learners.base import Constant, Examples, Model, Oversampled
from earl_spark.core.learners.estimator import Estimator
from earl_spark.core.learners.glm import Glm
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.records import numbers
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from earl_spark.settings import Settings
    from earl_spark.stages.cohort import Cohort

T = TypeVar("T")
NAMES = ("propensity", "outcome_model")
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

    def fold(self, patients: Patients) -> Array:
        return assign_folds(patients.cluster, self.folds, self.seed)

    def examples(self, patients: Patients, name: str) -> Examples:
        y = patients.treated.astype(float) if name == "propensity" else patients.outcome
        return Examples(patients.x.select(self.columns), patients.treated, y, patients.weight, patients.cluster)


@dataclass(frozen=True)
class Nuisances:
    splitting: Splitting
    models: dict[str, list[Model]]
    known_propensity: str | None
    report: dict[str, Any]
    notes: list[str]

    def predict(self, records: pa.Table, patients: Patients) -> Array:
        """The unclipped propensity, Q(x, control) and Q(x, treated), as rows."""
        predictions, x = np.empty((3, len(patients))), patients.x.select(self.splitting.columns)
        if self.known_propensity is not None:
            predictions[0] = numbers(records, self.known_propensity)
        for fit, rows in positions(self.splitting.fold(patients) % len(self.splitting.trains)):
            own = x[rows]
            for name, models in self.models.items():
                predictions[slice(0, 1) if name == "propensity" else slice(1, 3), rows] = models[fit].predict(own)
        return predictions


class _Trained(NamedTuple):
    model: Any
    converged: bool
    failure: str | None


def fit_nuisances(cohort: Cohort, settings: Settings) -> Nuisances:
    from earl_spark.stages.learners import choose_learners, nuisance_columns

    encoding, folds = cohort.encoding, settings.folds
    trains = ~np.eye(folds, dtype=bool) if settings.splitting == "cross_fit" else np.ones((1, folds), bool)
    splitting = Splitting(folds, settings.seed, trains, encoding.slots_of(nuisance_columns(settings)))
    chosen = choose_learners(settings, encoding, binary=not cohort.profile.outcome_not_binary)
    learners = {name: learner for name, learner in chosen.items() if not isinstance(learner, Constant)}
    models: dict[str, list[Model]] = {n: [own] * len(trains) for n, own in chosen.items() if isinstance(own, Constant)}

    rates = _sampling_rates(cohort, settings, list(learners.values()))
    trained = _fit_in_tasks(cohort, splitting, learners, rates) if learners else {}
    report: dict[str, Any] = {name: {"rows_sampled": None} for name in NAMES}
    notes = []
    for name, learner in learners.items():
        fits = [trained[name, fit] for fit in range(len(trains))]
        if failures := [fit.failure for fit in fits if fit.failure]:
            raise InputError(f"The learner of {name} failed with {failures[0]}. Check its parameters.")
        models[name], converged = [fit.model for fit in fits], all(fit.converged for fit in fits)
        if isinstance(learner, Glm) and rates.min() < 1:
            models[name], converged = _refit_on_all_rows(cohort, splitting, name, learner, models[name])
        elif rates.min() < 1:
            report[name]["rows_sampled"] = size = round(float(rates @ cohort.census.rows.sum(axis=0)))
            notes.append(
                f"{name} was fitted on a sample of about {size:,} of {cohort.profile.rows:,} rows, and predicts "
                "for all. A larger task_memory_mb makes the sample larger."
            )
        if not converged:
            notes.append(f"The learner of {name} did not converge in every fold. Give it a penalty or more iterations.")
    return Nuisances(splitting, models, settings.propensity.column, report, notes)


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
    cohort: Cohort, splitting: Splitting, learners: dict[str, Any], rates: Array
) -> dict[tuple[str, int], _Trained]:
    encoding, tasks = (
        cohort.encoding,
        [(name, fit) for name in learners for fit in range(len(splitting.trains))],
    )
    sampled_by = cohort.sampled_by

    def route(records: pa.Table) -> Iterator[tuple[int, Examples]]:
        patients = encoding.encode(_sampled(records, encoding, rates, sampled_by, splitting.seed))
        for task, (name, fit) in enumerate(tasks):
            yield task, splitting.examples(patients[splitting.trains[fit][splitting.fold(patients)]], name)

    def train(task: int, pieces: list[Examples]) -> dict[tuple[str, int], _Trained]:
        rows = Examples.stack(pieces)
        pieces.clear()
        return {tasks[task]: _train(learners[tasks[task][0]], _in_order(rows), tasks[task][0], rates)}

    return cohort.records.regroup(route, train, len(tasks)).sum(lambda trained: trained)


def _sampled(records: pa.Table, encoding: Encoding, rates: Array, by: str, seed: int) -> pa.Table:
    draw = uniform(records[by].to_numpy(), seed, Draw.SAMPLE)
    kept = (draw < rates[encoding.treatments(records).astype(int)]) & (encoding.weights(records) > 0)
    return records if kept.all() else records.filter(kept)


def _in_order(rows: Examples) -> Examples:
    """An order that does not depend on how the rows arrived, for learners that draw rows at random."""
    order = np.argsort(rows.cluster)
    if np.any(np.diff(rows.cluster[order]) == 0):
        content = rows.x.scores(np.sqrt(np.arange(2, rows.x.width + 2))).astype(np.float32)
        order = np.lexsort((rows.y, rows.weight, content, rows.treated, rows.cluster))
    return rows[order]


def _train(learner: Any, rows: Examples, name: str, rates: Array) -> _Trained:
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
    if name == "propensity" and not isinstance(learner, Glm) and rates[0] != rates[1]:
        model = Oversampled(model, rates[1] / rates[0])
    return _Trained(model, converged, None)


def _watched(fit: Callable[[], T]) -> tuple[T, bool]:
    """The result, and whether no learner warned that it stopped short."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit()
    return result, not any(warning.category.__name__ == "ConvergenceWarning" for warning in caught)


def _refit_on_all_rows(cohort: Cohort, splitting: Splitting, name: str, learner: Glm, rough: Any) -> tuple[Any, bool]:
    encoding = cohort.encoding

    def by_fold(records: pa.Table) -> dict[int, Examples]:
        patients = encoding.encode(records)
        rows = splitting.examples(patients, name)
        return {fold: rows[where] for fold, where in positions(splitting.fold(patients))}

    total, mass = cohort.records.map(by_fold).sum, cohort.census.mass.sum(axis=1)
    return _watched(lambda: learner.refit(total, rough, splitting.trains, mass))
