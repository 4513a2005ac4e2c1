"""Reads the table in an Excel workbook as cells of text. It is where the most of the wanted names are."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING

from earl_spark.errors import InputError, listing
from earl_spark.io.cells import HEADER_LINES, Cells, SourceFile, cell_text, refusing_damage

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet


@dataclass(frozen=True)
class _Header:
    """A row that could be the header. Excel numbers rows from 1."""

    sheet: str
    row_number: int
    wanted_names: int
    filled_cells: int


def read_workbook(file: SourceFile) -> Cells:
    with refusing_damage(file, "xlsx"):
        from openpyxl import load_workbook

        book = load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
        header = _find_header(book, file)
        names, *rows = _rows(book[header.sheet], first=header.row_number)
    # A row ends with its last filled cell.
    columns = [[row[index] if index < len(row) else "" for row in rows] for index in range(len(names))]
    return Cells.of(names, columns)


def _find_header(book: Workbook, file: SourceFile) -> _Header:
    chosen = file.options.get("sheet")
    headers = []
    for sheet in book.worksheets:
        if chosen is None or sheet.title == str(chosen):
            # Some programs state a wrong size for a sheet.
            sheet.reset_dimensions()
            rows = enumerate(_rows(sheet, first=1, last=HEADER_LINES), 1)
            for number, row in rows:
                if any(row):
                    headers.append(_Header(sheet.title, number, file.count_wanted(row), sum(map(bool, row))))
    if not headers:
        raise InputError(
            f"Set source.options.sheet to a sheet that has the table. There are {listing(book.sheetnames)}.",
            code="unknown_sheet",
        )
    if not file.wanted:
        # With no names to go by, it is the first full row. A column of row numbers often has no name.
        width = max(header.filled_cells for header in headers)
        return next(header for header in headers if header.filled_cells >= min(max(width - 1, 2), width))
    best = max(headers, key=lambda header: header.wanted_names)
    tied_sheets = list(dict.fromkeys(header.sheet for header in headers if header.wanted_names == best.wanted_names))
    if len(tied_sheets) > 1 and best.wanted_names:
        raise InputError(
            f"The sheets {listing(tied_sheets)} all have the columns. Choose one with source.options.sheet.",
            code="unknown_sheet",
        )
    return best


def _rows(sheet: Worksheet, first: int, last: int | None = None) -> list[list[str]]:
    return [[cell_text(value) for value in row] for row in sheet.iter_rows(first, last, values_only=True)]
