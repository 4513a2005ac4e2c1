"""What the cells of a text file mean. Both engines count a column's cells by pattern, and decide here alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn, Kind
from earl_spark.data.labels import caseless
from earl_spark.data.numerals import CURRENCIES, GAPS, PATTERNS
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem, refuse

NULL_WORDS = (
    "",
    "NA",
    "na",
    "N/A",
    "n/a",
    "#N/A",
    "NULL",
    "Null",
    "null",
    "NaN",
    "nan",
    "NAN",
    "<NA>",
    ".",
    "?",
    r"\N",
)
BLANKS = " \0\t\r\n\u00a0\u2009\u202f\u3000\u200b\ufeff"
_ARROW_TYPES = {"integer": pa.int64(), "real": pa.float64(), "boolean": pa.bool_(), "empty": pa.float64()}

CellCounts = Mapping[str, int]
"""How many of a column's cells are `present`, and how many match each of `numerals.PATTERNS`."""


@dataclass(frozen=True)
class Reading:
    """Apply each of the `edits`, a pattern and its replacement, to the cells, and then cast them to `kind`."""

    kind: Kind
    edits: tuple[tuple[str, str], ...] = ()


def null_words(name: str, request: Request) -> list[str]:
    """The cells that are missing in this column."""
    sought = {caseless(str(label)) for label in request.sought.get(name, ())}
    return [word for word in NULL_WORDS if not word or word.lower() not in sought]


def trimmed(cells: ArrowColumn, null_words: Sequence[str]) -> ArrowColumn:
    cells = pc.utf8_trim(cells, BLANKS)
    if pc.any(pc.starts_with(cells, '="')).as_py():
        # Exports write ="007" to keep Excel from dropping leading zeros.
        cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    return pc.if_else(pc.is_in(cells, pa.array(null_words, cells.type)), None, cells)


def count_patterns(cells: ArrowColumn) -> CellCounts:
    counts = {"present": len(cells) - cells.null_count}
    for name, pattern in PATTERNS.items():
        counts[name] = pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0
    return counts


def converted(cells: ArrowColumn, reading: Reading) -> ArrowColumn:
    for pattern, replacement in reading.edits:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    if reading.kind == "text":
        return cells
    return pc.utf8_ltrim(cells, "+").cast(_ARROW_TYPES[reading.kind])


def reading_without_markers(counts: CellCounts, expects_numbers: bool) -> Reading:
    """Of a table's text column, once its missing_values are out. If it had some, they may be why it is text."""
    if not expects_numbers or counts["number"] < counts["present"] or counts["code"]:
        return Reading("text")
    return Reading("integer" if counts["integer"] == counts["present"] else "real")


def stated_decimal_mark(options: Mapping[str, object]) -> str | None:
    mark = options.get("decimal")
    if mark not in (None, ".", ","):
        raise InputError('source.options.decimal must be "." or ",".', code="bad_setting")
    return None if mark is None else str(mark)


def choose_readings(
    columns: Mapping[str, CellCounts], request: Request, separator: str, decimal_mark: str | None
) -> dict[str, Reading]:
    """A cell like 1,234 fits either decimal mark. `decimal_mark`, or else the other columns, say which is meant."""
    decimal_mark = decimal_mark or _evident_mark(columns, request)
    readings = {}
    problems: list[Problem] = []
    for name, counts in columns.items():
        try:
            readings[name] = _reading(name, counts, request, separator, decimal_mark)
        except InputError as error:
            readings[name] = Reading("text")
            if name not in request.passed_on:
                problems += error.details
    refuse(problems)
    return readings


def _fitting_marks(counts: CellCounts) -> list[str]:
    """The decimal marks with which every cell is a number."""
    return [mark for mark in ".," if counts[mark] == counts["present"]]


def _evident_mark(columns: Mapping[str, CellCounts], request: Request) -> str | None:
    """The decimal mark of the columns that fit only one, if they agree."""
    fitting = [_fitting_marks(counts) for name, counts in columns.items() if name not in request.as_text]
    evident = {marks[0] for marks in fitting if len(marks) == 1}
    return evident.pop() if len(evident) == 1 else None


def _reading(name: str, counts: CellCounts, request: Request, separator: str, decimal_mark: str | None) -> Reading:
    present = counts["present"]
    if not present:
        return Reading("empty")
    if counts["boolean"] == present:
        return Reading("boolean")
    if counts["code"] and name not in request.as_numbers:
        return Reading("text")
    if counts["integer"] == present:
        return Reading("integer")
    if name in request.as_text:
        # Numerals stay as they are written, so that 1.10 is not 1.1. But 7.0 is how pandas writes a 7 beside nulls.
        return Reading("text", edits=((r"[.,]0+$", ""),)) if counts["whole"] == present else Reading("text")
    if counts["local_date"] > present / 2:
        raise InputError(
            f"Column {name!r} holds dates in a local style. Write them as 2024-01-31, or as a number of days.",
            code="wrong_type",
            column=name,
        )
    if _fitting_marks(counts):
        return _amounts(counts, _column_mark(name, counts, separator, decimal_mark))
    numerals = max(counts["."], counts[","])
    if numerals > present / 2 or (numerals and name in request.as_numbers):
        raise InputError(
            f"Column {name!r} holds numbers, but {present - numerals:,} of its {present:,} cells hold other text. "
            "Correct those cells, or list what they hold in missing_values. If the numbers are codes, list the column "
            "in categorical.",
            code="wrong_type",
            column=name,
        )
    return Reading("text")


def _column_mark(name: str, counts: CellCounts, separator: str, file_mark: str | None) -> str:
    """The decimal mark of a column of numbers."""
    marks = _fitting_marks(counts)
    if len(marks) == 1 or not counts["marked"]:
        return marks[0]
    if file_mark is not None:
        return file_mark
    # Files with a decimal comma use semicolons between cells, and seldom hold dollars or pounds.
    all_plain = counts["number"] == counts["present"]
    if separator == "," or counts["dollars"] or (separator != ";" and all_plain):
        return "."
    raise InputError(
        f"In column {name!r}, cells like 1,234 or 1.234 could be thousands or decimals. "
        'Set source.options.decimal to "." or ",".',
        code="ambiguous_decimal_mark",
        column=name,
    )


def _amounts(counts: CellCounts, decimal_mark: str) -> Reading:
    if decimal_mark == "." and counts["number"] == counts["present"]:
        return Reading("real")
    thousands_mark = "." if decimal_mark == "," else ","
    decoration = f"[{GAPS}{CURRENCIES}){thousands_mark}]"
    return Reading("real", edits=((decoration, ""), ("[(−]", "-"), (",", "."), ("%", "e-2")))
