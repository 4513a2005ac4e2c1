"""Marks the rows that keep the usual treatment. A logistic model finds them, because the rule has to carry it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa
from scipy.special import logit

from earl_spark.data.eligibility import with_usual_care
from earl_spark.data.records import array, with_column
from earl_spark.rules.rule import UsualCare
from earl_spark.steps.crossfit import Splitting, Target, cross_fit
from earl_spark.steps.learners import glm, nuisance_columns

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

# Just enough to keep the coefficients finite where a group is always treated.
_PENALTY = 1e-5


def keep_usual_care(cohort: Cohort, settings: Settings) -> Cohort:
    if settings.keep_usual_below is None:
        return cohort
    encoding = cohort.encoding
    columns = nuisance_columns(settings)
    bound = -float(logit(settings.keep_usual_below))
    slots = encoding.slots_of(columns)
    target = Target("keep_usual_below", glm("keep_usual_below", "logit", encoding, columns, columns, None, _PENALTY))
    (model,), _, notes = cross_fit(cohort, Splitting.of("none", settings, slots), [target], settings)[target.name]

    def mark(records: pa.Table) -> list[pa.Table]:
        log_odds = encoding.design(records).select(slots).scores(model.coef)
        return [with_column(records, "reason", with_usual_care(array(records, "reason"), log_odds, bound))]

    # The flags of eligibility come last, and are 0 wherever usual care has a say.
    names = [name for name in columns if name not in encoding.roles.flags]
    coef = encoding.in_own_units(model.coef, columns)[: len(encoding.terms_of(names))]
    usual = UsualCare(encoding.features_of(names), tuple(coef.tolist()), bound)
    records = cohort.records.keep(["records"], mark)["records"]
    return replace(cohort, records=records, usual_care=usual, notes=cohort.notes + notes)
