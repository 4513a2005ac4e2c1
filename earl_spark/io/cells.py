"""A file as cells of text, and how those get their types. Delimited text, Excel, Stata and SAS all pass through."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn
from earl_spark.data.names import name_key
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.request import Request
from earl_spark.errors import InputError
from earl_spark.io.charsets import decode
from earl_spark.io.readings import NULL_WORDS, CellCounts, Reading, choose_readings

HEADER_LINES = 50
"""The header is looked for in this many lines, since a title or notes may come before it."""

_ARROW_TYPES = {"integer": pa.int64(), "real": pa.float64(), "boolean": pa.bool_(), "empty": pa.float64()}
_BLANKS = " \0\t\r\n\u00a0\u2009\u202f\u3000\u200b\ufeff"
# pandas reads a zero in a SAS transport file as this.
_XPORT_ZERO = 16.0**-65


@dataclass(frozen=True)
class SourceFile:
    """What a reader is given. `options` are the source's, and the `wanted` columns help to find the header."""

    path: str
    content: bytes
    options: Mapping[str, object]
    wanted: Sequence[str]

    def count_wanted(self, names: Sequence[str]) -> int:
        return len({name_key(name) for name in names} & {name_key(name) for name in self.wanted})


@dataclass(frozen=True)
class Cells:
    """A table of strings, as they are written. The `separator` of a text file hints at its decimal mark."""

    table: pa.Table
    separator: str = ","
    decimal_mark: str | None = None

    @staticmethod
    def of(names: Sequence[str], columns: Sequence[Sequence[str]], separator: str = ",") -> Cells:
        return Cells(pa.table([pa.array(cells, pa.string()) for cells in columns], list(names)), separator)

    def tidied(self) -> Cells:
        """Without blank rows, or blanks around the names."""
        is_filled = [pc.not_equal(pc.utf8_trim(column, _BLANKS), "") for column in self.table.columns]
        table = self.table.filter(reduce(pc.or_, is_filled))
        return replace(self, table=table.rename_columns([name.strip(_BLANKS) for name in table.column_names]))

    def typed(self, indices: Mapping[str, int], request: Request) -> dict[str, ArrowColumn]:
        """The columns at these indices, under these names."""
        columns = {name: _cleaned(self.table.column(index)) for name, index in indices.items()}
        counts = {name: _count_patterns(cells) for name, cells in columns.items()}
        readings = choose_readings(counts, request, self.separator, self.decimal_mark)
        return {name: _converted(cells, readings[name]) for name, cells in columns.items()}


@contextmanager
def refusing_damage(file: SourceFile, file_format: str) -> Iterator[None]:
    """Goes around another library's reader. Each has errors and warnings of its own, and they may quote cells."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {file.path} as {file_format} ({type(error).__name__}). Export it again, or as CSV.",
            code="damaged_file",
        ) from None


def frame_cells(frame: pd.DataFrame, file: SourceFile) -> Cells:
    """For a reader that gets a pandas DataFrame from another library."""
    encoding = file.options.get("encoding")
    columns = [[cell_text(value, encoding) for value in values.to_numpy()] for _, values in frame.items()]
    return Cells.of([cell_text(name) for name in frame.columns], columns)


def cell_text(value: object, encoding: object = None) -> str:
    """A value that another library has read, as a text file would hold it."""
    if isinstance(value, bytes):
        return decode(value, encoding)
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        is_whole = abs(float(value)) < 2**53 and value % 1 == 0
        return str(int(value)) if is_whole or value == _XPORT_ZERO else str(value)
    if isinstance(value, datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _cleaned(cells: ArrowColumn) -> ArrowColumn:
    cells = pc.utf8_trim(cells, _BLANKS)
    if pc.any(pc.starts_with(cells, '="')).as_py():
        # Exports write ="007" to keep Excel from dropping leading zeros.
        cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    return pc.if_else(pc.is_in(cells, pa.array(NULL_WORDS)), None, cells)


def _count_patterns(cells: ArrowColumn) -> CellCounts:
    counts = {"present": len(cells) - cells.null_count}
    for name, pattern in PATTERNS.items():
        counts[name] = pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0
    return counts


def _converted(cells: ArrowColumn, reading: Reading) -> ArrowColumn:
    for pattern, replacement in reading.edits:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    if reading.kind == "text":
        return cells
    return pc.utf8_ltrim(cells, "+").cast(_ARROW_TYPES[reading.kind])
