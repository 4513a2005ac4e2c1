"""Looks at a table again once it has been refused, for a cause that lies in its layout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.data.columns import as_text, kind_of
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem
from earl_spark.io.formats import has_cells, is_small_file
from earl_spark.io.frames import HeldFrame
from earl_spark.io.odd_rows import odd_rows
from earl_spark.io.tables import read_cells

# A row that is no patient leads to these.
_SYMPTOMS = {"wrong_type", "missing_values", "too_many_labels", "bad_values", "unknown_label"}
# Nobody adds totals by hand to a larger table.
_MOST_CELLS = 20_000_000


@contextmanager
def naming_odd_rows(data: object, wanted: Sequence[str]) -> Iterator[None]:
    """Goes around the reading of `data`, and puts a units row or a totals row first among the problems of a refusal."""
    try:
        yield
    except InputError as error:
        causes: list[Problem] = []
        if any(problem.code in _SYMPTOMS for problem in error.details):
            with suppress(InputError):
                causes += odd_rows(_cells_of(data, wanted))
        if not causes:
            raise
        raise InputError.of([*causes, *error.details]) from None


def _cells_of(data: object, wanted: Sequence[str]) -> pa.Table:
    """Empty for what only Spark reads, where rows have no order."""
    if isinstance(data, Source) and has_cells(data) and is_small_file(data):
        return read_cells(data, wanted).table
    columns = {}
    if isinstance(data, HeldFrame) and len(data) * len(data.names) <= _MOST_CELLS:
        request = Request({}, as_text=frozenset(data.names))
        for index, name in enumerate(data.names):
            with suppress(InputError):
                column = data.columns({name: index}, request)[name]
                if kind_of(column.type) not in ("codes", "other"):
                    columns[str(index)] = as_text(column)
    return pa.table(columns)
