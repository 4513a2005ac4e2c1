"""Finds a row of units below the header, or of totals below the table. Either can be why a table was refused."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.numerals import NUMERAL, PATTERNS
from earl_spark.errors import Problem
from earl_spark.io.readings import NULL_WORDS, trimmed

_TOTALS_WORD = re.compile(
    r"\W*((grand|sub)[- ]?)?(totals?|sum|mean|median|average|avg|overall|all|summe|gesamt\w*|totale?|totaal)\b.{0,30}",
    re.IGNORECASE,
)
_FEWEST_ROWS = 5
# A sum, a mean and a count may follow each other.
_LAST_ROWS = 5
# Looking takes about as long as reading, and totals are rare below a larger table.
_MOST_CELLS_UNASKED = 2_000_000


def is_totals_word(cell: str) -> bool:
    return bool(_TOTALS_WORD.fullmatch(cell.strip()))


def odd_rows(table: pa.Table) -> Iterator[Problem]:
    """`table` holds cells of text. No problem quotes one, since the row may be a patient's after all."""
    if len(table) < _FEWEST_ROWS:
        return
    columns = [trimmed(column, NULL_WORDS).combine_chunks() for column in table.columns]
    if _starts_with_units(columns):
        message = (
            "The first row below the header seems to be a units row, or a second header, and no patient. Remove it."
        )
        yield Problem("units_row", None, message)
    is_named = any(_is_named_total(columns, row) for row in range(len(table) - _LAST_ROWS, len(table)))
    if is_named or any(_ends_with_its_sum(column) for column in columns):
        message = "The table seems to end with a totals row, which is no patient. Remove it."
        yield Problem("totals_row", None, message)


def totals_warnings(table: pa.Table) -> list[Problem]:
    """For a table that was not refused, as one whose totals row happens to have a treatment, or one that is scored."""
    if table.num_rows * table.num_columns > _MOST_CELLS_UNASKED:
        return []
    return [problem for problem in odd_rows(table) if problem.code == "totals_row"]


def _starts_with_units(columns: Sequence[pa.Array]) -> bool:
    """Whether the first row has no number, and has words above columns of numbers."""
    is_numeral = [pc.match_substring_regex(column, NUMERAL) for column in columns]
    # A totals row may put one word among the numbers.
    above_numbers = [numerals[0].as_py() for numerals in is_numeral if _mostly(numerals[1:])]
    return False in above_numbers and True not in above_numbers


def _mostly(truths: pa.Array) -> bool:
    return (pc.mean(truths.cast(pa.int8())).as_py() or 0) > 0.8


def _is_named_total(columns: Sequence[pa.Array], row: int) -> bool:
    """Whether its first cell is such a word. A label that others have too, as in total hip replacement, is not."""
    column = next((column for column in columns if column[row].is_valid), None)
    if column is None or not is_totals_word(column[row].as_py()):
        return False
    return bool(pc.sum(pc.equal(column, column[row])).as_py() == 1)


def _ends_with_its_sum(column: pa.Array) -> bool:
    numerals = pc.if_else(pc.match_substring_regex(column, PATTERNS["number"]), column, None)
    numbers = pc.utf8_ltrim(numerals, "+").cast(pa.float64()).to_numpy(zero_copy_only=False)
    above, last = numbers[:-1][np.isfinite(numbers[:-1])], numbers[-1]
    # Amounts of one sign cannot add up to one of their own kind by chance.
    can_tell = np.count_nonzero(above) >= _FEWEST_ROWS and above.min() >= 0 and above.max() < last
    return bool(can_tell and np.isclose(above.sum(), last, rtol=1e-6))
