"""Counts the rows under a label with one treatment, and finds which of the others are to speak for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE
from earl_spark.core.blocks import Columns, Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Constant, Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.data.counts import counted
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.engines.base import Blocks
from earl_spark.errors import InputError, Problem, listing, sole
from earl_spark.steps.census import MIN_TRAINING_ROWS_IN_ARM
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.crossfit import fit_roughly
from earl_spark.steps.reach import Reach
from earl_spark.steps.regressions import Inputs, Regression, Splitting

_LEAST_COMPARABLE_SHARE = 0.05
# Above this share the others are too few to be worth a model and a pass.
_NEARLY_ALL = 0.98
# With fewer rows that have a choice, a sample might hold too few to learn from.
_FEWEST_FREE_ROWS, _LEAST_FREE_SHARE = 100, 0.02
_MODEL = "The model of who is comparable"


@dataclass(frozen=True)
class LabelledRows(Columns):
    """The little that is needed of the patients to count them. `labels` is (n, columns), and the others are (n,)."""

    labels: Array
    arm: Array
    cluster: Array
    forced: Array
    subpopulation: Array
    sample_weight: Array

    @staticmethod
    def of(patients: Patients) -> LabelledRows:
        return LabelledRows(
            labels=patients.labels,
            arm=patients.arm,
            cluster=patients.cluster,
            forced=patients.forced,
            subpopulation=patients.subpopulation,
            sample_weight=patients.sample_weight,
        )


@dataclass(frozen=True)
class _Comparable(Sums):
    """Among the rows with a choice: the weight of all and of the comparable ones, by subpopulation.

    `free_rows` counts them all, and `others` those that are not comparable. `rows` (folds, K) counts the comparable
    rows that the nuisances learn from.
    """

    mass: Array
    comparable_mass: Array
    free_rows: int
    others: int
    rows: Array

    @property
    def share(self) -> float:
        return float(self.comparable_mass.sum() / self.mass.sum()) if self.mass.any() else 1.0


def find_reach(cohort: Cohort, rows: Blocks[LabelledRows], inputs: Inputs, settings: Settings) -> Cohort:
    """For a cohort whose labels have been summarized. The `inputs` are the other covariates."""
    encoding = cohort.encoding
    splitting = Splitting.of(settings.splitting, settings)
    comparable = rows.sum(partial(_count_comparable, encoding=encoding, splitting=splitting))
    one_sided = [column.name for column in encoding.labels.columns if not np.all(column.mixed)]
    _require_comparable(comparable, splitting, one_sided)

    unscaled = np.ones(len(encoding.populations))
    few_have_a_choice = comparable.free_rows < max(_FEWEST_FREE_ROWS, _LEAST_FREE_SHARE * cohort.profile.rows)
    if comparable.share > _NEARLY_ALL or few_have_a_choice:
        intercept_only = Inputs(np.zeros(1, int))
        reach = Reach(encoding.labels, comparable.share, intercept_only, Constant((1.0,)), unscaled)
        spoken_for = comparable.comparable_mass
    else:
        reach = Reach(encoding.labels, comparable.share, inputs, _fit_model(cohort, inputs, settings), unscaled)
        spoken_for = cohort.records.sum(partial(_mass_spoken_for, encoding=encoding, reach=reach))
    scales = np.divide(comparable.mass, spoken_for, out=np.ones_like(unscaled), where=spoken_for > 0)
    cohort = replace(cohort, reach=replace(reach, scales=scales))
    if not comparable.others:
        return cohort
    message = (
        f"{counted(comparable.others).capitalize()} rows have a label of {listing(one_sided)} in which everyone got "
        "the same treatment. They cannot show its effect, which is taken from patients like them under other labels."
    )
    return replace(cohort, warnings=[*cohort.warnings, Problem("one_treatment_labels", sole(one_sided), message)])


def _count_comparable(rows: LabelledRows, encoding: Encoding, splitting: Splitting) -> _Comparable:
    populations = len(encoding.populations)
    is_comparable = encoding.labels.comparable(rows.labels)
    free_weight = rows.sample_weight * (rows.forced == FREE)
    fold_and_arm = splitting.fold(rows.cluster), rows.arm
    return _Comparable(
        mass=np.bincount(rows.subpopulation, free_weight, populations),
        comparable_mass=np.bincount(rows.subpopulation, free_weight * is_comparable, populations),
        free_rows=int(np.count_nonzero(free_weight)),
        others=int(np.count_nonzero(free_weight[~is_comparable])),
        rows=count_by(fold_and_arm, (splitting.folds, encoding.arm_count), is_comparable & (rows.sample_weight > 0)),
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


def _fit_model(cohort: Cohort, inputs: Inputs, settings: Settings) -> Model:
    """It uses no outcome, so it needs no folds."""
    book = cohort.encoding.labels

    def is_comparable(_: pa.Table, patients: Patients) -> Array:
        return book.comparable(patients.labels).astype(float)

    def has_a_choice(_: pa.Table, patients: Patients) -> Array:
        return patients.forced == FREE

    learner = Flexible(smooth=True, outputs=1, sign=1.0, seed=settings.seed)
    regression = Regression(_MODEL, learner, is_comparable, inputs, emphases=(has_a_choice,))
    return fit_roughly(cohort, regression, settings)


def _mass_spoken_for(records: pa.Table, encoding: Encoding, reach: Reach) -> Array:
    patients = encoding.encode(records)
    free_weight = patients.sample_weight * (patients.forced == FREE)
    return np.bincount(patients.subpopulation, free_weight * reach.of(patients), len(encoding.populations))
