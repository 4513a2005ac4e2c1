"""Writes one CSV file that is safe to open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from earl_spark.data.columns import ArrowColumn, kind_of
from earl_spark.data.numerals import NUMERAL
from earl_spark.errors import InputError
from earl_spark.io import paths

# A spreadsheet would run text that starts like this, unless an apostrophe comes first.
_FORMULA = r"^\s*[=+\-@\t\r]"


def write_csv(tables: Iterable[pa.Table], schema: pa.Schema, path: str) -> None:
    for field in schema:
        if kind_of(field.type) == "other":
            raise InputError(
                f"Column {field.name!r} cannot be written as CSV. Write Parquet instead.",
                code="wrong_type",
                column=field.name,
            )
    names = ["'" + name if re.match(_FORMULA, name) else name for name in schema.names]
    header = pa.table([pa.array([], pa.string()) for _ in names], names)
    system, inner = paths.locate(path)
    with system.open_output_stream(inner, compression=None) as stream:
        csv.write_csv(header, stream)
        for table in tables:
            safe = pa.table([_defused(column) for column in table.columns], names)
            csv.write_csv(safe, stream, csv.WriteOptions(include_header=False))


def _defused(column: ArrowColumn) -> ArrowColumn:
    if kind_of(column.type) != "text":
        return column
    text = column.cast(pa.string())
    is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, NUMERAL))
    return pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
