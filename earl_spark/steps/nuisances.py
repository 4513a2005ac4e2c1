"""Cohort → nuisances: a propensity model and an outcome model for each fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import two_arm_propensities
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Constant, Model
from earl_spark.data.encoding import Patients
from earl_spark.data.records import numbers
from earl_spark.results.diagnostics import NuisanceFit, NuisanceFits
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import (
    CrossFitted,
    Regression,
    Splitting,
    cross_fit,
    outcome_response,
    treatment_response,
)
from earl_spark.steps.learners import choose_learners, nuisance_columns

_RESPONSES = {"propensity": treatment_response, "outcome_model": outcome_response}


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
    """The `propensity` is a model for each of the splitting's, or the name of the column that holds it."""

    splitting: Splitting
    propensity: list[Model] | str
    outcome: list[Model]
    predicts_by_every_model: bool
    arms: int
    described: NuisanceFits

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        x = patients.x.select(self.splitting.columns)
        if not self.predicts_by_every_model:
            return [self._predict(records, x, list(self.splitting.by_model(patients.cluster)))]
        return [self._predict(records, x, [(index, slice(None))]) for index in range(self.splitting.model_count)]

    def _predict(self, records: pa.Table, x: Design, rows_by_model: Sequence[tuple[int, Array | slice]]) -> Predictions:
        chance = numbers(records, self.propensity) if isinstance(self.propensity, str) else np.empty(len(x))
        outcomes = np.empty((len(x), self.arms), order="F")
        for index, rows in rows_by_model:
            of_model = x[rows]
            outcomes[rows] = self.outcome[index].predict(of_model)
            if not isinstance(self.propensity, str):
                chance[rows] = self.propensity[index].predict(of_model)[:, 0]
        return Predictions(two_arm_propensities(chance), outcomes)


def fit_nuisances(cohort: Cohort, settings: Settings) -> FittedNuisances:
    splitting = Splitting.of(settings.splitting, settings, cohort.encoding.design_columns(nuisance_columns(settings)))
    fitted: dict[str, CrossFitted[Model]] = {}
    regressions = []
    for name, learner in choose_learners(cohort, settings).items():
        if isinstance(learner, Constant):
            fitted[name] = CrossFitted([learner for _ in splitting.trains], rows_sampled=None, warnings=[])
        else:
            regressions.append(Regression(name, learner, _RESPONSES[name]))
    fitted |= cross_fit(cohort, splitting, regressions, settings)

    described = NuisanceFits(
        propensity=NuisanceFit(rows_sampled=fitted["propensity"].rows_sampled if "propensity" in fitted else None),
        outcome_model=NuisanceFit(rows_sampled=fitted["outcome_model"].rows_sampled),
        warnings=[warning for fit in fitted.values() for warning in fit.warnings],
    )
    return FittedNuisances(
        splitting=splitting,
        propensity=settings.propensity.column or fitted["propensity"].models,
        outcome=fitted["outcome_model"].models,
        predicts_by_every_model=settings.splitting == "paper",
        arms=cohort.encoding.arm_count,
        described=described,
    )
