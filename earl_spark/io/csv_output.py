"""The text of one CSV file that is safe to open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from earl_spark.data.columns import ArrowColumn, kind_of
from earl_spark.data.numerals import NUMERAL
from earl_spark.errors import InputError

# A spreadsheet would run text that starts like this, unless an apostrophe comes first.
_FORMULA = r"^\s*[=+\-@\t\r]"
_CHUNK_ROWS = 1000


def check_fits_csv(schema: pa.Schema) -> None:
    for field in schema:
        if kind_of(field.type) == "other":
            raise InputError(
                f"Column {field.name!r} cannot be written as CSV. Write Parquet instead.",
                code="wrong_type",
                column=field.name,
            )


def csv_chunks(tables: Iterable[pa.Table], schema: pa.Schema) -> Iterator[bytes]:
    """The header, and then the rows. Each chunk ends a line."""
    check_fits_csv(schema)
    names = ["'" + name if re.match(_FORMULA, name) else name for name in schema.names]
    yield _as_csv(pa.table([pa.array([], pa.string()) for _ in names], names), with_header=True)
    for table in tables:
        safe = pa.table([_defused(column) for column in table.columns], names)
        for start in range(0, len(safe), _CHUNK_ROWS):
            yield _as_csv(safe.slice(start, _CHUNK_ROWS), with_header=False)


def _as_csv(table: pa.Table, with_header: bool) -> bytes:
    text = pa.BufferOutputStream()
    csv.write_csv(table, text, csv.WriteOptions(include_header=with_header))
    return text.getvalue().to_pybytes()


def _defused(column: ArrowColumn) -> ArrowColumn:
    if kind_of(column.type) == "codes":
        column = pa.array([None if codes is None else _joined(codes) for codes in column.to_pylist()], pa.string())
    if kind_of(column.type) != "text":
        return column
    text = column.cast(pa.string())
    is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, NUMERAL))
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)


def _joined(codes: list[object]) -> str:
    return ";".join(str(code) for code in codes if code is not None)
