"""Gives every row an outcome: where some are censored or missing, a stand-in from cross-fitted models."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from earl_spark.core.nuisance.censoring import Response, Survival
from earl_spark.data.columns import counted
from earl_spark.data.records import numbers, with_column
from earl_spark.steps.crossfit import Splitting, Target, cross_fit
from earl_spark.steps.learners import nuisance_columns

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

# No row stands for more than 50 like it that were lost.
_FLOOR = 0.02


def complete_outcomes(cohort: Cohort, settings: Settings) -> Cohort:
    lost = cohort.profile.no_outcome.counts.total()
    encoding = cohort.encoding
    follow_up = cohort.encoding.roles.follow_up
    if not lost:
        return cohort
    if follow_up is None:
        target = Target(
            "The model of missing outcomes", Response(settings.sign, settings.seed), lambda _, own: own.outcome
        )
    else:
        both = encoding.roles.outcome, follow_up.event
        learner = Survival(follow_up.horizon, follow_up.event_free)
        target = Target(
            "The censoring model", learner, lambda records, _: np.column_stack([numbers(records, n) for n in both])
        )
    kind = "none" if settings.splitting == "none" else "cross_fit"
    splitting = Splitting.of(kind, settings, encoding.slots_of(nuisance_columns(settings)))
    models, _, notes = cross_fit(cohort, splitting, [target], settings)[target.name]

    def complete(records: pa.Table) -> tuple[pa.Table, Any]:
        rows = target.examples(records, encoding.encode(records), splitting.columns)
        found = np.empty((2, len(records)))
        for fit, where in splitting.by_model(rows.cluster):
            found[:, where] = models[fit].complete(rows[where], _FLOOR)
        return with_column(records, "completed", found[0]), int(np.count_nonzero(found[1] < _FLOOR))

    stored = cohort.records.keep(("records", "floored"), complete)
    notes.append(
        f"The outcome is {'missing' if follow_up is None else 'censored before the horizon'} in {counted(lost)} rows. "
        "They were reweighted, which assumes that the covariates and the treatment explain who is lost."
    )
    if floored := stored["floored"].sum(lambda rows: rows):
        notes.append(
            f"The chance of being followed was raised to {_FLOOR} in {counted(floored)} rows, so their outcomes lean "
            "on the model. Choose a shorter horizon, or leave out patients who are rarely followed."
        )
    profile = cohort.profile._replace(outcome_not_binary=lost)
    return replace(cohort, records=stored["records"], profile=profile, notes=cohort.notes + notes)
