"""Reads a delimited text file as cells of text. The header is the line that has the most of the wanted names."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
from pyarrow import csv as arrow_csv

from earl_spark.errors import InputError
from earl_spark.io.cells import HEADER_LINES, Cells, SourceFile
from earl_spark.io.charsets import decode
from earl_spark.io.odd_rows import is_totals_word
from earl_spark.io.signatures import HEAD_BYTES, not_read

_SEPARATORS = ",;\t| "
# Text has none of these. Some programs pad it with zeros, or end it with Ctrl-Z.
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")
_MOST_CONTROL_BYTES = 0.01
_LINE = re.compile(r"(?P<text>[^\r\n]*)(\r\n?|\n|$)")


@dataclass(frozen=True)
class Layout:
    """The header is `names`, after `skipped` lines. The rows begin at the character `start`."""

    separator: str
    names: list[str]
    skipped: int
    start: int


def read_delimited(file: SourceFile) -> Cells:
    check_is_text(file)
    text = decode(file.content, file.encoding)
    layout = find_layout(text, file)
    if file.wanted and not file.count_wanted(layout.names):
        # The missing columns are what the user has to hear of, whatever is wrong with the rows.
        return Cells.of(layout.names, [[] for _ in layout.names], layout.separator)
    body = text[layout.start :]
    return _read_tidy(body, layout) or _read_untidy(body, layout, file.path)


def check_is_text(file: SourceFile) -> None:
    head = file.content[:HEAD_BYTES]
    has_wide_characters = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or head[1:8:2] == bytes(4)
    is_binary = len(_CONTROL_BYTES.findall(head)) > _MOST_CONTROL_BYTES * len(head)
    if is_binary and not has_wide_characters and "encoding" not in file.options:
        raise not_read(file.path, "not text, and of no kind that is known here")


def find_layout(text: str, file: SourceFile) -> Layout:
    """Tries each of the first lines with each separator. Of equals it takes the earliest, and the commonest."""
    separators = _separators(file)
    layouts = []
    for skipped, line in enumerate(islice(_LINE.finditer(text), HEADER_LINES)):
        header = line["text"]
        if not header.strip(_SEPARATORS) or "\0" in header:
            continue
        for separator in sorted(separators, key=lambda mark: (mark == " ", -header.count(mark))):
            layouts.append(Layout(separator, _split(header, separator), skipped, start=line.end()))
    if not layouts:
        raise InputError(f"The file {file.path} is empty, or is not text. Check the source.", code="damaged_file")
    if not file.wanted:
        return _top_of_table(layouts)
    return max(layouts, key=lambda layout: file.count_wanted(layout.names))


def _top_of_table(layouts: list[Layout]) -> Layout:
    """With no names to go by: the first full line of the shape that most lines have. Spaces also part words."""
    shapes = Counter((layout.separator, len(layout.names)) for layout in layouts if len(layout.names) > 1)
    if not shapes:
        return layouts[0]
    separator, width = max(shapes, key=lambda shape: (shapes[shape] / (2 if shape[0] == " " else 1), shape[1]))
    # A column of row numbers often has no name.
    is_full = [
        each for each in layouts if each.separator == separator and sum(map(bool, each.names)) >= max(width - 1, 2)
    ]
    return is_full[0] if is_full else layouts[0]


def _separators(file: SourceFile) -> list[str]:
    given = file.options.get("sep") or file.options.get("delimiter")
    if given is None:
        return list(_SEPARATORS)
    separator = str(given).replace(r"\t", "\t")
    if len(separator) != 1:
        raise InputError(f"source.options.sep must be one character, not {given!r}.", code="bad_setting")
    return [separator]


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _read_tidy(body: str, layout: Layout) -> Cells | None:
    """Arrow's reader is fast. But it knows no runs of spaces, and would take an open quote to the end of the file."""
    separator = layout.separator
    if separator == " " or f'{separator} "' in body or body.count('"') % 2:
        return None
    plain_names = [str(index) for index in range(len(layout.names))]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=plain_names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(plain_names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return Cells(table.rename_columns(layout.names), separator)


def _read_untidy(body: str, layout: Layout, path: str) -> Cells:
    names = list(layout.names)
    while not names[-1].strip():
        names.pop()
    rows = _rows_by_line(body, layout, path)
    # R's write.table puts a quoted number before each row, and no name above it.
    if rows and all(len(row) == len(names) + 1 for row in rows.values()) and re.match(r'\s*"\d+"', body):
        names.insert(0, "")
    for line_number, row in rows.items():
        has_extra_cells = any(cell.strip() for cell in row[len(names) :])
        if len(row) < len(names) or has_extra_cells:
            remedy = "Check its separator and quotes, and remove any notes below the table."
            if is_totals_word(next(cell for cell in row if cell.strip())):
                remedy = "It seems to be a totals row. Remove it."
            raise InputError(
                f"Cannot read {path}: line {line_number} has {len(row)} cells, and the header {len(names)}. {remedy}",
                code="damaged_file",
            )
    columns = [[row[index] for row in rows.values()] for index in range(len(names))]
    return Cells.of(names, columns, layout.separator)


def _rows_by_line(body: str, layout: Layout, path: str) -> dict[int, list[str]]:
    """The rows that are not blank, by the number of their last line in the file."""
    header_line = layout.skipped + 1
    lines = _without_padding(body, layout.separator)
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    rows: dict[int, list[str]] = {}
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows[header_line + reader.line_num] = row
    except csv.Error:
        line_number = max(rows, default=header_line) + 1
        raise InputError(
            f"Cannot read {path}: a quote at line {line_number} is not closed. Correct it.", code="damaged_file"
        ) from None
    return rows


def _without_padding(body: str, separator: str) -> Iterator[str]:
    """The lines, without spaces at their end or after a closing quote, which the csv module refuses."""
    for line in io.StringIO(body, newline=""):
        line = re.sub(r" +(?=\r?\n?\Z)", "", line)
        yield re.sub(f'" +(?={re.escape(separator)})', '"', line)
