"""Files that are read as cells of text and then typed: delimited text, Excel, Stata and SAS."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.names import name_key
from earl_spark.errors import InputError, listing
from earl_spark.io import paths
from earl_spark.io.delimited import HEADER_LINES, names_found, read_delimited
from earl_spark.io.text import NULL_WORDS, PATTERNS, Reading, choose_readings, decode

if TYPE_CHECKING:
    from earl_spark.config.settings import Source
    from earl_spark.engines.base import Request

CELL_FORMATS = ("csv", "xlsx", "stata", "sas7bdat", "xport")
_OPTIONS = ("sep", "delimiter", "decimal", "encoding", "sheet", "header")
_MAX_BYTES = 2_000_000_000
_TYPES = {
    "integer": pa.int64(),
    "real": pa.float64(),
    "boolean": pa.bool_(),
    "empty": pa.float64(),
    "text": pa.string(),
}
_BLANKS = " \0\t\r\n\u00a0\u2009\u202f\u3000\u200b\ufeff"
# pandas reads a zero in a SAS transport file as this.
_XPORT_ZERO = 16.0**-65


@dataclass(frozen=True)
class Cells:
    """Cells as they are written, without the blank rows."""

    table: pa.Table
    separator: str
    decimal: str | None

    def typed(self, places: dict[str, int], request: Request) -> dict[str, Any]:
        """The columns at these places, under these names."""
        cells = {name: _cleaned(self.table.column(place)) for name, place in places.items()}
        readings = choose_readings({n: _counts(own) for n, own in cells.items()}, request, self.separator, self.decimal)
        return {name: _converted(cells[name], readings[name]) for name in cells}


def read_cells(source: Source, kind: str, wanted: Collection[str]) -> Cells:
    path, options = str(source.path), source.options
    if unknown := set(options) - set(_OPTIONS):
        raise InputError(
            f"source.options has {listing(sorted(unknown))}. A single file takes {listing(_OPTIONS[:-1])}."
        )
    content, separator = paths.read_bytes(path, "source", _MAX_BYTES), ","
    if kind == "csv":
        table, separator = read_delimited(content, wanted, options, path)
    else:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                table = (
                    _workbook(content, wanted, options.get("sheet"))
                    if kind == "xlsx"
                    else _dataset(content, kind, options)
                )
        except InputError:
            raise
        except Exception as error:  # Each reader has errors of its own, and they may quote cells.
            raise InputError(
                f"Cannot read {path} as {kind} ({type(error).__name__}). Export it again, or as CSV."
            ) from None
    filled = reduce(pc.or_, (pc.not_equal(pc.utf8_trim(cells, _BLANKS), "") for cells in table.columns))
    table = table.filter(filled).rename_columns([name.strip(_BLANKS) for name in table.column_names])
    return Cells(table, separator, decimal_mark(options))


def decimal_mark(options: dict[str, Any]) -> Any:
    if options.get("decimal") not in (None, ".", ","):
        raise InputError('source.options.decimal must be "." or ",".')
    return options.get("decimal")


def _workbook(content: bytes, wanted: Collection[str], sheet: Any) -> pa.Table:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    keys = set(map(name_key, wanted))
    found = {}
    for own in book.worksheets if sheet is None else [own for own in book.worksheets if own.title == str(sheet)]:
        own.reset_dimensions()
        head = [[_written(cell) for cell in row] for row in own.iter_rows(max_row=HEADER_LINES, values_only=True)]
        ranks = [(names_found(row, keys), any(row), -line) for line, row in enumerate(head)]
        found[own.title] = max(ranks, default=(0, False, 0))
    if not any(rank[1] for rank in found.values()):
        raise InputError(
            f"Set source.options.sheet to a sheet that has the table. There are {listing(book.sheetnames)}."
        )
    best = [title for title, rank in found.items() if rank[:2] == max(found.values())[:2]]
    if len(best) > 1 and found[best[0]][0]:
        raise InputError(f"The sheets {listing(best)} all have the columns. Choose one with source.options.sheet.")
    names, *rows = (
        [_written(cell) for cell in row] for row in book[best[0]].iter_rows(1 - found[best[0]][2], values_only=True)
    )
    return _table(names, [[row[place] if place < len(row) else "" for row in rows] for place in range(len(names))])


def _dataset(content: bytes, kind: str, options: dict[str, Any]) -> pa.Table:
    frame = pd.read_stata(io.BytesIO(content)) if kind == "stata" else pd.read_sas(io.BytesIO(content), format=kind)
    columns = [frame.iloc[:, place].to_numpy() for place in range(frame.shape[1])]
    return _table(list(frame.columns), [[_written(cell, options.get("encoding")) for cell in own] for own in columns])


def _table(names: Sequence[Any], columns: list[list[str]]) -> pa.Table:
    return pa.table([pa.array(cells, pa.string()) for cells in columns], list(map(_written, names)))


def _written(cell: Any, encoding: str | None = None) -> str:
    if isinstance(cell, bytes):
        return decode(cell, encoding)
    if pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating) and (cell == _XPORT_ZERO or (abs(float(cell)) < 2**53 and cell % 1 == 0)):
        return str(int(cell))
    return (
        str(pd.Timestamp(cell)).removesuffix(" 00:00:00") if isinstance(cell, datetime | np.datetime64) else str(cell)
    )


def _cleaned(cells: Any) -> Any:
    cells = pc.utf8_trim(cells, _BLANKS)
    if pc.any(pc.starts_with(cells, '="')).as_py():
        # How exports keep Excel from dropping leading zeros.
        cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    return pc.if_else(pc.is_in(cells, pa.array(NULL_WORDS)), None, cells)


def _counts(cells: Any) -> dict[str, int]:
    found = {key: pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0 for key, pattern in PATTERNS.items()}
    return found | {"present": len(cells) - cells.null_count}


def _converted(cells: Any, reading: Reading) -> Any:
    for pattern, replacement in reading.edits:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells if reading.kind == "text" else pc.utf8_ltrim(cells, "+").cast(_TYPES[reading.kind])
