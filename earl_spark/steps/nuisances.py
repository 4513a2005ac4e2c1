"""Cohort → nuisances: a propensity model and an outcome model for each fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import clipped
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import min_variance_weights
from earl_spark.core.nuisance.base import Constant
from earl_spark.data.encoding import Patients
from earl_spark.results.diagnostics import NuisanceFit, NuisanceFits
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.fold_models import FoldModels, RowsByModel, fit_fold_models, make_regression
from earl_spark.steps.learners import choose_learners
from earl_spark.steps.propensities import (
    PROPENSITY,
    KnownPropensities,
    ModelledPropensities,
    Propensities,
    propensity_regressions,
)
from earl_spark.steps.regressions import ByRow, Inputs, Splitting, outcome_response

_OUTCOME_MODEL = "outcome_model"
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
    """`outcomes` has the models of each response that was asked for. The first is the cohort's own outcome."""

    splitting: Splitting
    propensities: Propensities
    outcomes: list[FoldModels]
    predicts_by_every_model: bool
    described: NuisanceFits

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        dealings: Sequence[RowsByModel] = [self.splitting.by_model(patients.cluster)]
        if self.predicts_by_every_model:
            all_rows = np.arange(len(records))
            dealings = [[(index, all_rows)] for index in range(self.splitting.model_count)]
        return [
            Predictions(self.propensities.predict(records, patients, dealt), self.outcomes[0].predict(patients, dealt))
            for dealt in dealings
        ]


@dataclass(frozen=True)
class _LeastVariance:
    """The emphasis by which an outcome model makes the scores vary least. It uses no outcome."""

    splitting: Splitting
    propensities: Propensities
    clip: float

    def __call__(self, records: pa.Table, patients: Patients) -> Array:
        propensities = self.propensities.predict(records, patients, self.splitting.by_model(patients.cluster))
        return min_variance_weights(patients.arm, clipped(propensities, max(self.clip, _LEAST_CLIP)))


def fit_nuisances(
    cohort: Cohort, settings: Settings, responses: Sequence[ByRow] = (outcome_response,)
) -> FittedNuisances:
    splitting = Splitting.of(settings.splitting, settings)
    learners = choose_learners(cohort, settings)
    of_treatment = []
    if (learner := learners.get(PROPENSITY)) is not None:
        assert not isinstance(learner, Constant)
        of_treatment = propensity_regressions(learner, cohort, settings)
    of_outcomes, outcomes = [], []
    if isinstance(learner := learners[_OUTCOME_MODEL], Constant):
        intercept_only = Inputs(np.zeros(1, int))
        constant = FoldModels(intercept_only, len(learner.means), [learner for _ in splitting.trains])
        outcomes = [constant for _ in responses]
    else:
        of_outcomes = [
            replace(make_regression(_OUTCOME_MODEL, learner, response, cohort, settings), copy=copy)
            for copy, response in enumerate(responses)
        ]

    needs_propensities = settings.outcome_model.objective == "min_variance"
    fitted = fit_fold_models(cohort, splitting, of_treatment + ([] if needs_propensities else of_outcomes), settings)
    propensities: Propensities = ModelledPropensities([fitted[regression.name] for regression in of_treatment])
    if settings.propensity.is_known:
        propensities = KnownPropensities.of(settings)
    if needs_propensities:
        emphasis = _LeastVariance(splitting, propensities, cohort.clip(settings))
        emphasized = [replace(each, emphases=(*each.emphases, emphasis)) for each in of_outcomes]
        fitted |= fit_fold_models(cohort, splitting, emphasized, settings)
    outcomes += [fitted[regression.name] for regression in of_outcomes]

    described = NuisanceFits(
        propensity=NuisanceFit(rows_sampled=fitted[PROPENSITY].rows_sampled if of_treatment else None),
        outcome_model=NuisanceFit(rows_sampled=outcomes[0].rows_sampled),
        summarized_labels=cohort.encoding.labels.summarized or None,
        warnings=list(dict.fromkeys(warning for fit in fitted.values() for warning in fit.warnings)),
    )
    return FittedNuisances(splitting, propensities, outcomes, settings.splitting == "paper", described)
