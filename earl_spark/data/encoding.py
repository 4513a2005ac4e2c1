"""Turns records into the arrays that the core works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from scipy import sparse as sp

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design
from earl_spark.data.checks import event_level, treated_level
from earl_spark.data.columns import MIN_CELL, Level, counted, folded
from earl_spark.data.eligibility import FORCED
from earl_spark.data.features import Category, Feature, Number, level_order, term_names
from earl_spark.data.profile import Profile, numeric_outcome
from earl_spark.data.records import array, combinations, labels, numbers
from earl_spark.data.roles import Roles
from earl_spark.errors import InputError, listing

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings

MAX_TERMS = 20_000
# In a design wider than this, terms that are nonzero in under a tenth of the rows are stored sparsely.
_DENSE_WIDTH = 64


@dataclass(frozen=True)
class Patients(Columns):
    """`group` is the row's subpopulation, from 1, or 0 if there are none. An unseen `outcome` is NaN."""

    x: Design
    treated: Array
    outcome: Array
    weight: Array
    cluster: Array
    key: Array
    group: Array
    forced: Array
    cost: Array


@dataclass(frozen=True)
class Encoding:
    """Term j is column `slot[j]` of the design, as (value − center[j]) / unit[j]. Term 0 is the intercept."""

    features: tuple[Feature, ...]
    center: Array
    unit: Array
    slot: Array
    dense_width: int
    stored_width: float
    roles: Roles
    treated: Level
    event: Level
    sample_weight: str | None
    mean_weight: float
    cost: float | str
    groups: dict[tuple[Level, ...], int]

    @cached_property
    def spans(self) -> dict[str, range]:
        """The terms of each column."""
        stops = np.cumsum([1, *(len(feature.terms) for feature in self.features)]).tolist()
        return {feature.name: range(*stops[place : place + 2]) for place, feature in enumerate(self.features)}

    def features_of(self, names: Sequence[str]) -> tuple[Feature, ...]:
        named = {feature.name: feature for feature in self.features}
        return tuple(named[name] for name in dict.fromkeys(names))

    def terms_of(self, names: Sequence[str]) -> Array:
        return np.array([0, *(term for name in dict.fromkeys(names) for term in self.spans[name])])

    def slots_of(self, names: Sequence[str]) -> Array:
        return np.sort(self.slot[self.terms_of(names)])

    def by_slot(self, values: Sequence[object] | Array) -> Array:
        return np.asarray(values)[np.argsort(self.slot)]

    def in_own_units(self, coef: Array, names: Sequence[str]) -> Array:
        """Coefficients on the design columns `slots_of(names)`, as coefficients on the terms of `names`."""
        terms = self.terms_of(names)
        own = coef[np.searchsorted(self.slots_of(names), self.slot[terms])] / self.unit[terms]
        own[0] -= own @ self.center[terms]
        return own

    def treatments(self, records: pa.Table) -> Array:
        return _has_label(records, self.roles.treatment, self.treated)

    def weights(self, records: pa.Table) -> Array:
        return numbers(records, self.sample_weight) / self.mean_weight if self.sample_weight else np.ones(len(records))

    def outcomes(self, records: pa.Table) -> Array:
        if "completed" in records.column_names:
            return array(records, "completed")
        if self.event is None:
            return numeric_outcome(records, self.roles)
        missing = _has_label(records, self.roles.outcome, None)
        return np.where(missing, np.nan, _has_label(records, self.roles.outcome, self.event))

    def encode(self, records: pa.Table) -> Patients:
        roles, size = self.roles, len(records)
        group = np.zeros(size, np.int32)
        if roles.by:
            place, found = combinations([labels(records, name) for name in roles.by])
            known = {tuple(map(folded, key)): number for key, number in self.groups.items()}
            group = np.array([known[tuple(map(folded, key))] for key in found], np.int32)[place]
        return Patients(
            x=self.design(records),
            treated=self.treatments(records),
            outcome=self.outcomes(records),
            weight=self.weights(records),
            cluster=array(records, "cluster"),
            key=array(records, "key"),
            group=group,
            forced=FORCED[array(records, "reason")],
            cost=numbers(records, self.cost) if isinstance(self.cost, str) else np.full(size, self.cost),
        )

    def design(self, records: pa.Table) -> Design:
        size, split = len(records), self.dense_width
        dense, entries = np.empty((split, size)), [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        dense[0] = 1

        def put(term: int, values: Array) -> None:
            slot = self.slot[term]
            if slot < split:
                np.subtract(values, self.center[term], out=dense[slot])
                dense[slot] /= self.unit[term]
            else:
                rows = np.flatnonzero(values)
                entries.append((values[rows] / self.unit[term], rows, np.full(len(rows), slot - split)))

        for feature in self.features:
            span = self.spans[feature.name]
            if isinstance(feature, Number):
                values = array(records, f"number:{feature.name}")
                if feature.indicator:
                    put(span[1], np.isnan(values))
                    values = np.where(np.isnan(values), feature.fill, values)
                put(span[0], values)
                continue
            codes, levels = labels(records, feature.name)
            places = feature.places(levels)
            term = span.start - 1 + np.where(places < 0, feature.unknown_place, places)[codes]
            for own in np.array(span, int)[self.slot[span] < split]:
                put(own, term == own)
            rows = np.flatnonzero((term >= span.start) & (self.slot[term] >= split))
            entries.append((1 / self.unit[term[rows]], rows, self.slot[term[rows]] - split))
        if split == len(self.slot):
            return Design(dense.T)
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return Design(dense.T, sp.csr_matrix((data, (rows, columns)), (size, len(self.slot) - split)))


def _has_label(records: pa.Table, name: str, level: Level) -> Array:
    codes, levels = labels(records, name)
    return np.array([folded(own) == folded(level) for own in levels])[codes]


def choose_encoding(profile: Profile, roles: Roles, settings: Settings) -> Encoding:
    features: list[Feature] = []
    moments = [(0.0, 1.0, 1.0)]
    for name in dict.fromkeys([*roles.covariates, *roles.by]):
        if name in roles.categories:
            category, counts = Category.of(name, profile.labels[name]), profile.labels[name].counts
            sizes = [counts[level] for level in category.levels]
            sizes = sizes[1:] + [profile.rows - sum(sizes)] * category.other
            features.append(category)
        else:
            spread, number = profile.numbers[name], Number.of(name, profile.numbers[name])
            variance = 0.0 if spread.constant else spread.squares / profile.rows
            moments.append((number.fill, variance, (spread.nonzero + spread.missing) / profile.rows))
            sizes = [spread.missing] * number.indicator
            features.append(number)
        moments += [(share, share * (1 - share), share) for share in np.array(sizes) / profile.rows]
    if len(moments) > MAX_TERMS:
        widest = listing((feature.name for feature in sorted(features, key=lambda f: -len(f.terms))), 3)
        raise InputError(
            f"The covariates make {len(moments):,} terms, and the limit is {MAX_TERMS:,}. "
            f"Group the labels of the widest, or leave some out: {widest}."
        )
    mean, variance, density = np.array(moments).T
    sparse = (density < 0.1) & (len(moments) > _DENSE_WIDTH)
    named = sorted(profile.groups.counts, key=lambda key: [level_order(level) for level in key])
    return Encoding(
        features=tuple(features),
        center=np.where(sparse, 0, mean),
        unit=np.where(variance > 0, np.sqrt(variance), 1.0),
        slot=np.argsort(np.argsort(sparse, kind="stable")),
        dense_width=int((~sparse).sum()),
        stored_width=float((~sparse).sum() + 1.5 * density[sparse].sum()),
        roles=roles,
        treated=treated_level(profile, roles, settings),
        event=event_level(profile, roles, settings),
        sample_weight=settings.sample_weight,
        mean_weight=profile.numbers[settings.sample_weight].mean if settings.sample_weight else 1.0,
        cost=settings.treatment_cost,
        groups={key: number for number, key in enumerate(named, 1)},
    )


def slot_names(encoding: Encoding) -> list[str]:
    return encoding.by_slot(term_names(encoding.features)).tolist()


def encoding_notes(profile: Profile, encoding: Encoding) -> list[str]:
    """Says what was dropped, filled in or pooled."""
    named = set(encoding.roles.covariates) - set(encoding.roles.flags)
    covariates = [feature for feature in encoding.features if feature.name in named]
    spreads = {feature.name: profile.numbers[feature.name] for feature in covariates if isinstance(feature, Number)}
    sizes = {f.name: (len(f.levels), len(profile.labels[f.name].counts)) for f in covariates if isinstance(f, Category)}
    found = {
        "Missing values were set to the column's mean, with an indicator, in": [
            name for name, spread in spreads.items() if spread.missing and spread.count
        ],
        f"Labels with under {MIN_CELL} rows were pooled in": [
            name for name, (kept, seen) in sizes.items() if kept < seen
        ],
        "These covariates are empty or never vary, and have no effect:": [
            *(name for name, spread in spreads.items() if spread.constant and not (spread.missing and spread.count)),
            *(name for name, (kept, seen) in sizes.items() if seen == 1 or not kept),
        ],
    }
    notes = [f"{what} {listing(names)}." for what, names in found.items() if names]
    if profile.dropped:
        everyone = f" of {profile.rows + profile.dropped:,}" * (profile.dropped >= MIN_CELL)
        notes.insert(0, f"missing: drop left out {counted(profile.dropped)}{everyone} rows, which lack a covariate.")
    return notes
