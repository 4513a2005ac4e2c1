"""Negative controls: outcomes that the treatment cannot cause, each with its own model and the study's propensity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import of_arm
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import aipw_scores, implied_variance
from earl_spark.core.inference.intervals import ControlRows
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.data.encoding import Patients
from earl_spark.data.records import numbers
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.fold_models import FoldModels, fit_fold_models, make_regression
from earl_spark.steps.regressions import Splitting


@dataclass(frozen=True)
class ControlModels:
    """By the control's column. The `binary` ones are 0 or 1."""

    splitting: Splitting
    models: dict[str, FoldModels]
    binary: frozenset[str]

    def score(self, records: pa.Table, patients: Patients, propensities: Array, reach: Array | None) -> ControlRows:
        benefits, noises = [], []
        for name, models in self.models.items():
            predictions = models.predict(patients, self.splitting.by_model(patients.cluster))
            scores = aipw_scores(patients.arm, numbers(records, name), propensities, predictions, reach)
            benefits.append(scores[:, 1:] - scores[:, :1])
            noises.append(implied_variance(of_arm(predictions, patients.arm)) * (name in self.binary))
        return ControlRows(np.stack(benefits, axis=1), np.column_stack(noises))


def fit_controls(cohort: Cohort, settings: Settings) -> ControlModels | None:
    names = cohort.encoding.roles.negative_controls
    if not names:
        return None
    splitting = Splitting.held_out(settings)
    learner = Flexible(smooth=True, outputs=cohort.encoding.arm_count, sign=1.0, seed=settings.seed)
    regressions = [make_regression(name, learner, partial(_response, name=name), cohort, settings) for name in names]
    spreads = {name: cohort.profile.numbers[name] for name in names}
    binary = frozenset(name for name, spread in spreads.items() if spread.is_binary)
    return ControlModels(splitting, fit_fold_models(cohort, splitting, regressions, settings), binary)


def _response(records: pa.Table, _: Patients, name: str) -> Array:
    return numbers(records, name)
