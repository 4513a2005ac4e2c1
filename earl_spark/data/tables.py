"""Reads a pandas DataFrame, a file or a folder into one Arrow table in this process."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from earl_spark.data import paths
from earl_spark.data.delimited import read_cells, typed_column
from earl_spark.data.predicate import keep_rows, predicate_columns
from earl_spark.data.records import POSITION, block_rows
from earl_spark.data.roles import find_columns
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from earl_spark.engine import Request
    from earl_spark.settings import Source

SMALL_FILE_BYTES = 256_000_000
_FORMATS = {
    ".csv": "csv",
    ".tsv": "csv",
    ".txt": "csv",
    ".dat": "csv",
    ".json": "json",
    ".jsonl": "json",
    ".orc": "orc",
}


def format_of(source: Source) -> str:
    if source.format:
        return source.format.lower()
    name = str(source.path).rstrip("/").lower().removesuffix(".gz")
    return _FORMATS.get(PurePosixPath(name).suffix, "parquet")


def is_small_file(source: Source) -> bool:
    local = None if source.path is None else paths.local_path(source.path)
    return local is not None and local.is_file() and local.stat().st_size <= SMALL_FILE_BYTES


def read_table(data: Source | pd.DataFrame, request: Request) -> pa.Table:
    """The requested columns of the rows that pass the filter, and each row's POSITION before it."""
    if isinstance(data, pd.DataFrame):
        present, size = [str(name) for name in data.columns], len(data)

        def column(name: str) -> Any:
            return from_pandas(name, data.iloc[:, present.index(name)])

    elif format_of(data) == "csv":
        cells = read_cells(existing_path(data), data.options)
        present, size = cells.column_names, len(cells)

        def column(name: str) -> Any:
            return typed_column(name, cells[name], name in request.as_text, strict=name in wanted)

    else:
        dataset = open_dataset(data)
        present, size = dataset.schema.names, dataset.count_rows()
        loaded = dataset.to_table(_needed(request, present))

        def column(name: str) -> Any:
            return loaded[name]

    wanted = find_columns(request.columns, present)
    table = pa.table({name: column(name) for name in _needed(request, present)} | {POSITION: np.arange(size)})
    return (table if request.filter is None else keep_rows(table, request.filter)).select([*wanted, POSITION])


def _needed(request: Request, present: Sequence[str]) -> list[str]:
    filtered = [] if request.filter is None else predicate_columns(request.filter, present)
    return find_columns({**request.columns, "filter": filtered}, present)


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
        raise InputError(f"Cannot read {path} as {kind}. Check the file, or set source.format.") from None


def from_pandas(name: str, values: pd.Series) -> Any:
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    try:
        return pa.array(values.astype(float) if values.dtype == np.float16 else values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        raise InputError(
            f"Column {name!r} mixes types, such as numbers and text. Correct the stray values, or convert it."
        ) from None


def cut(table: pa.Table) -> list[pa.Table]:
    """Blocks of even size."""
    size = -(-len(table) // max(round(len(table) / block_rows(table.num_columns)), 1)) or 1
    return [table.slice(start, size) for start in range(0, len(table), size)]
