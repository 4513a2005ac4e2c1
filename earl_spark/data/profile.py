"""What one pass learns about the columns. Profiles of blocks add up to the profile of the table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import Status, outcome_at
from earl_spark.data.code_lists import count_name, first_spellings
from earl_spark.data.columns import Level
from earl_spark.data.eligibility import Reason
from earl_spark.data.labels import caseless
from earl_spark.data.records import array, code_lists, is_missing, joined, label_combinations, labels, numbers
from earl_spark.data.roles import Roles

MAX_LEVELS = 1_000_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 5000, 2_000_000
KeyT = TypeVar("KeyT", bound=Hashable)


@dataclass(frozen=True)
class Spread:
    """One numeric column. `squares` is the sum of squared deviations of the `count` finite values."""

    count: int
    missing: int
    infinite: int
    nonzero: int
    mean: float = 0.0
    squares: float = 0.0
    low: float = np.inf
    high: float = -np.inf

    @staticmethod
    def of(values: Array) -> Spread:
        is_finite = np.isfinite(values)
        finite, missing = values, 0
        if not is_finite.all():
            finite = values[is_finite]
            missing = int(np.isnan(values).sum())
        counts = Spread(
            count=len(finite),
            missing=missing,
            infinite=len(values) - len(finite) - missing,
            nonzero=int(np.count_nonzero(finite)),
        )
        if not len(finite):
            return counts
        # Numbers too large to square are refused later, by name.
        with np.errstate(over="ignore", invalid="ignore"):
            mean = finite.mean()
            deviations = finite - mean
            return replace(counts, mean=mean, squares=deviations @ deviations, low=finite.min(), high=finite.max())

    def __add__(self, other: Spread) -> Spread:
        """Chan's update, which keeps the digits of a variance that is small beside the mean."""
        count = self.count + other.count
        gap = other.mean - self.mean
        share = other.count / max(count, 1)
        return Spread(
            count=count,
            missing=self.missing + other.missing,
            infinite=self.infinite + other.infinite,
            nonzero=self.nonzero + other.nonzero,
            mean=self.mean + share * gap,
            squares=self.squares + other.squares + gap * gap * self.count * share,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
        )

    @property
    def constant(self) -> bool:
        return not self.low < self.high

    @property
    def is_binary(self) -> bool:
        """Whether the values are 0 and 1. From 0 to 1, only those have a mean that is the share of nonzero values."""
        return (self.low, self.high) == (0, 1) and abs(self.mean * self.count - self.nonzero) < 1e-6 * self.nonzero


@dataclass(frozen=True)
class Tally(Generic[KeyT]):
    """Rows for each label, or combination of labels. Past MAX_LEVELS it only remembers that there were too many."""

    counts: Counter[KeyT] = field(default_factory=Counter)
    overflow: bool = False

    @staticmethod
    def of(codes: Array, keys: Sequence[KeyT]) -> Tally[KeyT]:
        rows = np.bincount(codes, minlength=len(keys)).tolist()
        return Tally._capped(Counter({key: count for key, count in zip(keys, rows, strict=True) if count}))

    @staticmethod
    def _capped(counts: Counter[KeyT]) -> Tally[KeyT]:
        return Tally(overflow=True) if len(counts) > MAX_LEVELS else Tally(counts)

    def __add__(self, other: Tally[KeyT]) -> Tally[KeyT]:
        if self.overflow or other.overflow:
            return Tally(overflow=True)
        return Tally._capped(self.counts + other.counts)

    def merged(self, rename: Callable[[KeyT], KeyT]) -> Tally[KeyT]:
        """Keys that `rename` makes equal are counted as one."""
        counts: Counter[KeyT] = Counter()
        for key, rows in self.counts.items():
            counts[rename(key)] += rows
        return Tally(counts, self.overflow)


@dataclass(frozen=True)
class Sample:
    """The records with the lowest keys, which are the same however the table is cut into blocks."""

    records: pa.Table

    @staticmethod
    def of(records: pa.Table) -> Sample:
        size = min(_SAMPLE_ROWS, _SAMPLE_CELLS // records.num_columns)
        if len(records) <= size:
            return Sample(records)
        return Sample(records.take(np.argpartition(array(records, "key"), size)[:size]))

    def __add__(self, other: Sample) -> Sample:
        return Sample.of(joined([self.records, other.records]))


@dataclass(frozen=True)
class Profile(Sums):
    """`unseen_outcomes` counts missing or censored outcomes by treatment label. `fingerprint` sums the rows' keys.

    Of a time to an event, `statuses` counts the rows by how they end, and `past_horizon` those seen to be event-free
    at the horizon. The other whole numbers count rows too. The `dropped` ones are in no other figure.
    """

    rows: int
    dropped: int
    no_id: int
    no_cluster: int
    no_arm_left: int
    numbers: dict[str, Spread]
    labels: dict[str, Tally[Level]]
    codes: dict[str, Tally[str]]
    subpopulations: Tally[tuple[Level, ...]]
    unseen_outcomes: Tally[Level]
    outcome_not_binary: int
    statuses: Array
    past_horizon: int
    fingerprint: int
    sample: Sample

    @property
    def outcome_is_binary(self) -> bool:
        """Whether it is 0 or 1 wherever it was seen."""
        return self.outcome_not_binary == self.unseen_outcomes.counts.total()


def profile_block(records: pa.Table, roles: Roles, dropped: int) -> Profile:
    coded = {name: labels(records, name) for name in roles.labels}
    if roles.outcome in coded:
        outcome = np.where(is_missing(coded[roles.outcome]), np.nan, 0.0)
    else:
        outcome = numeric_outcome(records, roles)
    subpopulations: Tally[tuple[Level, ...]] = Tally()
    if roles.by:
        indices, keys = label_combinations([coded[name] for name in roles.by])
        subpopulations = Tally.of(indices, keys)
    treatment_codes, treatment_levels = coded[roles.treatment]
    statuses, past_horizon = np.zeros(0), 0
    if roles.follow_up is not None:
        statuses = numbers(records, roles.follow_up.event.name)
        beyond = numbers(records, roles.outcome) - roles.follow_up.horizon
        past_horizon = int(np.count_nonzero((beyond > 0) | ((beyond == 0) & (statuses == Status.CENSORED))))
    lists = {name: code_lists(records, name) for name in roles.code_lists}
    return Profile(
        rows=len(records),
        dropped=dropped,
        no_id=0 if roles.id is None else int(array(records, "id_missing").sum()),
        no_cluster=0 if roles.cluster is None else int(array(records, "unit_missing").sum()),
        no_arm_left=int(np.count_nonzero(array(records, "reason") == Reason.NO_ARM_LEFT)),
        numbers={name: Spread.of(numbers(records, name)) for name in (*roles.numbers, *map(count_name, lists))},
        labels={name: Tally.of(codes, levels) for name, (codes, levels) in coded.items()},
        codes={name: Tally.of(each.entries, each.codes.to_pylist()) for name, each in lists.items()},
        subpopulations=subpopulations,
        unseen_outcomes=Tally.of(treatment_codes[np.isnan(outcome)], treatment_levels),
        outcome_not_binary=_count_not_binary(outcome),
        statuses=np.array([np.count_nonzero(statuses == status) for status in Status]),
        past_horizon=past_horizon,
        fingerprint=fingerprint_of(records),
        sample=Sample.of(records.select([name for name in records.column_names if name != "id"])),
    )


def fingerprint_of(records: pa.Table) -> int:
    return int(array(records, "content" if "content" in records.column_names else "key").sum())


def _count_not_binary(values: Array) -> int:
    return int(np.count_nonzero((values != 0) & (values != 1)))


def numeric_outcome(records: pa.Table, roles: Roles) -> Array:
    """(n,), with NaN where it is missing or censored."""
    values = numbers(records, roles.outcome)
    follow_up = roles.follow_up
    if follow_up is None:
        return values
    outcome, seen = outcome_at(values, numbers(records, follow_up.event.name), follow_up.horizon, follow_up.event_free)
    return np.where(seen, outcome, np.nan)


@dataclass(frozen=True)
class _Spellings:
    """A column's commonest spelling of each label, keyed by the caseless label."""

    usual: dict[Level, Level]

    @staticmethod
    def of(tally: Tally[Level]) -> _Spellings:
        # The commonest comes last, and so stays. Of equally common ones, that is the one with capitals.
        rarest_first = sorted(tally.counts, key=lambda level: (tally.counts[level], str(level).swapcase()))
        return _Spellings({caseless(level): level for level in rarest_first})

    def respell(self, level: Level) -> Level:
        return self.usual.get(caseless(level), level)


def merge_spellings(profile: Profile, roles: Roles) -> tuple[Profile, list[str]]:
    """Counts each label under its commonest spelling. Also lists the columns in which any had several."""
    spellings = {name: _Spellings.of(tally) for name, tally in profile.labels.items()}

    def respell_key(key: tuple[Level, ...]) -> tuple[Level, ...]:
        return tuple(spellings[name].respell(level) for name, level in zip(roles.by, key, strict=True))

    merged = replace(
        profile,
        labels={name: tally.merged(spellings[name].respell) for name, tally in profile.labels.items()},
        codes={name: _under_one_spelling(tally) for name, tally in profile.codes.items()},
        subpopulations=profile.subpopulations.merged(respell_key),
        unseen_outcomes=profile.unseen_outcomes.merged(spellings[roles.treatment].respell),
    )
    changed = [name for name, tally in profile.labels.items() if len(merged.labels[name].counts) < len(tally.counts)]
    return merged, changed


def _under_one_spelling(codes: Tally[str]) -> Tally[str]:
    usual = first_spellings(list(codes.counts))
    return codes.merged(lambda code: usual[str(caseless(code))])
