"""Counts the rows under a label with one treatment, and finds which of the others are to speak for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE, singled_out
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
    """Among the rows with a choice, by subpopulation: the weight of all, and that in which each arm can be compared.

    `free_rows` counts them all, and `others` those in which some arm cannot. `rows` (folds, K) counts the comparable
    rows that the nuisances learn from.
    """

    mass: Array
    comparable_mass: Array
    free_rows: int
    others: int
    rows: Array

    @property
    def shares(self) -> Array:
        compared = self.comparable_mass.sum(axis=0)
        return compared / self.mass.sum() if self.mass.any() else np.ones_like(compared)


def find_reach(cohort: Cohort, rows: Blocks[LabelledRows], inputs: Inputs, settings: Settings) -> Cohort:
    """For a cohort whose labels have been summarized. The `inputs` are the other covariates."""
    encoding = cohort.encoding
    splitting = Splitting.of(settings.splitting, settings)
    comparable = rows.sum(partial(_count_comparable, encoding=encoding, splitting=splitting))
    one_sided = [column.name for column in encoding.labels.columns if not np.all(column.given)]
    flaw = "everyone got the same treatment" if encoding.arm_count == 2 else "nobody got one of the treatments"
    _require_comparable(comparable, splitting, one_sided, flaw)

    reach = Reach(
        book=encoding.labels,
        arms=encoding.arm_count,
        shares=comparable.shares,
        inputs=Inputs(np.zeros(1, int)),
        models=[Constant((1.0,)) for _ in comparable.shares],
        scales=np.ones_like(comparable.comparable_mass),
    )
    spoken_for = comparable.comparable_mass
    many_have_a_choice = comparable.free_rows >= max(_FEWEST_FREE_ROWS, _LEAST_FREE_SHARE * cohort.profile.rows)
    if comparable.shares.min() <= _NEARLY_ALL and many_have_a_choice:
        reach = replace(reach, inputs=inputs, models=_fit_models(cohort, inputs, settings))
        spoken_for = cohort.records.sum(partial(_mass_spoken_for, encoding=encoding, reach=reach))
    scales = np.divide(comparable.mass[:, None], spoken_for, out=np.ones_like(spoken_for), where=spoken_for > 0)
    cohort = replace(cohort, reach=replace(reach, scales=scales))
    if not comparable.others:
        return cohort
    message = (
        f"{counted(comparable.others).capitalize()} rows have a label of {listing(one_sided)} in which {flaw}. "
        "They cannot show its effect, which is taken from patients like them under other labels."
    )
    return replace(cohort, warnings=[*cohort.warnings, Problem("one_treatment_labels", sole(one_sided), message)])


def _count_comparable(rows: LabelledRows, encoding: Encoding, splitting: Splitting) -> _Comparable:
    arms = encoding.arm_count
    compared = encoding.labels.compared(rows.labels, arms)
    free_weight = rows.sample_weight * (rows.forced == FREE)
    fold_and_arm = splitting.fold(rows.cluster), rows.arm
    return _Comparable(
        mass=np.bincount(rows.subpopulation, free_weight, len(encoding.populations)),
        comparable_mass=_by_population(compared[:, singled_out(arms)], free_weight, rows.subpopulation, encoding),
        free_rows=int(np.count_nonzero(free_weight)),
        others=int(np.count_nonzero(free_weight[~compared.all(axis=1)])),
        rows=count_by(fold_and_arm, (splitting.folds, arms), compared.any(axis=1) & (rows.sample_weight > 0)),
    )


def _by_population(amounts: Array, weight: Array, subpopulation: Array, encoding: Encoding) -> Array:
    """(populations, S), from (n, S)."""
    return np.column_stack([np.bincount(subpopulation, weight * each, len(encoding.populations)) for each in amounts.T])


def _require_comparable(comparable: _Comparable, splitting: Splitting, one_sided: list[str], flaw: str) -> None:
    fewest_training_rows = (splitting.trains @ comparable.rows).min()
    if comparable.shares.min() < _LEAST_COMPARABLE_SHARE or fewest_training_rows < MIN_TRAINING_ROWS_IN_ARM:
        raise InputError(
            f"There is no overlap: within nearly every label of {listing(one_sided)}, {flaw}, "
            "so the arms cannot be compared. Group the labels, or leave the column out and name it as the cluster.",
            code="no_overlap",
            column=sole(one_sided),
        )


def _fit_models(cohort: Cohort, inputs: Inputs, settings: Settings) -> list[Model]:
    """They use no outcome, so they need no folds."""
    book, arms = cohort.encoding.labels, cohort.encoding.arm_count

    def is_compared(_: pa.Table, patients: Patients, arm: int) -> Array:
        return book.compared(patients.labels, arms)[:, arm].astype(float)

    def has_a_choice(_: pa.Table, patients: Patients) -> Array:
        return patients.forced == FREE

    learner = Flexible(smooth=True, outputs=1, sign=1.0, seed=settings.seed)
    regressions = [
        Regression(_MODEL, learner, partial(is_compared, arm=arm), inputs, emphases=(has_a_choice,), copy=arm)
        for arm in singled_out(arms)
    ]
    return fit_roughly(cohort, regressions, settings)


def _mass_spoken_for(records: pa.Table, encoding: Encoding, reach: Reach) -> Array:
    patients = encoding.encode(records)
    free_weight = patients.sample_weight * (patients.forced == FREE)
    return _by_population(reach.of(patients), free_weight, patients.subpopulation, encoding)
