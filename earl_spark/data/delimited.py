"""Reads a delimited text file as text cells, and types its columns."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from earl_spark.data import paths
from earl_spark.data.text import NULL_WORDS, PATTERNS, TRAILING_ZEROS, decide_kind, decode
from earl_spark.errors import InputError, listing

_SEPARATORS = ",;\t| "
_TYPES = {"integer": pa.int64(), "real": pa.float64(), "boolean": pa.bool_(), "empty": pa.float64()}


def read_cells(path: str, options: Mapping[str, Any]) -> pa.Table:
    """Every cell as it is written."""
    if unknown := set(options) - {"sep", "delimiter", "header"}:
        raise InputError(f"source.options has {listing(sorted(unknown))}. A single text file takes only 'sep'.")
    system, inner = paths.locate(path)
    with system.open_input_stream(inner) as stream:
        text = decode(stream.read())
    header = text.lstrip("\r\n").partition("\n")[0]
    if not header.strip():
        raise InputError(f"The file {path} is empty. Check the source.")
    separator = str(options.get("sep") or options.get("delimiter") or _separator(header))
    names = next(csv.reader([header], delimiter=separator))
    try:
        return arrow_csv.read_csv(
            io.BytesIO(text.encode()),
            parse_options=arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            convert_options=arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        # Arrow's message quotes the row, so only its counts are passed on.
        counts = re.search(r"Expected (\d+) columns, got (\d+)", str(error))
        cause = f"a row has {counts[2]} cells and the header {counts[1]}" if counts else "it is not a table"
        raise InputError(f"Cannot read {path}: {cause}. Check its separator and quotes.") from None


def _separator(header: str) -> str:
    bare = re.sub(r'"[^"]*"', "", header)
    return max(_SEPARATORS[:-1], key=bare.count) if any(mark in bare for mark in _SEPARATORS[:-1]) else " "


def typed_column(name: str, cells: Any, as_text: bool, strict: bool = True) -> Any:
    """`as_text` keeps numerals as the labels that they are, so that 007 and 1.10 survive."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(NULL_WORDS)), None, cells)
    present = len(cells) - cells.null_count
    matches = {key: pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0 for key, pattern in PATTERNS.items()}
    kind = decide_kind(name, present, matches, strict and not as_text)
    if as_text and kind == "real":
        return pc.replace_substring_regex(cells, TRAILING_ZEROS, "") if matches["whole"] == present else cells
    return cells if kind == "text" else pc.utf8_ltrim(cells, "+").cast(_TYPES[kind])
