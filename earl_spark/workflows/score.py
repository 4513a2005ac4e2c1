"""`score`: from a source to Parquet, a CSV file or a table, which appears whole or not at all."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from earl_spark.config.settings import TABLE, Source
from earl_spark.data.columns import kind_of
from earl_spark.engines.spark.session import get_session
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.cells import CELL_FORMATS, read_cells
from earl_spark.io.tables import existing_path, format_of, open_dataset, read_dataset, read_on_driver
from earl_spark.io.text import NUMERAL
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import (
    column_places,
    rename_notes,
    renames,
    score_columns,
    scoring_request,
    surprise_notes,
)
from earl_spark.workflows.run import new_name, uses_spark

_FORMULA = r"^\s*[=+\-@\t\r]"
Scored = tuple[int, list[str]]
"""The number of rows, and notes for the user."""


def score_source(rule: Rule, source: Source, output: str, engine: str = "auto") -> dict[str, Any]:
    spark = output.startswith(TABLE) or (uses_spark(source, engine) and not read_on_driver(source))
    if output.startswith(TABLE):
        rows, notes = _on_spark(rule, source, lambda frame: _save_table(frame, output.removeprefix(TABLE)))
    else:
        output = paths.absolute(output).rstrip("/")
        rows, notes = _to_path(rule, source, output, spark)
    return {"output": output, "engine": "spark" if spark else "local", "n": rows, "warnings": notes}


def _to_path(rule: Rule, source: Source, output: str, spark: bool) -> Scored:
    taken = InputError(f"The output {output} already exists. Choose a new path, or remove it first.")
    if paths.exists(output):
        raise taken
    parent, as_csv = output.rpartition("/")[0] or "/", output.lower().endswith(".csv")
    paths.make_folder(parent, "OUTPUT")
    # An object store cannot rename a folder. There Spark's _SUCCESS file marks a whole one.
    staged = paths.join(parent, f".partial-{new_name()}") if as_csv or paths.renames_folders(output) else output
    try:
        if spark:
            found = _on_spark(rule, source, lambda frame: _write_frame(frame, staged, as_csv))
        else:
            found = _in_process(rule, source, staged, as_csv)
        if staged != output:
            if paths.exists(output):
                raise taken
            paths.move(staged, output)
    except BaseException:
        paths.remove(staged)
        raise
    return found


def _in_process(rule: Rule, source: Source, path: str, as_csv: bool) -> Scored:
    existing_path(source)
    if format_of(source) in CELL_FORMATS:
        cells = read_cells(source, format_of(source), rule.columns)
        table, places = cells.table, column_places(rule, cells.table.column_names)
        # A CSV file gets the cells back as they were written, and Parquet gets them typed.
        others = {} if as_csv else {f"\0{at}": at for at in range(table.num_columns) if at not in places.values()}
        read = cells.typed(places | others, replace(scoring_request(rule), passed_on=frozenset(others)))
        columns = table.columns if as_csv else [read[name] for name in sorted(read, key=(places | others).__getitem__)]
    else:
        table = read_dataset(open_dataset(source), source)
        columns = table.columns
        read = {name: columns[at] for name, at in column_places(rule, table.column_names).items()}
    scores = score_columns(rule, {name: read[name] for name in rule.columns}, len(table))
    names, renamed = table.column_names, renames(rule, table.column_names)
    added = [pa.array(values, from_pandas=True) for values in scores.added.values()]
    scored = pa.table([*columns, *added], [*(renamed.get(name, name) for name in names), *scores.added])
    if as_csv:
        _write_csv([scored], path, scored.schema)
    else:
        paths.make_folder(path, "OUTPUT")
        system, inner = paths.locate(paths.join(path, "part-0.parquet"))
        pq.write_table(scored, inner, filesystem=system)
    return len(table), rename_notes(rule, names) + surprise_notes(rule, scores.surprises)


def _on_spark(rule: Rule, source: Source, write: Callable[[Any], None]) -> Scored:
    if source.path is not None and format_of(source) in CELL_FORMATS[1:]:
        raise InputError(f"Spark cannot read {source.path}. Score it to Parquet or CSV instead of a table.")
    session = get_session()
    from pyspark.sql import Observation

    from earl_spark.engines.spark.failures import explained
    from earl_spark.engines.spark.source import load
    from earl_spark.rules.spark_scoring import score_frame

    frame, observation = load(session, source, scoring_request(rule)), Observation()
    with explained("the output"):
        write(score_frame(rule, frame, observation))
    *surprises, rows = (observation.get[f"n{place}"] for place in range(len(observation.get)))
    return rows, rename_notes(rule, frame.columns) + surprise_notes(rule, surprises)


def _save_table(frame: Any, name: str) -> None:
    if frame.sparkSession.catalog.tableExists(name):
        raise InputError(f"The table {name} already exists. Choose a new name, or drop it first.")
    frame.write.saveAsTable(name)


def _write_frame(frame: Any, path: str, as_csv: bool) -> None:
    if not as_csv:
        frame.write.parquet(path)
        return
    try:
        frame.write.parquet(f"{path}-rows")
        # One file can only be written by one process, which streams the rows.
        dataset = open_dataset(Source(path=f"{path}-rows", format="parquet"))
        _write_csv((pa.table(batch) for batch in dataset.to_batches()), path, dataset.schema)
    finally:
        paths.remove(f"{path}-rows")


def _write_csv(tables: Iterable[pa.Table], path: str, schema: pa.Schema) -> None:
    if nested := [field.name for field in schema if kind_of(field.type) == "other"]:
        raise InputError(f"Column {nested[0]!r} cannot be written as CSV. Write Parquet instead.")
    names = ["'" + name if re.match(_FORMULA, name) else name for name in schema.names]
    system, inner = paths.locate(path)
    with system.open_output_stream(inner, compression=None) as stream:
        csv.write_csv(pa.table([pa.array([], pa.string())] * len(names), names), stream)
        for table in tables:
            safe = pa.table([_defused(column) for column in table.columns], names)
            csv.write_csv(safe, stream, csv.WriteOptions(include_header=False))


def _defused(column: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    if kind_of(column.type) != "text":
        return column
    text = column.cast(pa.string())
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, NUMERAL))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
