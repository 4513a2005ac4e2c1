"""Reads a pandas DataFrame, a file or a folder into one Arrow table in this process."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from earl_spark.data.filters import filter_columns, keep_rows, without_case
from earl_spark.data.names import find_columns, respelled
from earl_spark.data.records import POSITION, block_rows
from earl_spark.errors import InputError, refuse
from earl_spark.io import paths
from earl_spark.io.cells import CELL_FORMATS, read_cells

if TYPE_CHECKING:
    from earl_spark.config.settings import Source
    from earl_spark.engines.base import Request

SMALL_FILE_BYTES = 256_000_000
_FORMATS = {
    **dict.fromkeys(("csv", "tsv", "txt", "dat"), "csv"),
    "json": "json",
    "jsonl": "json",
    "orc": "orc",
    "parquet": "parquet",
    "xlsx": "xlsx",
    "xlsm": "xlsx",
    "xls": "xlsx",
    "dta": "stata",
    "sas7bdat": "sas7bdat",
    "xpt": "xport",
}


def format_of(source: Source) -> str:
    """As given; or by the name of the file, or of the first in the folder; or by how the file starts."""
    if source.format:
        return _FORMATS.get(source.format.lower(), source.format.lower())
    first = first_file(source)
    for name in (source.path, first):
        if kind := _FORMATS.get(PurePosixPath(str(name).rstrip("/").lower().removesuffix(".gz")).suffix[1:]):
            return kind
    if first is None:
        return "parquet"
    with first.open("rb") as stream:
        return {b"PAR": "parquet", b"ORC": "orc"}.get(stream.read(3), "csv")


def first_file(source: Source) -> Path | None:
    """The first data file of a local source."""
    place = None if source.path is None else paths.local_path(source.path)
    while place is not None and place.is_dir():
        place = min((own for own in place.iterdir() if not own.name.startswith((".", "_"))), default=None)
    return place if place is not None and place.is_file() else None


def is_small_file(source: Source) -> bool:
    local = None if source.path is None else paths.local_path(source.path)
    limit = SMALL_FILE_BYTES / (5 if str(source.path).endswith(".gz") else 1)
    return local is not None and local.is_file() and local.stat().st_size <= limit


def read_on_driver(source: Source) -> bool:
    """Such a file has one reader for both engines, so that it cannot mean two things."""
    return source.path is not None and format_of(source) in CELL_FORMATS[not is_small_file(source) :]


def read_table(data: Source | pd.DataFrame, request: Request) -> pa.Table:
    """The requested columns of the rows that pass the filter, and each row's POSITION before it."""
    predicate = request.filter
    if isinstance(data, pd.DataFrame):
        columns = pandas_columns(data, _places(request, [str(name) for name in data.columns]))
    elif format_of(data) in CELL_FORMATS:
        existing_path(data)
        cells = read_cells(data, format_of(data), request.names)
        columns = cells.typed(_places(request, cells.table.column_names), request)
        predicate = predicate and without_case(predicate, [n for n, own in columns.items() if own.type == pa.string()])
    else:
        dataset = open_dataset(data)
        places = _places(request, dataset.schema.names)
        loaded = read_dataset(dataset, data, [dataset.schema.names[place] for place in places.values()])
        columns = dict(zip(places, loaded.columns, strict=True))
    table = pa.table(columns)
    table = table.append_column(POSITION, pa.array(np.arange(len(table))))
    return (table if predicate is None else keep_rows(table, predicate)).select([*request.names, POSITION])


def _places(request: Request, present: Sequence[str]) -> dict[str, int]:
    present = respelled(present, request.names)
    filtered = [] if request.filter is None else filter_columns(request.filter, present)
    return {name: present.index(name) for name in find_columns({**request.columns, "filter": filtered}, present)}


def existing_path(source: Source) -> str:
    if source.path is None:
        raise InputError("A table or SQL source needs Spark. Set engine: spark.")
    if not paths.exists(source.path):
        raise InputError(f"The source {source.path} does not exist. Check the path.")
    if format_of(source) == "csv" and paths.is_folder(source.path):
        raise InputError(f"The source {source.path} is a folder of text files, which needs Spark. Set engine: spark.")
    return source.path


def open_dataset(source: Source) -> Any:
    from pyarrow import dataset

    path, kind = existing_path(source), format_of(source)
    if kind not in ("parquet", "orc", "json") or source.options or paths.exists(paths.join(path, "_delta_log")):
        raise InputError(f"Only Spark can read {path} in this format and with these options. Set engine: spark.")
    system, inner = paths.locate(path)
    try:
        return dataset.dataset(inner, format=kind, filesystem=system, partitioning="hive")
    except (pa.ArrowException, OSError):
        raise _unreadable(source) from None


def read_dataset(dataset: Any, source: Source, columns: list[str] | None = None) -> pa.Table:
    from pyarrow.dataset import field

    try:
        # A bare name with a dot in it would be taken for a path into a struct.
        return dataset.to_table(columns and {name: field(name) for name in columns})
    except (pa.ArrowException, OSError):
        raise _unreadable(source) from None


def _unreadable(source: Source) -> InputError:
    return InputError(f"Cannot read {source.path} as {format_of(source)}. Check its files, or set source.format.")


def pandas_columns(frame: pd.DataFrame, places: dict[str, int]) -> dict[str, Any]:
    columns, problems = {}, []
    for name, place in places.items():
        values = frame.iloc[:, place]
        values = values.sparse.to_dense() if isinstance(values.dtype, pd.SparseDtype) else values
        try:
            columns[name] = pa.array(values.astype(float) if values.dtype == np.float16 else values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            problems.append(
                f"Column {name!r} mixes types, such as numbers and text. Correct the stray values, or convert it."
            )
    refuse(problems)
    return columns


def cut(table: pa.Table) -> list[pa.Table]:
    """Blocks of even size."""
    size = -(-len(table) // max(round(len(table) / block_rows(table.num_columns)), 1)) or 1
    return [table.slice(start, size) for start in range(0, len(table), size)]
