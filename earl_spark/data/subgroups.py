"""The groups of patients that the report tells apart in one column: by its commonest labels, or by bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array
from earl_spark.data.columns import Kind, Level
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.labels import caseless, level_order
from earl_spark.data.profile import Profile, Spread, Tally
from earl_spark.data.records import labels, numbers
from earl_spark.data.roles import Roles

MISSING_LABEL, OTHER_LABEL = "(missing)", "(other)"
# Of a column with more labels than this, only those with _COMMON_SHARE of the rows are listed, and at most so many.
_MOST_LABELS, _COMMON_SHARE = 20, 0.02
# Whole numbers over a range up to this are codes or grades, and each is a group. Others are cut at their quartiles.
_MOST_GRADES = 10
_QUARTILES = (0.25, 0.5, 0.75)


def listed_levels(tally: Tally[Level]) -> list[Level]:
    """The labels that get a row of their own in a table, in their order."""
    fewest = MIN_REPORTABLE_COUNT
    if len(tally.counts) > _MOST_LABELS:
        fewest = max(fewest, int(_COMMON_SHARE * tally.counts.total()))
    common = [level for level, rows in tally.counts.items() if rows >= fewest]
    common.sort(key=lambda level: (-tally.counts[level], level_order(level)))
    return sorted(common[:_MOST_LABELS], key=level_order)


def level_label(level: Level) -> str:
    return MISSING_LABEL if level is None else level


def number_label(value: float, kind: Kind) -> str:
    return str(bool(value)).lower() if kind == "boolean" else f"{value:,.15g}"


def has_two_values(spread: Spread) -> bool:
    """Only then does the variance reach its bound for this range and mean (Bhatia and Davis 2000)."""
    if spread.constant:
        return False
    largest_squares = spread.count * (spread.high - spread.mean) * (spread.mean - spread.low)
    return bool(spread.squares > (1 - 1e-9) * largest_squares)


@dataclass(frozen=True)
class ByLabel:
    """The `levels` are a group each, and all the others are the last."""

    column: str
    levels: tuple[Level, ...]

    @property
    def labels(self) -> list[str]:
        return [*map(level_label, self.levels), OTHER_LABEL]

    def groups(self, records: pa.Table) -> Array:
        codes, levels = labels(records, self.column)
        index_of = {caseless(level): index for index, level in enumerate(self.levels)}
        return np.array([index_of.get(caseless(level), len(self.levels)) for level in levels], np.int8)[codes]


@dataclass(frozen=True)
class ByNumber:
    """Each group reaches up to one of the `limits`. Then come the numbers above them all, and the missing ones."""

    column: str
    limits: tuple[float, ...]
    labels: list[str]
    is_banded: bool

    def groups(self, records: pa.Table) -> Array:
        values = numbers(records, self.column)
        return np.where(np.isnan(values), len(self.limits) + 1, np.searchsorted(self.limits, values)).astype(np.int8)


Grouping = ByLabel | ByNumber


def groupings(profile: Profile, roles: Roles) -> tuple[Grouping, ...]:
    """One for each column of report_by."""
    return tuple(
        ByLabel(name, tuple(listed_levels(profile.labels[name])))
        if name in profile.labels
        else _by_number(name, profile, roles.kinds[name])
        for name in roles.report_by
    )


def subgroups_of(records: pa.Table, by_column: Sequence[Grouping]) -> Array | None:
    """(n, columns): each row's group in each."""
    return np.column_stack([grouping.groups(records) for grouping in by_column]) if by_column else None


def _by_number(name: str, profile: Profile, kind: Kind) -> ByNumber:
    spread = profile.numbers[name]
    sample = numbers(profile.sample.records, name)
    sample = sample[~np.isnan(sample)]
    if not spread.count:
        return ByNumber(name, (), [OTHER_LABEL, MISSING_LABEL], is_banded=False)
    if spread.constant or has_two_values(spread):
        values = [spread.low, spread.high]
    elif spread.high - spread.low <= _MOST_GRADES and (np.append(sample, [spread.low, spread.high]) % 1 == 0).all():
        values = np.arange(spread.low, spread.high + 1).tolist()
    else:
        return _by_quartile(name, sample if len(sample) else np.array([spread.mean]))
    limits = tuple((low + high) / 2 for low, high in pairwise(values))
    return ByNumber(name, limits, [*(number_label(value, kind) for value in values), MISSING_LABEL], is_banded=False)


def _by_quartile(name: str, sample: Array) -> ByNumber:
    """The limits are rounded to two digits of the spread between them, so that none is a patient's own odd value."""
    quartiles = np.quantile(sample, _QUARTILES, method="lower")
    width = quartiles[-1] - quartiles[0] or abs(quartiles[1]) or 1.0
    limits = np.unique(np.round(quartiles, 1 - int(np.floor(np.log10(width))))).tolist()
    shown = [number_label(limit, "real") for limit in limits]
    between = [f"over {low}, up to {high}" for low, high in pairwise(shown)]
    return ByNumber(name, tuple(limits), [f"up to {shown[0]}", *between, f"over {shown[-1]}", MISSING_LABEL], True)
