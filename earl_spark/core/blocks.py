"""Blocks of rows: cutting them, joining them, and adding up what they report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from earl_spark.core.design import Array, Design

T = TypeVar("T")
B_co = TypeVar("B_co", covariant=True)


class Total(Protocol[B_co]):
    """One pass over the rows: `function` applied to every block, and the results added.

    This is all that the solvers ask for, so they run alike on arrays in memory and on Spark.
    """

    def __call__(self, function: Callable[[B_co], T], /) -> T: ...


class Columns:
    """Base of dataclasses whose fields all hold one entry for each row, or None."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, **{name: own[rows] for name, own in vars(self).items() if own is not None})

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)}
        return cls(**{name: _stack(pieces) for name, pieces in columns.items() if pieces[0] is not None})


def _stack(pieces: list[Any]) -> Array | Design:
    return Design.stack(pieces) if isinstance(pieces[0], Design) else np.concatenate(pieces)


def add(left: Any, right: Any) -> Any:
    """Adds two reports: dicts key by key, named tuples field by field, and the rest with `+`.

    None is an empty report.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    if isinstance(left, tuple):
        return type(left)(*map(add, left, right))
    return left + right


def runs(keys: Array) -> Iterator[tuple[int, slice]]:
    """Each run of equal values in `keys`, and where it lies."""
    if len(keys):
        edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
        for start, stop in pairwise(edges):
            yield int(keys[start]), slice(start, stop)


def positions(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct value in `keys`, and the rows that have it."""
    order = np.argsort(keys, kind="stable")
    for key, rows in runs(keys[order]):
        yield key, order[rows]
