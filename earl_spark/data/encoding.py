"""Turns records into the arrays that the core works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse as sp

from earl_spark.core.arms import ARM_NAMES, forced_by
from earl_spark.core.blocks import Columns, renumbered
from earl_spark.core.design import Array, Design, Scaling
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.code_categories import CodeCategories, categories_name
from earl_spark.data.code_lists import count_name
from earl_spark.data.columns import Level
from earl_spark.data.eligibility import forced_arms, with_barred_arms
from earl_spark.data.features import UNKNOWN_LEVEL, Category, Codes, Feature, Number, term_spans
from earl_spark.data.label_book import LabelBook
from earl_spark.data.labels import LabelValue, all_caseless, caseless, typed
from earl_spark.data.positivity import OneSidedGroups
from earl_spark.data.profile import numeric_outcome
from earl_spark.data.records import allowed_in, array, code_lists, label_combinations, labels, numbers
from earl_spark.data.roles import Roles, distinct

POOLED = 0
"""The number of the whole population. Subpopulations are numbered from 1."""


@dataclass(frozen=True)
class Patients(Columns):
    """A block of encoded rows. `x` is (n, p), `labels` is as `LabelBook.indices` gives it, and the others are (n,).

    A missing or censored `outcome` is NaN. `cluster` and `key` are the hashes that `records.py` describes. Without
    `by`, every `subpopulation` is POOLED. `forced` is the arm that eligibility leaves a row, or `arms.FREE`.
    `costs` is (n, K), or None if no arm has any. So is `allowed`, unless one of several arms can be ruled out.
    A Reason goes with `forced`. `barred` (n, K) marks the arms that a row's one-sided groups lack, if there are any.
    """

    x: Design
    labels: Array
    arm: Array
    outcome: Array
    sample_weight: Array
    cluster: Array
    key: Array
    subpopulation: Array
    reason: Array
    barred: Array | None
    forced: Array
    allowed: Array | None
    costs: Array | None


@dataclass(frozen=True)
class Encoding:
    """How the cohort's columns become a design, arms, outcomes and subpopulations.

    Term j of the `features` is column `design_column[j]` of the design, as (value − center[j]) / scale[j]. Term 0 is
    the intercept. The first `dense_width` design columns are dense. `stored_width` is the mean memory of a row, in
    doubles, which is far below the width where most columns are sparse.

    `arm_levels` are the treatment's labels by arm, and `event_level` the outcome's label that is 1. `listed_arms` are
    the arms in the user's order, with the reference first. `costs` are by arm, each a number or a column.
    """

    features: tuple[Feature, ...]
    center: Array
    scale: Array
    design_column: Array
    dense_width: int
    stored_width: float
    roles: Roles
    arm_levels: tuple[str, ...]
    listed_arms: tuple[int, ...]
    event_level: Level
    sample_weight: str | None
    mean_sample_weight: float
    costs: dict[int, float | str]
    subpopulations: dict[tuple[Level, ...], int]
    labels: LabelBook = field(default_factory=LabelBook)
    one_sided: OneSidedGroups | None = None

    @property
    def width(self) -> int:
        return len(self.design_column)

    @property
    def arm_count(self) -> int:
        return len(self.arm_levels)

    @property
    def arm_labels(self) -> list[LabelValue]:
        """By arm, as the treatment's column holds them."""
        return [typed(level, self.roles.kinds[self.roles.treatment]) for level in self.arm_levels]

    @property
    def arm_names(self) -> tuple[str, ...]:
        """What messages call them."""
        return ARM_NAMES if self.arm_count == 2 else tuple(map(repr, self.arm_levels))

    @property
    def populations(self) -> dict[tuple[Level, ...], int]:
        """The whole population, under (), and then the subpopulations."""
        return {(): POOLED, **self.subpopulations}

    @cached_property
    def spans(self) -> dict[str, range]:
        """The terms of each column."""
        return {feature.name: span for feature, span in term_spans(self.features)}

    @property
    def long_lists(self) -> list[Codes]:
        return [
            feature
            for feature in self.features
            if isinstance(feature, Codes) and feature.is_long and not isinstance(feature, CodeCategories)
        ]

    def long_lists_in(self, columns: Sequence[str]) -> list[Codes]:
        return [codes for codes in self.long_lists if codes.name in columns]

    def derived_from(self, names: Sequence[str]) -> list[str]:
        """The features that long lists among these columns add: their lengths, and their codes' categories."""
        derived = [derive(name) for name in names for derive in (count_name, categories_name)]
        return [name for name in derived if name in self.spans]

    def with_codes(self, kept: Mapping[str, Array]) -> Encoding:
        """The lists that are named keep only the codes at these indices. The design's columns keep their order."""
        features: list[Feature] = []
        terms = [0]
        for feature in self.features:
            span = self.spans[feature.name]
            if isinstance(feature, Codes) and feature.name in kept:
                features.append(feature.among(kept[feature.name].tolist()))
                terms += (span.start + kept[feature.name]).tolist()
            else:
                features.append(feature)
                terms += span
        columns = self.design_column[terms]
        return replace(
            self,
            features=tuple(features),
            center=self.center[terms],
            scale=self.scale[terms],
            design_column=renumbered(columns),
            dense_width=int(np.count_nonzero(columns < self.dense_width)),
        )

    def features_of(self, names: Sequence[str]) -> tuple[Feature, ...]:
        by_name = {feature.name: feature for feature in self.features}
        return tuple(by_name[name] for name in distinct(*names))

    def terms_of(self, names: Sequence[str]) -> Array:
        """The intercept and the terms of these columns."""
        return np.array([0, *(term for name in distinct(*names) for term in self.spans[name])])

    def design_columns(self, names: Sequence[str]) -> Array:
        """The design columns of `terms_of(names)`, in increasing order, as `Design.select` takes them."""
        return np.sort(self.design_column[self.terms_of(names)])

    def scaling(self, names: Sequence[str]) -> Scaling:
        """How the design columns of these columns were made from their terms."""
        terms = self.terms_of(names)
        in_design_order = np.argsort(self.design_column[terms])
        return Scaling(term=in_design_order, center=self.center[terms], scale=self.scale[terms])

    def arms(self, records: pa.Table) -> Array:
        codes, levels = labels(records, self.roles.treatment)
        arm_of = {caseless(level): arm for arm, level in enumerate(self.arm_levels)}
        # A block's list of levels may hold some that none of its rows has.
        return np.array([arm_of.get(caseless(level), 0) for level in levels], np.int8)[codes]

    def sample_weights(self, records: pa.Table) -> Array:
        """Scaled to a mean of 1 in the whole cohort."""
        if self.sample_weight is None:
            return np.ones(len(records))
        return numbers(records, self.sample_weight) / self.mean_sample_weight

    def outcomes(self, records: pa.Table) -> Array:
        """With NaN where one is missing or censored, until `steps/censoring.py` has completed them."""
        if "completed" in records.column_names:
            return array(records, "completed")
        return self.seen_outcomes(records)

    def had_event(self, records: pa.Table) -> Array:
        """Marks the rows with an event by the horizon, or with an outcome of 1."""
        follow_up = self.roles.follow_up
        if follow_up is None:
            return self.seen_outcomes(records) == 1
        is_in_time = numbers(records, self.roles.outcome) <= follow_up.horizon
        return (numbers(records, follow_up.event.name) == Status.EVENT) & is_in_time

    def had_no_event(self, records: pa.Table) -> Array:
        """Marks the other rows, except those whose outcome is missing."""
        if self.roles.follow_up is None:
            return self.seen_outcomes(records) == 0
        return ~self.had_event(records)

    def seen_outcomes(self, records: pa.Table) -> Array:
        if self.event_level is None:
            return numeric_outcome(records, self.roles)
        codes, levels = labels(records, self.roles.outcome)
        by_level = [
            np.nan if level is None else float(caseless(level) == caseless(self.event_level)) for level in levels
        ]
        return np.array(by_level)[codes]

    def encode(self, records: pa.Table) -> Patients:
        reason, allowed, barred = array(records, "reason"), allowed_in(records, self.roles), None
        if self.one_sided is not None:
            barred = self.one_sided.barred(self._in_own_units(self.one_sided.features).design(records))
            reason, allowed = with_barred_arms(reason, allowed, barred)
        return Patients(
            x=self.design(records),
            labels=self.labels.indices(records),
            arm=self.arms(records),
            outcome=self.outcomes(records),
            sample_weight=self.sample_weights(records),
            cluster=array(records, "cluster"),
            key=array(records, "key"),
            subpopulation=self.subpopulation_numbers(records),
            reason=reason,
            barred=barred,
            forced=forced_arms(reason) if allowed is None else forced_by(allowed),
            allowed=allowed,
            costs=self._costs(records),
        )

    def _in_own_units(self, features: tuple[Feature, ...]) -> Encoding:
        """An encoding whose design is the terms of these features, as they are."""
        width = 1 + sum(len(feature.terms) for feature in features)
        center, scale, columns = np.zeros(width), np.ones(width), np.arange(width)
        return replace(self, features=features, center=center, scale=scale, design_column=columns, dense_width=width)

    def _costs(self, records: pa.Table) -> Array | None:
        if not self.costs:
            return None
        costs = np.zeros((len(records), self.arm_count), order="F")
        for arm, cost in self.costs.items():
            costs[:, arm] = numbers(records, cost) if isinstance(cost, str) else cost
        return costs

    def design(self, records: pa.Table) -> Design:
        builder = _DesignBuilder(self, len(records))
        for feature in self.features:
            if isinstance(feature, Number):
                builder.add_number(feature, array(records, f"number:{feature.name}"))
            elif isinstance(feature, CodeCategories):
                builder.add_codes(feature, feature.indicators(code_lists(records, feature.source)))
            elif isinstance(feature, Codes):
                builder.add_codes(feature, code_lists(records, feature.name).indicators(feature.hashes))
            elif self.spans[feature.name]:
                codes, levels = labels(records, feature.name)
                indices = feature.indices(levels)
                builder.add_category(feature, np.where(indices == UNKNOWN_LEVEL, feature.default_index, indices)[codes])
        return builder.design()

    def subpopulation_numbers(self, records: pa.Table) -> Array:
        if not self.roles.by:
            return np.full(len(records), POOLED, np.int32)
        indices, combinations = label_combinations([labels(records, name) for name in self.roles.by])
        number_of = {all_caseless(levels): number for levels, number in self.subpopulations.items()}
        return np.array([number_of[all_caseless(levels)] for levels in combinations], np.int32)[indices]


class _DesignBuilder:
    """Fills in the design of one block, a feature at a time. A sparse column is scaled, but not centered."""

    def __init__(self, encoding: Encoding, size: int) -> None:
        self.encoding = encoding
        # Transposed, so that each column is written in one stretch of memory.
        self.dense = np.empty((encoding.dense_width, size))
        self.dense[0] = 1
        self.values = [np.zeros(0)]
        self.rows = [np.zeros(0, int)]
        self.columns = [np.zeros(0, int)]

    def add_number(self, feature: Number, values: Array) -> None:
        span = self.encoding.spans[feature.name]
        if feature.indicator:
            missing = np.isnan(values)
            self._add_term(span[1], missing)
            values = np.where(missing, feature.fill, values)
        self._add_term(span[0], values)

    def add_category(self, feature: Category, level_indices: Array) -> None:
        """`level_indices` (n,) are into the feature's levels. Level 0 is the reference, which has no term."""
        encoding = self.encoding
        terms = np.array(encoding.spans[feature.name], int)
        is_dense = encoding.design_column[terms] < encoding.dense_width
        for position in np.flatnonzero(is_dense):
            self._add_term(terms[position], level_indices == position + 1)
        level_is_sparse = np.append(False, ~is_dense)
        rows = np.flatnonzero(level_is_sparse[level_indices])
        row_terms = terms[level_indices[rows] - 1]
        self._add_entries(1 / encoding.scale[row_terms], rows, encoding.design_column[row_terms])

    def add_codes(self, feature: Codes, indicators: sp.csr_matrix) -> None:
        encoding = self.encoding
        terms = np.array(encoding.spans[feature.name], int)
        columns = encoding.design_column[terms]
        is_dense = columns < encoding.dense_width
        common = indicators[:, is_dense].tocsc()
        for position, term in enumerate(terms[is_dense]):
            self._add_term(term, common[:, position].toarray()[:, 0])

        rare = indicators[:, ~is_dense].tocoo()
        self._add_entries((1 / encoding.scale[terms[~is_dense]])[rare.col], rare.row, columns[~is_dense][rare.col])

    def _add_term(self, term: int, values: Array) -> None:
        encoding = self.encoding
        column = encoding.design_column[term]
        if column < encoding.dense_width:
            np.subtract(values, encoding.center[term], out=self.dense[column])
            self.dense[column] /= encoding.scale[term]
        else:
            rows = np.flatnonzero(values)
            self._add_entries(values[rows] / encoding.scale[term], rows, np.full(len(rows), column))

    def _add_entries(self, values: Array, rows: Array, design_columns: Array) -> None:
        self.values.append(values)
        self.rows.append(rows)
        self.columns.append(design_columns - self.encoding.dense_width)

    def design(self) -> Design:
        dense = self.dense.T
        sparse_width = self.encoding.width - self.encoding.dense_width
        if not sparse_width:
            return Design(dense)
        where = np.concatenate(self.rows), np.concatenate(self.columns)
        return Design(dense, sp.csr_matrix((np.concatenate(self.values), where), (len(dense), sparse_width)))
