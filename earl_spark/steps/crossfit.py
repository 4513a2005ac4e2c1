"""Fits a learner for each fold, in parallel tasks on a capped sample. Most models then go on to all the rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar, cast

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import Draw, uniform
from earl_spark.core.nuisance.base import Model, NuisanceRows, Oversampled
from earl_spark.core.nuisance.codes.effects import DENSE_SIZE
from earl_spark.core.nuisance.correction import Correction
from earl_spark.core.nuisance.estimators.learner import Estimator, EstimatorModel
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.glm import Glm, GlmModel
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array
from earl_spark.engines.base import itself
from earl_spark.errors import Problem, listing, sole
from earl_spark.steps.code_effects import add_code_effects
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.correcting import Rough, correct_on_all_rows
from earl_spark.steps.regressions import Regression, Splitting

ModelT = TypeVar("ModelT")

# While it fits, a learner holds a row about this many times over, and the smooth model adds up to _ARM_TERMS terms for
# each arm.
_COPIES, _ARM_TERMS = 4, 200
# The share of a task's memory that the sample may take.
_MEMORY_SHARE = 0.4
_FEWEST_SAMPLED = 500
_ROUGH_ROWS = 20_000


@dataclass(frozen=True)
class CrossFitted(Generic[ModelT]):
    """A model for each of a Splitting's. `rows_sampled` is None where they learned from all the rows alike.

    `scales` are those of the models' responses, where the learner is flexible and every response varied. A model
    that `reads_all_codes` takes the design of `Inputs.with_all_codes`.
    """

    models: list[ModelT]
    rows_sampled: int | None
    warnings: list[Problem]
    scales: list[ResponseScale] | None = None
    reads_all_codes: bool = False


@dataclass(frozen=True)
class _Trained(Generic[ModelT]):
    """Only the first of a regression's models has the `correction`, which they share."""

    model: ModelT
    converged: bool
    rows: int
    scale: ResponseScale | None = None
    correction: Correction | None = None
    notes: tuple[Problem, ...] = ()


def cross_fit(
    cohort: Cohort, splitting: Splitting, regressions: Sequence[Regression[ModelT]], settings: Settings
) -> dict[str, CrossFitted[ModelT]]:
    """By name. All the regressions share their passes."""
    if not regressions:
        return {}
    rates = _sampling_rates(cohort, settings, [regression.learner for regression in regressions])
    corrects = bool(rates.min() < 1)
    task = _FoldTask(regressions, splitting, cohort.encoding, cohort.sampled_by, rates, corrects)
    trained = cohort.records.regroup(task.route, task.train, len(regressions) * splitting.model_count).sum(itself)
    results = {}
    roughs = []
    for regression in regressions:
        fits = [trained[regression.name, index] for index in range(splitting.model_count)]
        results[regression.name] = _finish(cohort, splitting, regression, fits, rates)
        if (correction := fits[0].correction) is not None:
            models = cast(list[Model], results[regression.name].models)
            roughs.append(Rough(cast(Regression[Model], regression), models, correction, fits[0].rows))
    with_codes = [rough for rough in roughs if len(rough.regression.inputs.other_codes)]
    without_codes = [rough for rough in roughs if not len(rough.regression.inputs.other_codes)]
    for name, models in correct_on_all_rows(cohort, splitting, without_codes).items():
        results[name] = replace(results[name], models=cast(list[ModelT], models))
    for name, coded in add_code_effects(cohort, splitting, with_codes).items():
        results[name] = replace(
            results[name],
            models=cast(list[ModelT], coded.models),
            warnings=results[name].warnings + coded.warnings,
            reads_all_codes=True,
        )
    return results


def fit_roughly(
    cohort: Cohort, regressions: Sequence[Regression[ModelT]], settings: Settings, most_rows: float = _ROUGH_ROWS
) -> list[ModelT]:
    """One model for each, from a sample of all the folds. They must be of one kind."""
    rates = _sampling_rates(cohort, settings, [regressions[0].learner], most_rows)
    if not regressions[0].is_of_treatment:
        # A response with one output would lean toward the arm that was sampled more.
        rates = np.full_like(rates, np.average(rates, weights=cohort.census.rows.sum(axis=0)))
    splitting = Splitting.of("none", settings)
    task = _FoldTask(regressions, splitting, cohort.encoding, cohort.sampled_by, rates, corrects=False)
    trained = cohort.records.regroup(task.route, task.train, len(regressions)).sum(itself)
    return [trained[regression.name, 0].model for regression in regressions]


def _sampling_rates(cohort: Cohort, settings: Settings, learners: Sequence[object], most_rows: float = np.inf) -> Array:
    """The share (K,) of each arm that a task can hold. A rare arm is kept whole, up to an even share of the sample."""
    encoding = cohort.encoding
    arm_sizes = cohort.census.rows.sum(axis=0)
    needs_dense_rows = any(isinstance(learner, Estimator) and not learner.caller.is_sparse for learner in learners)
    width = encoding.width if needs_dense_rows else encoding.stored_width
    row_bytes = 8 * (_ARM_TERMS * encoding.arm_count + _COPIES * width)
    capacity = max(_MEMORY_SHARE * settings.task_memory_mb * 2**20 / row_bytes, _FEWEST_SAMPLED)
    capacity = min(capacity, most_rows, cohort.records.most_group_bytes * _COPIES / row_bytes)
    if settings.fitting == "summed" and all(isinstance(learner, Glm) for learner in learners):
        # A sample that is short of the rows makes these go on to summed passes, as the setting asks.
        capacity = min(capacity, max(arm_sizes.sum() / 2, arm_sizes.min()))
    other_arms = arm_sizes.sum() - arm_sizes
    return np.minimum(np.maximum(capacity / len(arm_sizes), capacity - other_arms) / arm_sizes, 1)


@dataclass(frozen=True)
class _FoldTask(Generic[ModelT]):
    """One task fits one model of one regression. Its key is the regression's index × models + the model's."""

    regressions: Sequence[Regression[ModelT]]
    splitting: Splitting
    encoding: Encoding
    sampled_by: str
    rates: Array
    corrects: bool

    def route(self, records: pa.Table) -> Iterator[tuple[int, NuisanceRows]]:
        records = self._sample(records)
        patients = self.encoding.encode(records)
        fold = self.splitting.fold(patients.cluster)
        for regression_index, regression in enumerate(self.regressions):
            rows = regression.rows(records, patients)
            has_weight = rows.sample_weight > 0
            for model_index, trains in enumerate(self.splitting.trains):
                yield regression_index * self.splitting.model_count + model_index, rows[trains[fold] & has_weight]

    def train(self, key: int, pieces: list[NuisanceRows]) -> dict[tuple[str, int], _Trained[ModelT]]:
        regression_index, model_index = divmod(key, self.splitting.model_count)
        regression = self.regressions[regression_index]
        rows = NuisanceRows.stack(pieces)
        # Frees the pieces, which the caller still holds.
        pieces.clear()
        rows = _in_fixed_order(rows)
        trained = _train(regression, rows, self.rates)
        if isinstance(regression.learner, Flexible) and np.ptp(rows.response) > 0:
            trained = replace(trained, scale=ResponseScale.of(rows.response))
            outputs = regression.learner.outputs
            if model_index == 0 and len(regression.inputs.other_codes):
                dense_rows = replace(rows, x=Design(rows.x.dense))
                trained = replace(trained, correction=Correction.choose(dense_rows, outputs, DENSE_SIZE))
            elif model_index == 0 and self.corrects:
                trained = replace(trained, correction=Correction.choose(rows, outputs))
        return {(regression.name, model_index): trained}

    def _sample(self, records: pa.Table) -> pa.Table:
        draw = uniform(array(records, self.sampled_by), self.splitting.seed, Draw.SAMPLE)
        kept = (draw < self.rates[self.encoding.arms(records)]) & (self.encoding.sample_weights(records) > 0)
        return records if kept.all() else records.filter(kept)


def _in_fixed_order(rows: NuisanceRows) -> NuisanceRows:
    """An order that does not depend on how the rows arrived, for learners that draw rows at random."""
    order = np.argsort(rows.cluster)
    if np.any(np.diff(rows.cluster[order]) == 0):
        # One number that tells rows with different covariates apart.
        covariates = rows.x.scores(np.sqrt(np.arange(2, rows.x.width + 2))).astype(np.float32)
        responses = np.atleast_2d(rows.response.T)
        order = np.lexsort((*responses, rows.sample_weight, covariates, rows.arm, rows.cluster))
    return rows[order]


def _train(regression: Regression[ModelT], rows: NuisanceRows, rates: Array) -> _Trained[ModelT]:
    learner = regression.learner
    is_glm = isinstance(learner, Glm)
    if is_glm:
        rows = replace(rows, sample_weight=rows.sample_weight / rates[rows.arm])
    is_uneven = regression.is_of_treatment and not is_glm and np.ptp(rates) > 0
    if is_uneven and regression.sole_arm is not None and len(rates) > 2:
        rows, rates = _against_the_rest(rows, regression.sole_arm, rates)
    with _catching_warnings() as caught:
        model = learner.fit(rows)
    notes = tuple(_estimator_notes(regression.title, model, caught)) if isinstance(model, EstimatorModel) else ()
    if is_uneven:
        model = cast(ModelT, Oversampled(cast(Model, model), rates))
    return _Trained(model, _converged(caught), len(rows), notes=notes)


def _against_the_rest(rows: NuisanceRows, arm: int, rates: Array) -> tuple[NuisanceRows, Array]:
    """The rows, weighted as if the other arms had been sampled at one rate. Also that rate, and this arm's."""
    is_other = rows.arm != arm
    common_rate = 1 / np.mean(1 / rates[rows.arm[is_other]])
    weight = rows.sample_weight * np.where(is_other, common_rate / rates[rows.arm], 1)
    return replace(rows, sample_weight=weight), np.array([common_rate, rates[arm]])


def _estimator_notes(name: str, model: EstimatorModel, caught: list[warnings.WarningMessage]) -> Iterator[Problem]:
    """The learner's own warnings may quote a patient, so those that matter are put in other words."""
    if unused := model.unused_columns():
        message = f"The learner of {name} does not pick {listing(unused)}, so it does not adjust for that."
        yield Problem("columns_unused", sole(unused), f'{message} To keep all, set remainder="passthrough".')
    if any("scores are non-finite" in str(warning.message) for warning in caught):
        message = f"Candidates of the learner of {name} failed to fit or score, so its search may be blind."
        yield Problem("candidates_failed", None, f'{message} To see why, give it error_score="raise".')


def _finish(
    cohort: Cohort, splitting: Splitting, regression: Regression[ModelT], fits: list[_Trained[ModelT]], rates: Array
) -> CrossFitted[ModelT]:
    name = regression.title
    models = [fit.model for fit in fits]
    converged = all(fit.converged for fit in fits)
    rows_sampled = None
    problems = list(dict.fromkeys(note for fit in fits for note in fit.notes))
    if rates.min() < 1 and isinstance(regression.learner, Glm):
        by_fold = cohort.records.map(
            partial(_by_fold, regression=regression, encoding=cohort.encoding, splitting=splitting)
        )
        fold_mass = cohort.census.mass.sum(axis=1)
        if regression.emphases:
            fold_mass = by_fold.sum(partial(_fold_mass, folds=splitting.folds))
        with _catching_warnings() as caught:
            rough = cast(list[GlmModel], models)
            exact = regression.learner.refit(by_fold.sum, rough, splitting.trains, fold_mass)
        models = cast(list[ModelT], exact)
        converged = _converged(caught)
    elif rates.min() < 1:
        rows_sampled = round(float(rates @ cohort.census.rows.sum(axis=0)))
        then = "predicts for all" if fits[0].correction is None else "then corrected on all"
        message = (
            f"{name} was fitted on a sample of about {rows_sampled:,} of {cohort.profile.rows:,} rows, and {then}. "
            "A larger task_memory_mb makes the sample larger."
        )
        problems.append(Problem("sampled", None, message))
    if not converged:
        message = f"The learner of {name} did not converge in every fold. Give it a penalty or more iterations."
        problems.append(Problem("not_converged", None, message))
    scales = [fit.scale for fit in fits if fit.scale is not None]
    return CrossFitted(models, rows_sampled, problems, scales if len(scales) == len(fits) else None)


def _by_fold(
    records: pa.Table, regression: Regression[ModelT], encoding: Encoding, splitting: Splitting
) -> dict[int, NuisanceRows]:
    rows = regression.rows(records, encoding.encode(records))
    return {fold: rows[of_fold] for fold, of_fold in rows_by_value(splitting.fold(rows.cluster))}


def _fold_mass(by_fold: dict[int, NuisanceRows], folds: int) -> Array:
    return np.array([by_fold[fold].sample_weight.sum() if fold in by_fold else 0.0 for fold in range(folds)])


@contextmanager
def _catching_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _converged(caught: list[warnings.WarningMessage]) -> bool:
    return not any(warning.category.__name__ == "ConvergenceWarning" for warning in caught)
