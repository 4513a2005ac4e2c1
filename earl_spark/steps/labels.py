"""Finds the columns with many or rare labels, and summarizes how the patients of each label were treated."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import logit

from earl_spark.config.settings import Settings
from earl_spark.core.arms import indicators, singled_out
from earl_spark.core.nuisance.base import Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.labels import TreatmentSums
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.encoding import Encoding
from earl_spark.data.label_book import LabelBook, LabelColumn
from earl_spark.engines.base import itself
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.comparable import LabelledRows, find_reach
from earl_spark.steps.crossfit import fit_roughly
from earl_spark.steps.learners import covariate_inputs, nuisance_columns
from earl_spark.steps.regressions import Inputs, Received, Regression

# Up to this many labels, an indicator for each is adjustment enough, unless some are pooled.
_FEW_LABELS = 10
_PILOT = "The model of the labels' case mix"


def list_labels(cohort: Cohort, settings: Settings) -> Cohort:
    """Gives the encoding a book of the columns that an indicator for each label does not adjust for."""
    columns = []
    for name in nuisance_columns(settings):
        if name in cohort.encoding.roles.categories and name not in settings.trusted:
            tally = cohort.profile.labels[name]
            rare_labels = sum(rows < MIN_REPORTABLE_COUNT for rows in tally.counts.values())
            if len(tally.counts) > _FEW_LABELS or rare_labels > 1:
                columns.append(LabelColumn.of(name, tally))
    return _with_book(cohort, LabelBook(tuple(sorted(columns, key=len))))


def summarize_labels(cohort: Cohort, settings: Settings) -> Cohort:
    """A summary includes the row's own treatment. That is sound only if the propensity is conditioned on it too."""
    book = cohort.encoding.labels
    if not book.columns or not settings.propensity.is_flexible:
        return cohort
    inputs, pilot = _fit_pilot(cohort, settings)
    read = partial(_read_block, encoding=cohort.encoding, inputs=inputs, pilot=pilot)
    rows, block_sums = cohort.records.keep(read, parts=2)
    sums: dict[str, TreatmentSums] = block_sums.sum(itself)
    summarized = [
        replace(column, summaries=sums[column.name].summaries(), given=sums[column.name].given)
        for column in book.columns
    ]
    return find_reach(_with_book(cohort, LabelBook(tuple(summarized))), rows, inputs, settings)


def _with_book(cohort: Cohort, book: LabelBook) -> Cohort:
    return replace(cohort, encoding=replace(cohort.encoding, labels=book))


def _fit_pilot(cohort: Cohort, settings: Settings) -> tuple[Inputs, list[Model]]:
    """A rough propensity from the other covariates. Its mean in a label is all that matters of the label's case mix."""
    encoding = cohort.encoding
    of_labels = encoding.design_columns(encoding.labels.names)[1:]
    inputs = Inputs(np.setdiff1d(covariate_inputs(cohort, settings).columns, of_labels))
    learner = Flexible(smooth=True, outputs=1, sign=1.0, seed=settings.seed)
    regressions = [
        Regression(_PILOT, learner, Received(arm), inputs, copy=arm) for arm in singled_out(encoding.arm_count)
    ]
    return inputs, fit_roughly(cohort, regressions, settings)


def _read_block(
    records: pa.Table, encoding: Encoding, inputs: Inputs, pilot: list[Model]
) -> tuple[LabelledRows, dict[str, TreatmentSums]]:
    patients = encoding.encode(records)
    x = inputs.design(patients)
    tendency = logit(np.clip(np.hstack([model.predict(x) for model in pilot]), 1e-4, 1 - 1e-4))
    received = indicators(patients.arm, encoding.arm_count)
    sums = {
        column.name: TreatmentSums.of(label, len(column), received, patients.sample_weight, tendency)
        for column, label in zip(encoding.labels.columns, patients.labels.T, strict=True)
    }
    return LabelledRows.of(patients), sums
