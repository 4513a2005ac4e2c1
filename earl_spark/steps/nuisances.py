"""Cohort → nuisances: a propensity model and an outcome model for each fold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Constant, Model
from earl_spark.data.encoding import Patients
from earl_spark.data.records import numbers
from earl_spark.steps.crossfit import Splitting, Target, cross_fit

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

_ROWS = {"propensity": slice(0, 1), "outcome_model": slice(1, 3)}


@dataclass(frozen=True)
class Nuisances:
    """With `everywhere`, as in the paper's splitting, every model predicts for every row."""

    splitting: Splitting
    models: dict[str, list[Model]]
    known_propensity: str | None
    everywhere: bool
    report: dict[str, Any]

    def predict(self, records: pa.Table, patients: Patients) -> Array:
        """The unclipped propensity, Q(x, control) and Q(x, treated), as (1, 3, n) or as (folds, 3, n)."""
        predictions = np.empty((self.splitting.folds if self.everywhere else 1, 3, len(patients)))
        if self.known_propensity is not None:
            predictions[:, 0] = numbers(records, self.known_propensity)
        x = patients.x.select(self.splitting.columns)
        everyone = [(fit, slice(None)) for fit in range(len(predictions))]
        for fit, rows in everyone if self.everywhere else self.splitting.by_model(patients.cluster):
            own = x[rows]
            for name, models in self.models.items():
                predictions[fit % len(predictions)][_ROWS[name], rows] = models[fit].predict(own)
        return predictions


def fit_nuisances(cohort: Cohort, settings: Settings) -> Nuisances:
    from earl_spark.steps.learners import choose_learners, nuisance_columns

    splitting = Splitting.of(settings.splitting, settings, cohort.encoding.slots_of(nuisance_columns(settings)))
    chosen = choose_learners(settings, cohort.encoding, binary=not cohort.profile.outcome_not_binary)
    responses = {"propensity": None, "outcome_model": lambda _, patients: patients.outcome}
    targets = [Target(name, own, responses[name]) for name, own in chosen.items() if not isinstance(own, Constant)]
    fitted = cross_fit(cohort, splitting, targets, settings)
    models: dict[str, Any] = {
        name: [own] * len(splitting.trains) if isinstance(own, Constant) else fitted[name].models
        for name, own in chosen.items()
    }
    report: dict[str, Any] = {
        name: {"rows_sampled": fitted[name].rows_sampled if name in fitted else None} for name in _ROWS
    }
    report["warnings"] = [note for own in fitted.values() for note in own.notes]
    return Nuisances(splitting, models, settings.propensity.column, settings.splitting == "paper", report)
