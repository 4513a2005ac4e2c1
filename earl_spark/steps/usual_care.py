"""Marks the rows that keep the usual treatment. A logistic model finds them, because the rule has to carry it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pyarrow as pa
from scipy.special import logit

from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, TREATED
from earl_spark.core.design import Array
from earl_spark.data.eligibility import USUAL_TESTS, with_overrides
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array, with_column
from earl_spark.rules.definition import UsualCare
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import cross_fit
from earl_spark.steps.learners import make_glm, nuisance_columns
from earl_spark.steps.regressions import Inputs, Received, Regression, Splitting

_SETTING = "keep_usual_below"
# Just enough to keep the coefficients finite where a group is always treated.
_PENALTY = 1e-5


def keep_usual_care(cohort: Cohort, settings: Settings) -> Cohort:
    if settings.keep_usual_below is None:
        return cohort
    encoding = cohort.encoding
    names = nuisance_columns(settings)
    columns = encoding.design_columns(names)
    learner = make_glm(_SETTING, "logit", encoding, names, terms=names, treatment_terms=None, penalty=_PENALTY)
    regression = Regression(_SETTING, learner, Received(TREATED), Inputs(columns))
    fitted = cross_fit(cohort, Splitting.of("none", settings), [regression], settings)[_SETTING]
    (model,) = fitted.models
    bound = -float(logit(settings.keep_usual_below))
    mark = partial(_mark, encoding=encoding, columns=columns, coef=model.coef, bound=bound)
    (records,) = cohort.records.keep(mark, parts=1)

    # The flags of eligibility come last, and are 0 wherever usual care has a say.
    without_flags = [name for name in names if name not in encoding.roles.flags]
    coef = encoding.scaling(names).in_own_units(model.coef)[: len(encoding.terms_of(without_flags))]
    usual_care = UsualCare(encoding.features_of(without_flags), LinearFunction(coef), bound)
    return replace(cohort, records=records, usual_care=usual_care, warnings=cohort.warnings + fitted.warnings)


def _mark(records: pa.Table, encoding: Encoding, columns: Array, coef: Array, bound: float) -> tuple[pa.Table]:
    log_odds = encoding.design(records).select(columns).scores(coef)
    truths = {USUAL_TESTS[CONTROL]: log_odds > bound, USUAL_TESTS[TREATED]: log_odds < -bound}
    return (with_column(records, "reason", with_overrides(array(records, "reason"), truths)),)
