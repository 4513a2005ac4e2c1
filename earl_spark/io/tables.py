"""Reads a frame, a file or a folder into one Arrow table in this process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.data.code_lists import entry_count
from earl_spark.data.columns import ArrowColumn, Kind, is_category, kind_of
from earl_spark.data.filters import compared_values, filter_columns, passes_filter, without_case
from earl_spark.data.missing import MissingValues
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.records import POSITION, block_rows
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem, listing
from earl_spark.io.archives import MAX_FILE_BYTES, read_file
from earl_spark.io.cells import Cells, SourceFile, Typed
from earl_spark.io.datasets import check_is_there, open_dataset, read_dataset
from earl_spark.io.formats import format_of, has_cells
from earl_spark.io.frames import HeldFrame
from earl_spark.io.odd_rows import totals_warnings
from earl_spark.io.readings import stated_decimal_mark
from earl_spark.io.storage import StoragePath
from earl_spark.io.typed_columns import as_requested

_FILE_OPTIONS = ("sep", "delimiter", "decimal", "encoding", "sheet", "member", "catalog")


@dataclass(frozen=True)
class ReadTable:
    """`Typed` says what the other fields are."""

    table: pa.Table
    categories: frozenset[str]
    warnings: list[Problem]
    missing: MissingValues

    @property
    def kinds(self) -> dict[str, Kind]:
        return {field.name: kind_of(field.type) for field in self.table.schema if field.name != POSITION}


def read_table(data: Source | HeldFrame, request: Request, file: StoragePath | None = None) -> ReadTable:
    """The requested columns of the rows that pass the filter, and each row's POSITION before it.

    `file` is the source's path as Spark reaches it, for a format that Spark cannot read.
    """
    predicate = request.filter
    if isinstance(data, Source) and has_cells(data):
        cells = read_cells(data, request.names, file)
        indices = _indices(request, cells.table.column_names)
        typed = cells.typed(indices, request)
        typed = replace(typed, warnings=[*typed.warnings, *totals_warnings(cells.table)])
        for_filter = typed.columns | _labelled_for_filter(cells, indices, request)
        if predicate is not None:
            predicate = without_case(predicate, [name for name in indices if for_filter[name].type == pa.string()])
    else:
        typed = _typed_columns(data, request)
        for_filter = typed.columns
    table = pa.table({name: typed.columns[name] for name in request.names})
    table = table.append_column(POSITION, pa.array(np.arange(len(table))))
    if predicate is not None:
        table = table.filter(passes_filter(predicate, for_filter, len(table)))
    warnings = [warning for warning in typed.warnings if warning.column in (None, *request.names)]
    return ReadTable(table, typed.categories, warnings, typed.missing)


def column_names(data: Source | HeldFrame, wanted: Sequence[str], file: StoragePath | None = None) -> list[str]:
    """The `wanted` ones help to find a header."""
    if isinstance(data, HeldFrame):
        return data.names
    return list(
        read_cells(data, wanted, file).table.column_names if has_cells(data) else open_dataset(data).schema.names
    )


def read_whole(source: Source, request: Request) -> pa.Table:
    """Every column, under its own name."""
    if has_cells(source):
        return read_cells(source, request.names).all_typed(request)
    return read_dataset(open_dataset(source), source)


def _typed_columns(data: Source | HeldFrame, request: Request) -> Typed:
    if isinstance(data, HeldFrame):
        columns = data.columns(_indices(request, data.names), request)
    else:
        dataset = open_dataset(data)
        indices = _indices(request, dataset.schema.names)
        loaded = read_dataset(dataset, data, [dataset.schema.names[index] for index in indices.values()])
        named = zip(indices, loaded.columns, strict=True)
        columns = {name: as_requested(column, name, request) for name, column in named}
    categories = frozenset(name for name, column in columns.items() if is_category(column.type))
    return Typed(columns, categories, warnings=[], missing=request.missing)


def _labelled_for_filter(cells: Cells, indices: Mapping[str, int], request: Request) -> dict[str, ArrowColumn]:
    """A column with value labels is what the filter compares it with: `sex = 2` and `sex = 'Female'` both work."""
    if request.filter is None or not cells.labels:
        return {}
    compared = compared_values(request.filter, list(indices))
    labelled = {name: index for name, index in indices.items() if index in cells.labels and name in compared}
    numbers = frozenset(name for name in labelled if not any(isinstance(value, str) for value in compared[name]))
    as_compared = Request({}, frozenset(labelled) - numbers, numbers, missing=request.missing, sought=compared)
    return cells.typed(labelled, as_compared).columns


def _indices(request: Request, present: Sequence[str]) -> dict[str, int]:
    """Where the columns are that the request and its filter need."""
    present = respelled(present, request.names)
    wanted = {**request.columns, "filter": filter_columns(request.filter, present)}
    return {name: present.index(name) for name in find_columns(wanted, present)}


def read_cells(source: Source, wanted: Sequence[str], file: StoragePath | None = None) -> Cells:
    """Every cell of a source that `has_cells`."""
    file = check_is_there(source, file)
    # Spark's users write header: true by habit, and a header is always needed.
    if unknown := set(source.options) - {*_FILE_OPTIONS, "header"}:
        raise InputError(
            f"source.options has {listing(sorted(unknown))}. A single file takes {listing(_FILE_OPTIONS)}.",
            code="unknown_setting",
        )
    content = SourceFile(str(source.path), file.read_bytes("source", MAX_FILE_BYTES), source.options, wanted)
    cells = read_file(content, format_of(source)).tidied()
    return replace(cells, decimal_mark=stated_decimal_mark(source.options))


def cut_into_blocks(table: pa.Table) -> list[pa.Table]:
    """Blocks of even size."""
    codes_in_a_row = entry_count(table) / max(len(table), 1)
    blocks = max(round(len(table) / block_rows(table.num_columns, codes_in_a_row)), 1)
    size = max(ceil(len(table) / blocks), 1)
    return [table.slice(start, size) for start in range(0, len(table), size)]
