"""Finds the columns with many or rare labels, and summarizes how the patients of each label were treated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import logit

from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED
from earl_spark.core.blocks import Columns, Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.labels import TreatmentSums
from earl_spark.data.counts import MIN_REPORTABLE_COUNT, counted
from earl_spark.data.encoding import Encoding
from earl_spark.data.label_book import LabelBook, LabelColumn
from earl_spark.engines.base import itself
from earl_spark.errors import InputError, Problem, listing, sole
from earl_spark.steps.census import MIN_TRAINING_ROWS_IN_ARM
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import cross_fit
from earl_spark.steps.learners import nuisance_columns
from earl_spark.steps.regressions import Inputs, Regression, Splitting, treatment_response

# Up to this many labels, an indicator for each is adjustment enough, unless some are pooled.
_FEW_LABELS = 10
# The model that tells a label's case mix needs no more rows than this.
_PILOT_ROWS = 20_000
_PILOT = "The model of the labels' case mix"
_LEAST_COMPARABLE_SHARE = 0.05


@dataclass(frozen=True)
class _LabelledRows(Columns):
    """`labels` is (n, columns), and the others are (n,)."""

    labels: Array
    arm: Array
    fold: Array
    subpopulation: Array
    sample_weight: Array


@dataclass(frozen=True)
class _Comparable(Sums):
    """The weight of all rows and of the comparable ones, by subpopulation, and the comparable `rows` (folds, K)."""

    mass: Array
    comparable_mass: Array
    rows: Array

    @property
    def share(self) -> float:
        return float(self.comparable_mass.sum() / self.mass.sum())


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
    splitting = Splitting.of(settings.splitting, settings)
    inputs, pilot = _fit_pilot(cohort, settings)
    read = partial(_read_block, encoding=cohort.encoding, splitting=splitting, inputs=inputs, pilot=pilot)
    rows, block_sums = cohort.records.keep(read, parts=2)
    sums: dict[str, TreatmentSums] = block_sums.sum(itself)
    summarized = [
        replace(column, summaries=sums[column.name].summaries(), mixed=sums[column.name].has_both_arms)
        for column in book.columns
    ]
    book = LabelBook(tuple(summarized))

    shape = len(cohort.encoding.populations), settings.folds, cohort.encoding.arm_count
    comparable = rows.sum(partial(_count_comparable, book=book, shape=shape))
    one_sided = [column.name for column in book.columns if not sums[column.name].has_both_arms.all()]
    _require_comparable(comparable, splitting, one_sided)
    shares = comparable.comparable_mass / np.maximum(comparable.mass, 1e-300)
    cohort = _with_book(cohort, replace(book, comparable_shares=shares, comparable_share=comparable.share))
    lone_rows = int(cohort.census.rows.sum() - comparable.rows.sum())
    if not lone_rows:
        return cohort
    message = (
        f"{counted(lone_rows).capitalize()} rows have a label of {listing(one_sided)} in which everyone got the same "
        "treatment. They cannot show its effect, which is taken from patients like them under other labels."
    )
    return replace(cohort, warnings=[*cohort.warnings, Problem("one_treatment_labels", sole(one_sided), message)])


def _with_book(cohort: Cohort, book: LabelBook) -> Cohort:
    return replace(cohort, encoding=replace(cohort.encoding, labels=book))


def _fit_pilot(cohort: Cohort, settings: Settings) -> tuple[Inputs, Model]:
    """A rough propensity from the other covariates. Its mean in a label is all that matters of the label's case mix."""
    encoding = cohort.encoding
    others = [name for name in nuisance_columns(settings) if name not in encoding.labels.names]
    inputs = Inputs(encoding.design_columns(others))
    learner = Flexible(smooth=True, outputs=1, sign=1.0, seed=settings.seed)
    regression = Regression(_PILOT, learner, treatment_response, inputs)
    fitted = cross_fit(cohort, Splitting.of("none", settings), [regression], settings, rough_from=_PILOT_ROWS)
    (pilot,) = fitted[_PILOT].models
    return inputs, pilot


def _read_block(
    records: pa.Table, encoding: Encoding, splitting: Splitting, inputs: Inputs, pilot: Model
) -> tuple[_LabelledRows, dict[str, TreatmentSums]]:
    patients = encoding.encode(records)
    tendency = logit(np.clip(pilot.predict(inputs.design(patients))[:, 0], 1e-4, 1 - 1e-4))
    sums = {
        column.name: TreatmentSums.of(label, len(column), patients.arm == TREATED, patients.sample_weight, tendency)
        for column, label in zip(encoding.labels.columns, patients.labels.T, strict=True)
    }
    fold = splitting.fold(patients.cluster).astype(np.int8)
    return _LabelledRows(patients.labels, patients.arm, fold, patients.subpopulation, patients.sample_weight), sums


def _count_comparable(rows: _LabelledRows, book: LabelBook, shape: tuple[int, int, int]) -> _Comparable:
    populations, folds, arms = shape
    comparable_weight = rows.sample_weight * book.comparable(rows.labels)
    return _Comparable(
        mass=np.bincount(rows.subpopulation, rows.sample_weight, populations),
        comparable_mass=np.bincount(rows.subpopulation, comparable_weight, populations),
        rows=count_by((rows.fold, rows.arm), (folds, arms), comparable_weight > 0),
    )


def _require_comparable(comparable: _Comparable, splitting: Splitting, one_sided: list[str]) -> None:
    fewest_training_rows = (splitting.trains @ comparable.rows).min()
    if comparable.share < _LEAST_COMPARABLE_SHARE or fewest_training_rows < MIN_TRAINING_ROWS_IN_ARM:
        raise InputError(
            f"There is no overlap: within nearly every label of {listing(one_sided)}, everyone got the same treatment, "
            "so the arms cannot be compared. Group the labels, or leave the column out and name it as the cluster.",
            code="no_overlap",
            column=sole(one_sided),
        )
