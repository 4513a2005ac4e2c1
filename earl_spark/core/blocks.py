"""Blocks of rows: cutting them, joining them, and adding up what they report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from itertools import pairwise
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np

from earl_spark.core.design import Array, Design

T = TypeVar("T")
BlockT_co = TypeVar("BlockT_co", covariant=True)


class Total(Protocol[BlockT_co]):
    """One pass over the rows: `function` applied to every block, and the results added.

    This is all that the solvers ask for, so they run alike on arrays in memory and on Spark.
    """

    def __call__(self, function: Callable[[BlockT_co], T], /) -> T: ...


@dataclass(frozen=True)
class Columns:
    """Base of dataclasses whose fields all have one entry for each row along their first axis, or are None."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if column is not None})

    def where(self, keep: Array) -> Self:
        """The marked rows, with no copy if that is all of them."""
        return self if keep.all() else self[keep]

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """One below the other."""
        if len(parts) == 1:
            return parts[0]
        stacked = {}
        for name, first in vars(parts[0]).items():
            if first is not None:
                pieces = [getattr(part, name) for part in parts]
                stacked[name] = first.stack(pieces) if isinstance(first, Design | Columns) else np.concatenate(pieces)
        return replace(parts[0], **stacked)


@dataclass(frozen=True)
class Sums:
    """Base of dataclasses that a block reports. Two of them are added field by field."""

    def __add__(self, other: Self) -> Self:
        return replace(self, **{name: add(value, getattr(other, name)) for name, value in vars(self).items()})


def add(left: Any, right: Any) -> Any:
    """Adds two blocks' reports: dicts key by key, and the rest with `+`, which joins lists. None reports nothing."""
    if left is None:
        return right
    if right is None:
        return left
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    return left + right


def add_all(reports: Iterable[T]) -> T:
    """None if there are none."""
    return cast(T, reduce(add, reports, None))


def runs(values: Array) -> Iterator[tuple[int, slice]]:
    """Each run of equal whole numbers in `values` (n,), and where it lies."""
    if not len(values):
        return
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    for start, stop in pairwise([0, *changes.tolist(), len(values)]):
        yield int(values[start]), slice(start, stop)


def rows_by_value(values: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct whole number in `values` (n,), in increasing order, and the rows that have it."""
    order = np.argsort(values, kind="stable")
    for value, run in runs(values[order]):
        yield value, order[run]


def rows_by_column_and_value(values: Array | None) -> Iterator[tuple[tuple[int, int], Array]]:
    """As `rows_by_value` for each column of `values` (n, columns), keyed by the column and the value."""
    for column, of_column in enumerate(() if values is None else values.T):
        for value, rows in rows_by_value(of_column):
            yield (column, value), rows


def strides(rows: int, stride: int) -> Iterator[slice]:
    """Cuts rows into consecutive parts of this size."""
    return (slice(start, start + stride) for start in range(0, rows, stride))


def count_by(keys: tuple[Array, ...], shape: tuple[int, ...], amounts: Array | None = None) -> Array:
    """A table of this shape: the rows, or the sum of their `amounts`, at each combination of the `keys` (n,)."""
    return np.bincount(np.ravel_multi_index(keys, shape), amounts, int(np.prod(shape))).reshape(shape)


def renumbered(values: Array) -> Array:
    """Each row's index (n,) among the distinct values."""
    _, indices = np.unique(values, return_inverse=True)
    return indices
