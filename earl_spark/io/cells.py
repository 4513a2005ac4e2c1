"""A file as cells of text, and how those get their types. All but Parquet and its like pass through."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.data.columns import ArrowColumn
from earl_spark.data.missing import MissingValues
from earl_spark.data.names import column_indices, name_key
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem, listing
from earl_spark.io.charsets import decode
from earl_spark.io.pandas_columns import with_none
from earl_spark.io.readings import BLANKS, choose_readings, converted, count_patterns, null_words, trimmed
from earl_spark.io.value_labels import ValueLabels

HEADER_LINES = 50
"""The header is looked for in this many lines, since a title or notes may come before it."""


@dataclass(frozen=True)
class SourceFile:
    """What a reader is given. `options` are the source's, and the `wanted` columns help to find the header."""

    path: str
    content: bytes
    options: Mapping[str, object]
    wanted: Sequence[str]

    @property
    def encoding(self) -> str | None:
        return str(self.options["encoding"]) if self.options.get("encoding") else None

    def count_wanted(self, names: Sequence[str]) -> int:
        return len({name_key(name) for name in names} & {name_key(name) for name in self.wanted})


@dataclass(frozen=True)
class Typed:
    """`categories` are the `columns` that the source itself declares to hold labels.

    `missing` are the request's, with the value label of each code among them, and the code of each label.
    """

    columns: dict[str, ArrowColumn]
    categories: frozenset[str]
    warnings: list[Problem]
    missing: MissingValues


@dataclass(frozen=True)
class Cells:
    """A table of strings, as they are written. The `separator` of a text file hints at its decimal mark.

    A statistical file may have value `labels` for some columns, or declare them `categories`. Both go by index.
    """

    table: pa.Table
    separator: str = ","
    decimal_mark: str | None = None
    labels: Mapping[int, ValueLabels] = field(default_factory=dict)
    categories: frozenset[int] = frozenset()

    @staticmethod
    def of(names: Sequence[str], columns: Sequence[Sequence[str]], separator: str = ",") -> Cells:
        return Cells(pa.table([pa.array(cells, pa.string()) for cells in columns], list(names)), separator)

    def tidied(self) -> Cells:
        """Without blank rows, or blanks around the names."""
        is_filled = [pc.not_equal(pc.utf8_trim(column, BLANKS), "") for column in self.table.columns]
        table = self.table.filter(reduce(pc.or_, is_filled))
        return replace(self, table=table.rename_columns([name.strip(BLANKS) for name in table.column_names]))

    def typed(self, indices: Mapping[str, int], request: Request) -> Typed:
        """The columns at these indices, under these names."""
        columns = {}
        categories = {name for name, index in indices.items() if index in self.categories} - request.as_numbers
        unread_labels = []
        markers = dict(request.missing.by_column)
        for name, index in indices.items():
            cells = trimmed(self.table.column(index), null_words(name, request))
            labels = self.labels.get(index)
            if labels is not None and labels.are_numerals(cells, request.missing.of(name)):
                cells, labels = trimmed(labels.applied(cells), null_words(name, request)), None
            if labels is None:
                columns[name] = request.missing.of(name).blanked(cells)
                continue
            markers[name] = labels.in_both_spellings(request.missing.of(name))
            cells = markers[name].blanked(cells)
            if labels.are_read(cells, name, request):
                cells = trimmed(labels.applied(cells), null_words(name, request))
                categories.add(name)
            else:
                unread_labels += labels.warnings_if_unread(cells, name, request)
            columns[name] = cells

        counts = {name: count_patterns(cells) for name, cells in columns.items()}
        request = replace(request, as_text=request.as_text | categories)
        for name, reading in choose_readings(counts, request, self.separator, self.decimal_mark).items():
            # A marker can be written in more ways than its text shows, such as -99,0.
            columns[name] = request.missing.of(name).blanked(converted(columns[name], reading))
        return Typed(columns, frozenset(categories), unread_labels, replace(request.missing, by_column=markers))

    def all_typed(self, request: Request) -> pa.Table:
        """Every column, under its own name. Those that the request does not name stay text where they are in doubt."""
        requested = column_indices(request.columns, self.table.column_names)
        others: dict[str, int] = {}
        for index, name in enumerate(self.table.column_names):
            if index not in requested.values():
                # Where columns share a name, the later ones get one that no column has.
                others[f"\0{index}" if name in others or name in requested else name] = index
        indices = requested | others
        columns = self.typed(indices, replace(request, passed_on=frozenset(others))).columns
        return pa.table([columns[name] for name in sorted(columns, key=indices.__getitem__)], self.table.column_names)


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
    columns = [[cell_text(value, file.encoding) for value in values.to_numpy()] for _, values in frame.items()]
    return Cells.of([cell_text(name) for name in frame.columns], columns)


def cell_text(value: object, encoding: object = None) -> str:
    """A value that another library has read, as a text file would hold it."""
    if isinstance(value, bytes):
        return decode(value, encoding)
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        is_whole = abs(float(value)) < 2**53 and value % 1 == 0
        return str(int(value)) if is_whole else str(value)
    if isinstance(value, datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    # As in a text file, an accent is the same however it was composed.
    return unicodedata.normalize("NFC", str(value))


def as_dates(seconds: np.ndarray, origin: str) -> np.ndarray:
    """The text of the times that are so many seconds after the `origin`, and None for NaN. The year may be 9999."""
    is_known = np.isfinite(seconds)
    milliseconds = np.round(np.where(is_known, seconds, 0) * 1000).astype(np.int64)
    times = pd.Series(np.datetime_as_string(np.datetime64(origin, "ms") + milliseconds), dtype=object)
    text = times.str.replace("T", " ").str.replace(r"( 00:00:00)?\.000$", "", regex=True)
    return with_none(text.to_numpy(), ~is_known)


def value_labels(by_code: Mapping[float | int, str]) -> ValueLabels:
    spelled = {cell_text(code).strip(BLANKS): cell_text(label).strip(BLANKS) for code, label in by_code.items()}
    return ValueLabels({code: label for code, label in spelled.items() if code and label})


def choose_member(file: SourceFile, members: Sequence[str], columns_of: Callable[[str], Sequence[str] | None]) -> str:
    """Of a file's tables: the one that the options name, or the only one, or the one with the most wanted columns.

    `columns_of` gives None for one that cannot be read.
    """
    if "member" in file.options:
        chosen = [member for member in members if str(file.options["member"]) in (member, member.rpartition("/")[2])]
    elif len(members) == 1:
        chosen = list(members)
    else:
        columns = {member: columns_of(member) for member in members}
        wanted = {member: file.count_wanted(names) for member, names in columns.items() if names is not None}
        most = max(wanted.values(), default=0)
        # The table may be the one that is damaged, and another that shares its id must not stand in for it.
        is_whole = len(wanted) == len(members) or most == file.count_wanted(file.wanted) > 0
        chosen = [member for member, count in wanted.items() if count == most and is_whole]
    if len(chosen) != 1:
        raise InputError(
            f"{file.path} holds {listing(members)}. Choose the table with source.options.member.", code="unknown_member"
        )
    return chosen[0]
