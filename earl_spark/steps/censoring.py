"""Gives every row an outcome: where some are censored or missing, a stand-in from cross-fitted models."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import (
    LEAST_CHANCE_FOLLOWED,
    Completed,
    Completer,
    FollowUpSums,
    MissingOutcomes,
    Survival,
)
from earl_spark.core.nuisance.totals import Totals
from earl_spark.data.counts import counted
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.records import numbers, with_column
from earl_spark.engines.base import itself
from earl_spark.errors import Problem, listing, sole
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import cross_fit
from earl_spark.steps.learners import flexible_inputs, screening_warnings
from earl_spark.steps.regressions import Inputs, Regression, Splitting, outcome_response

# These models get no effect for every label or code, so more have an indicator than in the other nuisances.
_MOST_LABELS = 300


def complete_outcomes(cohort: Cohort, settings: Settings) -> Cohort:
    unseen = cohort.profile.unseen_outcomes.counts.total()
    if not unseen:
        return cohort
    completion, warnings = fit_completion(cohort, completion_regression(cohort, settings), settings)
    records, block_sums = cohort.records.keep(completion.with_outcomes, parts=2)
    follow_up: FollowUpSums = block_sums.sum(itself)
    warnings = [*cohort.warnings, *warnings, *follow_up_warnings(unseen, follow_up, settings)]
    return replace(cohort, records=records, warnings=warnings, follow_up=follow_up)


def fit_completion(
    cohort: Cohort, regression: Regression[Completer], settings: Settings
) -> tuple[Completion, list[Problem]]:
    encoding = cohort.encoding
    splitting = Splitting.held_out(settings)
    fitted = cross_fit(cohort, splitting, [regression], settings)[regression.name]
    warnings = fitted.warnings + screening_warnings(regression)
    many = [column.name for column in encoding.labels.columns if len(column) > _MOST_LABELS]
    lists = encoding.long_lists_in(settings.covariates)
    if many := many + [codes.name for codes in lists if len(codes.codes) > _MOST_LABELS]:
        message = (
            f"{regression.title} tells apart only the {_MOST_LABELS} commonest labels or codes of {listing(many)}. "
            "If who is lost depends on the others, add a covariate that groups them."
        )
        warnings.append(Problem("screened", sole(many), message))
    return Completion(encoding, splitting, regression, fitted.models), warnings


def follow_up_warnings(unseen: int, follow_up: FollowUpSums, settings: Settings) -> Iterator[Problem]:
    how = "missing" if settings.time is None else "censored before the horizon"
    message = (
        f"The outcome is {how} in {counted(unseen)} rows. "
        "They were reweighted, which assumes that the covariates and the treatment explain who is lost."
    )
    yield Problem("outcomes_reweighted", settings.outcome, message)
    if unsupported_rows := round(follow_up.unsupported.sum()):
        message = (
            f"The chance of being followed is under {LEAST_CHANCE_FOLLOWED} for {counted(unsupported_rows)} rows, so "
            "their outcomes lean on the model. Choose a shorter horizon, or leave out patients who are rarely followed."
        )
        yield Problem("rarely_followed", settings.outcome, message)


def hazard_inputs(cohort: Cohort, settings: Settings) -> Inputs:
    return flexible_inputs(cohort, settings, most_labels=_MOST_LABELS, most_codes=_MOST_LABELS)


def calendar_columns(inputs: Inputs, encoding: Encoding) -> tuple[int, ...]:
    name = encoding.roles.calendar_time
    return () if name is None else tuple(inputs.positions(name, encoding).tolist())


def completion_regression(cohort: Cohort, settings: Settings) -> Regression[Completer]:
    encoding = cohort.encoding
    inputs = hazard_inputs(cohort, settings)
    follow_up = encoding.roles.follow_up
    if settings.followed is not None:
        totals = Totals(encoding.arm_count, settings.sign, settings.seed)
        response = partial(_total_and_time, time=settings.followed)
        return Regression("The model of missing outcomes", totals, response, inputs)
    if follow_up is None:
        learner = MissingOutcomes(encoding.arm_count, settings.sign, settings.seed)
        return Regression("The model of missing outcomes", learner, outcome_response, inputs)
    response = partial(_time_and_event, time=settings.outcome, event=follow_up.event.name)
    survival = Survival(encoding.arm_count, follow_up.horizon, follow_up.event_free, calendar_columns(inputs, encoding))
    return Regression("The censoring model", survival, response, inputs)


def _total_and_time(records: pa.Table, patients: Patients, time: str) -> Array:
    return np.column_stack([outcome_response(records, patients), numbers(records, time)])


def _time_and_event(records: pa.Table, _: Patients, time: str, event: str) -> Array:
    return np.column_stack([numbers(records, time), numbers(records, event)])


@dataclass(frozen=True)
class Completion:
    encoding: Encoding
    splitting: Splitting
    regression: Regression[Completer]
    models: list[Completer]

    def with_outcomes(self, records: pa.Table) -> tuple[pa.Table, FollowUpSums | None]:
        """The records with the column `completed`, and their sums if there are any rows."""
        if not len(records):
            return with_column(records, "completed", np.zeros(0)), None
        completed, sums = self.complete(records)
        return with_column(records, "completed", completed.outcome), sums

    def complete(self, records: pa.Table) -> tuple[Completed, FollowUpSums]:
        """There must be some rows."""
        rows = self.regression.rows(records, self.encoding.encode(records))
        by_model = self.splitting.by_model(rows.cluster)
        parts = [self.models[index].complete(rows[of_model], LEAST_CHANCE_FOLLOWED) for index, of_model in by_model]
        completed = Completed.stack(parts)[np.argsort(np.concatenate([of_model for _, of_model in by_model]))]
        return completed, FollowUpSums.of(completed, rows, self.encoding.arm_count)
