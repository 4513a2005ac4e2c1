"""What a nuisance model is fitted to: its folds, its inputs, and its response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from earl_spark.config.fields import SplittingKind
from earl_spark.config.settings import Settings
from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import assign_folds
from earl_spark.core.nuisance.base import Learner, NuisanceRows
from earl_spark.core.nuisance.guidelines.finder import Guidelines
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.label_book import LabelBook
from earl_spark.steps.census import training_folds

ModelT = TypeVar("ModelT")
ByRow = Callable[[pa.Table, Patients], Array]
"""Gives something of each row, from a block's records and from the same rows encoded."""

# A pass that goes beyond the sample makes at most about this many predictions, unless there are more rows.
_MOST_PREDICTIONS = 4_000_000
# About the size of a standardized flag.
_FLAG = 2.0


@dataclass(frozen=True)
class Splitting:
    """Deals rows into folds. `trains` (models, folds) marks each model's."""

    folds: int
    seed: int
    trains: Array

    @staticmethod
    def of(kind: SplittingKind, settings: Settings) -> Splitting:
        return Splitting(settings.folds, settings.seed, training_folds(kind, settings.folds))

    @staticmethod
    def held_out(settings: Settings) -> Splitting:
        """For a model that gives each row one prediction, which the paper's splitting would not."""
        return Splitting.of("none" if settings.splitting == "none" else "cross_fit", settings)

    @property
    def model_count(self) -> int:
        return len(self.trains)

    def fold(self, cluster: Array) -> Array:
        return assign_folds(cluster, self.folds, self.seed)

    def by_model(self, cluster: Array) -> list[tuple[int, Array]]:
        """Each model's index, and the rows that it predicts for: those of its fold, or all if it is the only one."""
        return list(rows_by_value(self.fold(cluster) % self.model_count))

    def thinned(self, rows: int) -> Array:
        """As `trains`, but in a large table each fold is left to only a few of its models, and at least to one."""
        models_of_a_fold = max(_MOST_PREDICTIONS // rows, 1)
        if self.trains.sum(axis=0).max() <= models_of_a_fold:
            return self.trains
        folds_ahead = (np.arange(self.folds) - np.arange(self.model_count)[:, None]) % self.folds
        return self.trains & (folds_ahead <= models_of_a_fold)


@dataclass(frozen=True)
class Inputs:
    """A model sees these design `columns`, and after the dense ones: the summaries of the `labels`, the `guidelines`,
    and whether each of the `barred_arms` is barred.

    The `other_codes` are the design columns of long lists that it leaves out. They are all sparse.
    """

    columns: Array
    labels: LabelBook | None = None
    other_codes: Array = field(default_factory=lambda: np.zeros(0, int))
    guidelines: Guidelines | None = None
    barred_arms: tuple[int, ...] = ()

    @property
    def _added_width(self) -> int:
        of_labels = 0 if self.labels is None else self.labels.summary_width * len(self.labels.summarized)
        return of_labels + (0 if self.guidelines is None else self.guidelines.width) + len(self.barred_arms)

    def with_all_codes(self) -> Inputs:
        return replace(self, columns=np.union1d(self.columns, self.other_codes), other_codes=np.zeros(0, int))

    def positions_among_all_codes(self, encoding: Encoding) -> Array:
        """The columns of the `design` of `with_all_codes` that make this one's."""
        dense_width = np.count_nonzero(self.columns < encoding.dense_width)
        of_sparse = np.searchsorted(self.with_all_codes().columns, self.columns[dense_width:])
        return np.append(np.arange(dense_width + self._added_width), self._added_width + of_sparse)

    def design(self, patients: Patients) -> Design:
        x = patients.x.select(self.columns)
        summaries = [] if self.labels is None else self.labels.summaries(patients.labels)
        # Transposed, as the dense part is, so that each column is copied in one stretch of memory.
        added = [np.ascontiguousarray(each.T) for each in summaries]
        if self.guidelines is not None:
            added.append(self.guidelines.added_columns(patients.x))
        if self.barred_arms and patients.barred is not None:
            added.append(_FLAG * patients.barred.T[list(self.barred_arms)])
        return Design(np.vstack([x.dense.T, *added]).T, x.sparse) if added else x

    def positions(self, name: str, encoding: Encoding) -> Array:
        """The columns of `design` that come from this covariate."""
        summarized = [] if self.labels is None else self.labels.summarized
        width = 0 if self.labels is None else self.labels.summary_width
        terms = encoding.terms_of([name, *encoding.derived_from([name])])[1:]
        positions = np.flatnonzero(np.isin(self.columns, encoding.design_column[terms]))
        dense_width = np.count_nonzero(self.columns < encoding.dense_width)
        positions[positions >= dense_width] += self._added_width
        if name not in summarized:
            return positions
        return np.append(positions, dense_width + width * summarized.index(name) + np.arange(width))


@dataclass(frozen=True)
class Received:
    """The response of a model of the treatment: 1 in this `arm`. Without one, the model is multinomial."""

    arm: int | None

    def __call__(self, records: pa.Table, patients: Patients) -> Array:
        return (patients.arm if self.arm is None else patients.arm == self.arm).astype(float)


def outcome_response(records: pa.Table, patients: Patients) -> Array:
    return patients.outcome


@dataclass(frozen=True)
class Regression(Generic[ModelT]):
    """A `learner`, and the `response` that it is to predict from its `inputs`. Messages call it by its `title`.

    Each of the `emphases` multiplies the rows' weights. A row with a weight of 0 is not learned from.
    Those that share a title are told apart by their `copy`.
    """

    title: str
    learner: Learner[ModelT]
    response: ByRow
    inputs: Inputs
    emphases: tuple[ByRow, ...] = ()
    copy: int = 0

    @property
    def name(self) -> str:
        return f"{self.title}#{self.copy}" if self.copy else self.title

    @property
    def is_of_treatment(self) -> bool:
        return isinstance(self.response, Received)

    @property
    def sole_arm(self) -> int | None:
        """The arm whose chance it predicts, if it is a model of just one."""
        return self.response.arm if isinstance(self.response, Received) else None

    def rows(self, records: pa.Table, patients: Patients) -> NuisanceRows:
        weight = patients.sample_weight
        for emphasis in self.emphases:
            weight = weight * emphasis(records, patients)
        return NuisanceRows(
            x=self.inputs.design(patients),
            arm=patients.arm,
            response=self.response(records, patients),
            sample_weight=weight,
            cluster=patients.cluster,
        )
