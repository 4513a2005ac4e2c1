"""Death as a second outcome. The dead have no more events or costs, so a treatment that kills can seem to gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import of_arm
from earl_spark.core.design import Array
from earl_spark.core.inference.aipw import aipw_scores, implied_variance
from earl_spark.core.inference.intervals import DeathRows
from earl_spark.core.nuisance.censoring import LEAST_CHANCE_FOLLOWED, Status, Survival, SurvivalModel
from earl_spark.data.deaths import Deaths
from earl_spark.data.encoding import Patients
from earl_spark.steps.censoring import calendar_columns, hazard_inputs
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import cross_fit
from earl_spark.steps.regressions import Regression, Splitting


@dataclass(frozen=True)
class MortalityModels:
    """Cross-fitted hazards of death. They give both the outcome model of death and its correction for censoring."""

    splitting: Splitting
    regression: Regression[SurvivalModel]
    models: list[SurvivalModel]

    def score(self, records: pa.Table, patients: Patients, propensities: Array, reach: Array | None) -> DeathRows:
        rows = self.regression.rows(records, patients)
        died, risks = np.empty(len(rows)), np.empty(propensities.shape)
        for index, of_model in self.splitting.by_model(patients.cluster):
            model = self.models[index]
            died[of_model] = 1 - model.complete(rows[of_model], LEAST_CHANCE_FOLLOWED).outcome
            risks[of_model] = 1 - model.predict(rows.x[of_model])
        scores = aipw_scores(patients.arm, died, propensities, risks, reach)
        return DeathRows(died, scores, noise=implied_variance(of_arm(risks, patients.arm)))


@dataclass(frozen=True)
class _TimeAndDeath:
    """The outcome's own event censors here. Else a treatment that prevents it would be blamed for the later deaths."""

    deaths: Deaths

    def __call__(self, records: pa.Table, _: Patients) -> Array:
        time, status = self.deaths.read(records)
        return np.column_stack([time, status == Status.EVENT])


def fit_mortality(cohort: Cohort, deaths: Deaths | None, settings: Settings) -> MortalityModels | None:
    if deaths is None:
        return None
    encoding, inputs = cohort.encoding, hazard_inputs(cohort, settings)
    learner = Survival(
        encoding.arm_count,
        deaths.horizon,
        event_free=True,
        calendar_columns=calendar_columns(inputs, encoding),
        is_rough=True,
    )
    regression = Regression("The model of deaths", learner, _TimeAndDeath(deaths), inputs)
    splitting = Splitting.held_out(settings)
    return MortalityModels(
        splitting, regression, cross_fit(cohort, splitting, [regression], settings)[regression.name].models
    )
