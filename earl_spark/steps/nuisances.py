"""Cohort → nuisances: a propensity model and an outcome model for each fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import clipped, two_arm_propensities
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import min_variance_weights
from earl_spark.core.nuisance.base import Constant
from earl_spark.data.encoding import Patients
from earl_spark.data.records import numbers
from earl_spark.results.diagnostics import NuisanceFit, NuisanceFits
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.fold_models import FoldModels, RowsByModel, fit_fold_models, make_regression
from earl_spark.steps.learners import choose_learners
from earl_spark.steps.regressions import ByRow, Inputs, Splitting, outcome_response, treatment_response

_RESPONSES = {"propensity": treatment_response, "outcome_model": outcome_response}
# Even with no clip, so that one row cannot have an infinite weight in the outcome's model.
_LEAST_CLIP = 1e-6


@dataclass(frozen=True)
class Predictions:
    """Both are (n, K): each arm's propensity, not yet clipped, and its mean outcome Q."""

    propensities: Array
    outcomes: Array


class Nuisances(Protocol):
    @property
    def described(self) -> NuisanceFits: ...

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        """One set, or with the paper's splitting, one by each fold's models."""


@dataclass(frozen=True)
class FittedNuisances:
    """The `propensity` is modelled, or is the name of the column that holds it."""

    splitting: Splitting
    propensity: FoldModels | str
    outcome: FoldModels
    predicts_by_every_model: bool
    described: NuisanceFits

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        dealings: Sequence[RowsByModel] = [list(self.splitting.by_model(patients.cluster))]
        if self.predicts_by_every_model:
            all_rows = np.arange(len(records))
            dealings = [[(index, all_rows)] for index in range(self.splitting.model_count)]
        return [
            Predictions(_propensities(self.propensity, records, patients, dealt), self.outcome.predict(patients, dealt))
            for dealt in dealings
        ]


def _propensities(source: FoldModels | str, records: pa.Table, patients: Patients, dealt: RowsByModel) -> Array:
    chance = numbers(records, source) if isinstance(source, str) else source.predict(patients, dealt)[:, 0]
    return two_arm_propensities(chance)


@dataclass(frozen=True)
class _LeastVariance:
    """The emphasis by which an outcome model makes the scores vary least. It uses no outcome."""

    splitting: Splitting
    propensity: FoldModels | str
    clip: float

    def __call__(self, records: pa.Table, patients: Patients) -> Array:
        propensities = _propensities(self.propensity, records, patients, self.splitting.by_model(patients.cluster))
        return min_variance_weights(patients.arm, clipped(propensities, max(self.clip, _LEAST_CLIP)))


def fit_nuisances(cohort: Cohort, settings: Settings) -> FittedNuisances:
    splitting = Splitting.of(settings.splitting, settings)
    fitted: dict[str, FoldModels] = {}
    regressions = {}
    for name, learner in choose_learners(cohort, settings).items():
        if isinstance(learner, Constant):
            intercept_only = Inputs(np.zeros(1, int))
            fitted[name] = FoldModels(intercept_only, len(learner.means), [learner for _ in splitting.trains])
        else:
            regressions[name] = make_regression(name, learner, _RESPONSES[name], cohort, settings)

    waiting = regressions.pop("outcome_model") if settings.outcome_model.objective == "min_variance" else None
    fitted |= fit_fold_models(cohort, splitting, list(regressions.values()), settings)
    propensity = settings.propensity.column or fitted["propensity"]
    if waiting is not None:
        emphases: tuple[ByRow, ...] = (*waiting.emphases, _LeastVariance(splitting, propensity, cohort.clip(settings)))
        fitted |= fit_fold_models(cohort, splitting, [replace(waiting, emphases=emphases)], settings)

    described = NuisanceFits(
        propensity=NuisanceFit(rows_sampled=fitted["propensity"].rows_sampled if "propensity" in fitted else None),
        outcome_model=NuisanceFit(rows_sampled=fitted["outcome_model"].rows_sampled),
        summarized_labels=cohort.encoding.labels.summarized or None,
        warnings=[warning for fit in fitted.values() for warning in fit.warnings],
    )
    return FittedNuisances(
        splitting=splitting,
        propensity=propensity,
        outcome=fitted["outcome_model"],
        predicts_by_every_model=settings.splitting == "paper",
        described=described,
    )
