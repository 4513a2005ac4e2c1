"""Reads a delimited text file as cells of text. The header is the line that has the most of the wanted names."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from earl_spark.data.names import name_key
from earl_spark.errors import InputError
from earl_spark.io.text import decode

HEADER_LINES = 50
_SEPARATORS = ",;\t| "


@dataclass(frozen=True)
class Layout:
    """The header is `names`, after `skipped` lines. The rows begin at the character `start`."""

    separator: str
    names: list[str]
    skipped: int
    start: int


def names_found(cells: Sequence[str], wanted: Collection[str]) -> int:
    """`wanted` holds name keys."""
    return len(set(map(name_key, cells)).intersection(wanted))


def find_layout(text: str, wanted: Collection[str], options: Mapping[str, Any], path: str) -> Layout:
    given = options.get("sep") or options.get("delimiter")
    lines = re.finditer(r"([^\r\n]*)(\r\n?|\n|$)", text)
    separators = _SEPARATORS if given is None else [str(given).replace(r"\t", "\t")]
    if any(len(separator) != 1 for separator in separators):
        raise InputError(f"source.options.sep must be one character, not {given!r}.")
    layouts = [
        Layout(separator, _split(line[1], separator), number, line.end())
        for number, line in enumerate(islice(lines, HEADER_LINES))
        for separator in sorted(separators, key=lambda own: (own == " ", -line[1].count(own)))
        if line[1].strip(_SEPARATORS) and "\0" not in line[1]
    ]
    if not layouts:
        raise InputError(f"The file {path} is empty, or is not text. Check the source.")
    keys = set(map(name_key, wanted))
    return max(layouts, key=lambda layout: (names_found(layout.names, keys), -layout.skipped))


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(_reader([line.strip(" ")], separator, strict=False), [])
    except csv.Error:
        return []


def _reader(lines: Any, separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def read_delimited(
    content: bytes, wanted: Collection[str], options: Mapping[str, Any], path: str
) -> tuple[pa.Table, str]:
    """Every cell as it is written, and the separator."""
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error):
        raise InputError(f"The file {path} is cut short or damaged. Export it again.") from None
    text = decode(content, options.get("encoding"))
    layout = find_layout(text, wanted, options, path)
    body, separator = text[layout.start :], layout.separator
    if not names_found(layout.names, set(map(name_key, wanted))) and wanted:
        return pa.table([pa.array([], pa.string())] * len(layout.names), layout.names), separator
    # Arrow is fast, but knows no runs of spaces, and would take an open quote to the end of the file.
    if separator != " " and f'{separator} "' not in body and body.count('"') % 2 == 0:
        places = [str(place) for place in range(len(layout.names))]
        try:
            table = arrow_csv.read_csv(
                io.BytesIO(body.encode()),
                arrow_csv.ReadOptions(column_names=places),
                arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
            )
            return table.rename_columns(layout.names), separator
        except pa.ArrowInvalid:
            pass
    return _read_untidy(body, layout, path), separator


def _read_untidy(body: str, layout: Layout, path: str) -> pa.Table:
    names, rows = layout.names, {}
    while not names[-1].strip():
        names = names[:-1]
    lines = (re.sub(r" +(?=\r?\n?\Z)", "", line) for line in io.StringIO(body, newline=""))
    reader = _reader(
        (re.sub(f'" +(?={re.escape(layout.separator)})', '"', line) for line in lines), layout.separator, True
    )
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows[layout.skipped + 1 + reader.line_num] = row
    except csv.Error:
        line = max(rows, default=layout.skipped + 1) + 1
        raise InputError(f"Cannot read {path}: a quote at line {line} is not closed. Correct it.") from None
    # R's write.table puts a quoted number before each row, and no name above it.
    if rows and all(len(row) == len(names) + 1 for row in rows.values()) and re.match(r'\s*"\d+"', body):
        names = ["", *names]
    for line, row in rows.items():
        if len(row) < len(names) or any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"Cannot read {path}: line {line} has {len(row)} cells, and the header {len(names)}. "
                "Check its separator and quotes, and remove any notes below the table."
            )
    return pa.table(
        [pa.array([row[place] for row in rows.values()], pa.string()) for place in range(len(names))], names
    )
