"""What one pass learns about the columns. Profiles of blocks add up to the profile of the table."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.data.records import array, combinations, labels, numbers
from earl_spark.data.roles import Roles

MAX_LEVELS = 20_000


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


class Profile(NamedTuple):
    """`no_outcome` counts by treatment label, and `fingerprint` is the sum of the rows' keys."""

    rows: int
    dropped: int
    no_id: int
    numbers: dict[str, Spread]
    labels: dict[str, Tally]
    groups: Tally
    no_outcome: Tally
    outcome_not_binary: int
    fingerprint: int


def profile_block(records: pa.Table, roles: Roles, dropped: int) -> Profile:
    coded = {name: labels(records, name) for name in roles.labels}
    if roles.outcome in coded:
        lost, not_binary = coded[roles.outcome][0] == len(coded[roles.outcome][1]) - 1, 0
    else:
        outcome = numbers(records, roles.outcome)
        lost, not_binary = np.isnan(outcome), int(np.count_nonzero((outcome != 0) & (outcome != 1)))
    arm, arms = coded[roles.treatment]
    return Profile(
        rows=len(records),
        dropped=dropped,
        no_id=0 if roles.id is None else int(array(records, "id_missing").sum()),
        numbers={name: Spread.of(numbers(records, name)) for name in roles.numbers},
        labels={name: Tally.of(*column) for name, column in coded.items()},
        groups=Tally.of(*combinations([coded[name] for name in roles.by])) if roles.by else Tally(Counter()),
        no_outcome=Tally.of(arm[lost], arms),
        outcome_not_binary=not_binary,
        fingerprint=int(array(records, "key").sum()),
    )
