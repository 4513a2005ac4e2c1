"""Opens a source without Spark: finds its files, and reads those that have types of their own, such as Parquet."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.errors import InputError
from earl_spark.io.formats import DATASET_FORMATS, format_of, has_cells
from earl_spark.io.storage import DriverPath, StoragePath
from earl_spark.io.table_formats import DELTA, check_in_no_table, is_delta, open_delta, with_delta_version
from earl_spark.io.typed_columns import with_spark_durations

if TYPE_CHECKING:
    from pyarrow.dataset import Dataset


def check_is_there(source: Source, file: StoragePath | None = None) -> StoragePath:
    """Refuses a source that is not there, or that only Spark could open."""
    if source.path is None:
        raise InputError("A table in a catalog needs Spark. Set engine: spark.", code="needs_spark")
    file = file or DriverPath.of(source.path)
    if not file.exists():
        raise no_such_source(source)
    if format_of(source) == "csv" and file.is_folder():
        raise InputError(
            f"The source {source.path} is a folder of text files, which needs Spark. Set engine: spark.",
            code="needs_spark",
        )
    return file


def no_such_source(source: Source) -> InputError:
    return InputError(f"The source {source.path} does not exist. Check the path.", code="bad_path")


def at_one_version(source: Source) -> Source:
    """The source, with a Delta table's version among its options."""
    if source.path is None or has_cells(source):
        return source
    folder = check_is_there(source)
    return with_delta_version(source, folder) if is_delta(source, folder) else source


def open_dataset(source: Source) -> Dataset:
    """`source` has been through `at_one_version`."""
    from pyarrow import dataset

    check_is_there(source)
    folder = DriverPath.of(str(source.path))
    file_format = format_of(source)
    if file_format == DELTA:
        return open_delta(source, folder)
    if file_format not in DATASET_FORMATS or source.options:
        raise InputError(
            f"Only Spark can read {source.path} in this format and with these options. Set engine: spark.",
            code="needs_spark",
        )
    try:
        open_as = partial(
            dataset.dataset, folder.inner, format=file_format, filesystem=folder.system, partitioning="hive"
        )
        opened = open_as()
        if (schema := with_spark_durations(opened.schema)) != opened.schema:
            opened = open_as(schema=schema)
    except (pa.ArrowException, OSError):
        raise _unreadable(source) from None
    within = [file.removeprefix(folder.inner).lstrip("/") for file in opened.files[:1] + opened.files[-1:]]
    check_in_no_table(source, [folder / file if file else folder for file in within])
    return opened


def read_dataset(dataset: Dataset, source: Source, names: list[str] | None = None) -> pa.Table:
    """The named columns, or all."""
    from pyarrow.dataset import field

    # A bare name with a dot in it would be taken for a path into a struct.
    columns = None if names is None else {name: field(name) for name in names}
    try:
        return dataset.to_table(columns)
    except (pa.ArrowException, OSError):
        raise _unreadable(source) from None


def _unreadable(source: Source) -> InputError:
    what = "JSON lines, with one object a line and one type a key" if format_of(source) == "json" else format_of(source)
    return InputError(
        f"Cannot read {source.path} as {what}. Check its files, or set source.format.", code="damaged_file"
    )
