"""What one pass learns about the columns. Profiles of blocks add up to the profile of the table."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import outcome_at
from earl_spark.data.columns import Level, folded
from earl_spark.data.records import array, combinations, joined, labels, numbers
from earl_spark.data.roles import Roles

MAX_LEVELS = 20_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 5000, 2_000_000


@dataclass(frozen=True)
class Spread:
    """One numeric column. `squares` is the sum of squared deviations of the `count` finite values."""

    count: int
    missing: int
    infinite: int
    nonzero: int
    mean: float
    squares: float
    low: float
    high: float

    @staticmethod
    def of(values: Array) -> Spread:
        usable = np.isfinite(values)
        finite = values if usable.all() else values[usable]
        missing = 0 if finite is values else int(np.isnan(values).sum())
        counts = len(finite), missing, len(values) - len(finite) - missing, int(np.count_nonzero(finite))
        if not len(finite):
            return Spread(*counts, 0.0, 0.0, np.inf, -np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            deviations = finite - finite.mean()
            return Spread(*counts, finite.mean(), deviations @ deviations, finite.min(), finite.max())

    def __add__(self, other: Spread) -> Spread:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        return Spread(
            count,
            self.missing + other.missing,
            self.infinite + other.infinite,
            self.nonzero + other.nonzero,
            self.mean + share * gap,
            self.squares + other.squares + gap * gap * self.count * share,
            min(self.low, other.low),
            max(self.high, other.high),
        )

    @property
    def constant(self) -> bool:
        return not self.low < self.high


@dataclass(frozen=True)
class Tally:
    """Rows for each level. Past MAX_LEVELS it only remembers that there were too many."""

    counts: Counter[Any]
    overflow: bool = False

    @staticmethod
    def of(codes: Array, levels: list[Any]) -> Tally:
        counts = np.bincount(codes, minlength=len(levels)).tolist()
        return Tally(Counter()) + Tally(Counter(dict(zip(levels, counts, strict=True))))

    def __add__(self, other: Tally) -> Tally:
        counts = self.counts + other.counts
        overflow = self.overflow or other.overflow or len(counts) > MAX_LEVELS
        return Tally(Counter() if overflow else counts, overflow)


@dataclass(frozen=True)
class Sample:
    """The records with the lowest keys, which are the same however the table is cut into blocks."""

    records: pa.Table

    @staticmethod
    def of(records: pa.Table) -> Sample:
        size, keys = min(_SAMPLE_ROWS, _SAMPLE_CELLS // records.num_columns), array(records, "key")
        return Sample(records if len(keys) <= size else records.take(np.argpartition(keys, size)[:size]))

    def __add__(self, other: Sample) -> Sample:
        return Sample.of(joined([self.records, other.records]))


class Profile(NamedTuple):
    """`no_outcome` counts missing or censored outcomes by treatment label. `fingerprint` sums the rows' keys."""

    rows: int
    dropped: int
    no_id: int
    numbers: dict[str, Spread]
    labels: dict[str, Tally]
    groups: Tally
    no_outcome: Tally
    outcome_not_binary: int
    event_not_binary: int
    fingerprint: int
    sample: Sample


def profile_block(records: pa.Table, roles: Roles, dropped: int) -> Profile:
    coded = {name: labels(records, name) for name in roles.labels}
    if roles.outcome in coded:
        outcome = np.where(coded[roles.outcome][0] == len(coded[roles.outcome][1]) - 1, np.nan, 0.0)
    else:
        outcome = numeric_outcome(records, roles)
    lost = np.isnan(outcome)
    events = numbers(records, roles.follow_up.event) if roles.follow_up else np.zeros(0)
    arm, arms = coded[roles.treatment]
    return Profile(
        rows=len(records),
        dropped=dropped,
        no_id=0 if roles.id is None else int(array(records, "id_missing").sum()),
        numbers={name: Spread.of(numbers(records, name)) for name in roles.numbers},
        labels={name: Tally.of(*column) for name, column in coded.items()},
        groups=Tally.of(*combinations([coded[name] for name in roles.by])) if roles.by else Tally(Counter()),
        no_outcome=Tally.of(arm[lost], arms),
        outcome_not_binary=int(np.count_nonzero((outcome != 0) & (outcome != 1))),
        event_not_binary=int(np.count_nonzero((events != 0) & (events != 1))),
        fingerprint=int(array(records, "key").sum()),
        sample=Sample.of(records.select([name for name in records.column_names if name != "id"])),
    )


def numeric_outcome(records: pa.Table, roles: Roles) -> Array:
    """NaN where it is missing or censored."""
    values, follow_up = numbers(records, roles.outcome), roles.follow_up
    if follow_up is None:
        return values
    outcome, seen = outcome_at(values, numbers(records, follow_up.event) > 0, follow_up.horizon, follow_up.event_free)
    return np.where(seen, outcome, np.nan)


def merge_spellings(profile: Profile, roles: Roles) -> tuple[Profile, list[str]]:
    """Counts each label under its commonest spelling. Also lists the columns in which any had several."""
    usual: dict[str, dict[Level, Level]] = {}
    for name, tally in profile.labels.items():
        rarest_first = sorted(tally.counts, key=lambda level: (tally.counts[level], str(level).swapcase()))
        usual[name] = {folded(level): level for level in rarest_first}

    def merged(tally: Tally, names: tuple[str, ...], bare: bool = True) -> Tally:
        counts: Counter[Any] = Counter()
        for key, rows in tally.counts.items():
            levels = tuple(
                usual[n].get(folded(own), own) for n, own in zip(names, (key,) if bare else key, strict=True)
            )
            counts[levels[0] if bare else levels] += rows
        return Tally(counts, tally.overflow)

    tidy = profile._replace(
        labels={name: merged(tally, (name,)) for name, tally in profile.labels.items()},
        groups=merged(profile.groups, roles.by, bare=False),
        no_outcome=merged(profile.no_outcome, (roles.treatment,)),
    )
    return tidy, [name for name, tally in profile.labels.items() if len(usual[name]) < len(tally.counts)]
