"""The pass over all rows that corrects the default learners' models, where a sample shaped them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model, NuisanceRows, as_observed
from earl_spark.core.nuisance.correction import Correction, CorrectionSums
from earl_spark.data.encoding import Encoding
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.regressions import Regression, Splitting


@dataclass(frozen=True)
class Rough:
    """A regression's `models`, each from about `sample_rows` rows, and the `correction` that they are to get."""

    regression: Regression[Model]
    models: list[Model]
    correction: Correction
    sample_rows: int


def training_means(models: Sequence[Model], rows: NuisanceRows, used: Array) -> Array:
    """(models, n): what each model expects of the response, in the rows that `used` (models, n) marks for it."""
    means = np.zeros(used.shape)
    for index, model in enumerate(models):
        of_model = np.flatnonzero(used[index])
        if len(of_model):
            means[index, of_model] = as_observed(model.predict(rows.x.columnwise(of_model)), rows.arm[of_model])
    return means


@dataclass(frozen=True)
class _Pass:
    """`corrects` (models, folds) marks the folds that correct each model."""

    encoding: Encoding
    splitting: Splitting
    corrects: Array
    roughs: Sequence[Rough]

    def sums(self, records: pa.Table) -> dict[str, CorrectionSums]:
        patients = self.encoding.encode(records)
        sums = {}
        for rough in self.roughs:
            rows = rough.regression.rows(records, patients)
            rows = rows.where(rows.sample_weight > 0)
            if len(rows):
                used = self.corrects[:, self.splitting.fold(rows.cluster)]
                means = training_means(rough.models, rows, used)
                sums[rough.regression.name] = rough.correction.sums(rows, means, used)
        return sums


def correct_on_all_rows(cohort: Cohort, splitting: Splitting, roughs: Sequence[Rough]) -> dict[str, list[Model]]:
    """By the name of the regression. They share one pass."""
    if not roughs:
        return {}
    sums = cohort.records.sum(_Pass(cohort.encoding, splitting, splitting.thinned(cohort.profile.rows), roughs).sums)
    corrected = {}
    for rough in roughs:
        name = rough.regression.name
        corrected[name] = [
            rough.correction.apply(model, index, sums[name], rough.sample_rows)
            for index, model in enumerate(rough.models)
        ]
    return corrected
