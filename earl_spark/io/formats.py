"""The file formats, and how a source's format is told.

A new format needs its suffixes in SUFFIXES, and one of two ways to be read. Both engines and `score` then take it.

- If pyarrow.dataset reads it, list it in DATASET_FORMATS. Its columns keep their types.
- Otherwise write a reader that gives its cells as text, and list it in CELL_READERS. Types are then told from the text,
  as in a CSV file. `statistical.py` has examples, and `signatures.py` tells such a format from its first bytes.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from earl_spark.config.locations import Source
from earl_spark.io import paths
from earl_spark.io.cells import Cells, SourceFile
from earl_spark.io.delimited import read_delimited
from earl_spark.io.r_files import read_r
from earl_spark.io.statistical import read_sas, read_sas_transport, read_spss, read_spss_portable, read_stata
from earl_spark.io.workbooks import read_workbook

CELL_READERS: dict[str, Callable[[SourceFile], Cells]] = {
    "csv": read_delimited,
    "xlsx": read_workbook,
    "stata": read_stata,
    "sas7bdat": read_sas,
    "xport": read_sas_transport,
    "spss": read_spss,
    "por": read_spss_portable,
    "r": read_r,
}
ZIP = "zip"
"""An archive, which holds a file for one of CELL_READERS."""
DATASET_FORMATS = ("parquet", "orc", "json", "feather")
"""By pyarrow's names. A format that is neither here nor in CELL_READERS is left to Spark."""
_ALSO_READ_BY_SPARK = ("csv", "parquet", "orc", "json")

SUFFIXES = {
    "csv": "csv",
    "tsv": "csv",
    "txt": "csv",
    "dat": "csv",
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
    "sav": "spss",
    "zsav": "spss",
    "por": "por",
    "rds": "r",
    "rda": "r",
    "rdata": "r",
    "feather": "feather",
    "arrow": "feather",
    "zip": ZIP,
}
_FIRST_BYTES = {b"PAR1": "parquet", b"ORC": "orc", b"ARROW1": "feather"}
_SMALL_FILE_BYTES = 256_000_000
_GZIP_RATIO = 5


def format_of(source: Source) -> str:
    """As given; or by the name of the file, or of the first in the folder; or by how the file starts."""
    if source.format:
        return SUFFIXES.get(source.format.lower(), source.format.lower())
    first = first_file(source)
    for path in (source.path, first):
        if (suffix := suffix_of(str(path))) in SUFFIXES:
            return SUFFIXES[suffix]
    if first is None:
        return "parquet"
    with first.open("rb") as stream:
        head = stream.read(8)
    return next((file_format for start, file_format in _FIRST_BYTES.items() if head.startswith(start)), "csv")


def suffix_of(path: str) -> str:
    """Without its dot, and without that of a compression after it."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.rstrip("/").lower())
    return PurePosixPath(name).suffix.removeprefix(".")


def has_cells(source: Source) -> bool:
    return source.path is not None and format_of(source) in (*CELL_READERS, ZIP)


def first_file(source: Source) -> Path | None:
    """The first data file of a local source. Spark's own files start with a dot or an underscore."""
    path = None if source.path is None else paths.local_path(source.path)
    while path is not None and path.is_dir():
        path = min((entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))), default=None)
    return path if path is not None and path.is_file() else None


def is_small_file(source: Source) -> bool:
    path = None if source.path is None else paths.local_path(source.path)
    if path is not None and (path / "_delta_log").is_dir():
        # The Spark that earl-spark starts has no library for Delta.
        return sum(file.stat().st_size for file in path.rglob("*.parquet")) <= _SMALL_FILE_BYTES
    if path is None or not path.is_file():
        return False
    limit = _SMALL_FILE_BYTES / _GZIP_RATIO if path.suffix in (".gz", ".bz2", ".xz") else _SMALL_FILE_BYTES
    return path.stat().st_size <= limit


def is_unknown_to_spark(source: Source) -> bool:
    only_ours = {*CELL_READERS, ZIP, *DATASET_FORMATS} - set(_ALSO_READ_BY_SPARK)
    return source.path is not None and format_of(source) in only_ours


def is_read_on_driver(source: Source) -> bool:
    """What Spark cannot read, and a small text file. With one reader for both engines, it cannot mean two things."""
    return is_unknown_to_spark(source) or (is_small_file(source) and format_of(source) == "csv")
