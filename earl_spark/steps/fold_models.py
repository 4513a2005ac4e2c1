"""Fits regressions for each fold, with all that the default learners add, and predicts by them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Learner, Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.data.encoding import Patients
from earl_spark.errors import Problem
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import cross_fit
from earl_spark.steps.label_effects import LabelEffects, Unshifted, fit_label_effects
from earl_spark.steps.learners import flexible_inputs, nuisance_columns, screening_warnings
from earl_spark.steps.regressions import ByRow, Inputs, Received, Regression, Splitting

RowsByModel = Sequence[tuple[int, Array]]
"""The index of each model that is to predict, and its rows."""


@dataclass(frozen=True)
class FoldModels:
    """A model with this many `outputs` for each of a Splitting's."""

    inputs: Inputs
    outputs: int
    models: Sequence[Model]
    label_effects: LabelEffects | None = None
    rows_sampled: int | None = None
    warnings: list[Problem] = field(default_factory=list)

    def predict(self, patients: Patients, rows_by_model: RowsByModel) -> Array:
        """(n, outputs)."""
        x = self.inputs.design(patients)
        means = np.empty((len(x), self.outputs), order="F")
        for index, rows in rows_by_model:
            means[rows] = self.models[index].predict(x.columnwise(rows))
            if self.label_effects is not None:
                means[rows] = self.label_effects.apply(index, patients.labels[rows], means[rows])
        return means


def make_regression(
    name: str, learner: Learner[Model], response: ByRow, cohort: Cohort, settings: Settings
) -> Regression[Model]:
    """A learner that the user chose gets the columns as they are. Ours learn only from the rows that are comparable."""
    if not isinstance(learner, Flexible):
        return Regression(name, learner, response, Inputs(cohort.encoding.design_columns(nuisance_columns(settings))))
    book, arms = cohort.encoding.labels, cohort.encoding.arm_count
    sole_arm = response.arm if isinstance(response, Received) else None

    def is_comparable(_: pa.Table, patients: Patients) -> Array:
        compared = book.compared(patients.labels, arms)
        return np.asarray(compared.any(axis=1)) if sole_arm is None else compared[:, sole_arm]

    emphases = (is_comparable,) if book.summarized else ()
    return Regression(name, learner, response, flexible_inputs(cohort, settings), emphases)


def fit_fold_models(
    cohort: Cohort, splitting: Splitting, regressions: Sequence[Regression[Model]], settings: Settings
) -> dict[str, FoldModels]:
    """By name. The regressions share their passes over the rows."""
    fitted = cross_fit(cohort, splitting, regressions, settings)
    screened = {each.name: screening_warnings(each) for each in regressions if isinstance(each.learner, Flexible)}
    regressions = [
        replace(each, inputs=each.inputs.with_all_codes()) if fitted[each.name].reads_all_codes else each
        for each in regressions
    ]
    unshifted = [
        Unshifted(regression, fitted[regression.name].models, scales)
        for regression in regressions
        if (scales := fitted[regression.name].scales) is not None
    ]
    effects = fit_label_effects(cohort, splitting, unshifted)
    results = {}
    for regression in regressions:
        fit = fitted[regression.name]
        results[regression.name] = FoldModels(
            inputs=regression.inputs,
            outputs=cohort.encoding.arm_count if regression.sole_arm is None else 1,
            models=fit.models,
            label_effects=effects.get(regression.name),
            rows_sampled=fit.rows_sampled,
            warnings=fit.warnings + screened.get(regression.name, []),
        )
    return results
