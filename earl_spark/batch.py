"""The `score` command: from a source to Parquet or a CSV file, which appears whole or not at all."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from earl_spark.data import paths
from earl_spark.data.columns import kind_of
from earl_spark.data.delimited import read_cells, typed_column
from earl_spark.data.features import Number
from earl_spark.data.roles import find_columns
from earl_spark.data.tables import existing_path, format_of, is_small_file, open_dataset
from earl_spark.data.text import PATTERNS
from earl_spark.errors import InputError
from earl_spark.rule import Rule
from earl_spark.scoring import infinite_message, rename_notes, renames, score_columns, surprise_notes
from earl_spark.settings import Source
from earl_spark.spark.session import get_session
from earl_spark.workspace import new_name, uses_spark

_FORMULA = r"^\s*[=+\-@\t\r]"


def score_source(rule: Rule, source: Source, output: str, engine: str = "auto") -> dict[str, Any]:
    output = paths.absolute(output).rstrip("/")
    if paths.exists(output):
        raise InputError(f"The output {output} already exists. Choose a new path, or remove it first.")
    paths.make_folder(output.rpartition("/")[0] or "/", "OUTPUT")
    staged, as_csv = f"{output}.partial-{new_name()}", output.lower().endswith(".csv")
    spark = uses_spark(source, engine) and not (format_of(source) == "csv" and is_small_file(source))
    try:
        rows, notes = (_on_spark if spark else _in_process)(rule, source, staged, as_csv)
        paths.move(staged, output)
    finally:
        paths.remove(staged)
    return {"output": output, "engine": "spark" if spark else "local", "n": rows, "warnings": notes}


def _number_columns(rule: Rule) -> list[str]:
    return [feature.name for feature in rule.features if isinstance(feature, Number)]


def _in_process(rule: Rule, source: Source, path: str, as_csv: bool) -> tuple[int, list[str]]:
    text, numbers = format_of(source) == "csv", _number_columns(rule)
    table = read_cells(existing_path(source), source.options) if text else open_dataset(source).to_table()
    find_columns({"the rule": rule.columns}, table.column_names)

    def read(name: str) -> Any:
        return typed_column(name, table[name], as_text=name not in numbers) if text else table[name]

    added, notes = score_columns(rule, read, len(table))
    names, renamed = table.column_names, renames(rule, table.column_names)
    columns = table.columns
    if text and not as_csv:
        columns = [
            typed_column(name, cells, as_text=False, strict=False) for name, cells in zip(names, columns, strict=True)
        ]
    scored = pa.table([*columns, *map(pa.array, added.values())], [*(renamed.get(n, n) for n in names), *added])
    if as_csv:
        _write_csv([scored], path, scored.schema)
    else:
        paths.make_folder(path, "OUTPUT")
        system, inner = paths.locate(paths.join(path, "part-0.parquet"))
        pq.write_table(scored, inner, filesystem=system)
    return len(table), rename_notes(rule, names) + notes


def _on_spark(rule: Rule, source: Source, path: str, as_csv: bool) -> tuple[int, list[str]]:
    session = get_session()
    from pyspark.sql import Observation

    from earl_spark.spark import source as sources
    from earl_spark.spark.scoring import score_frame

    frame, numbers, observation = sources.load(session, source), _number_columns(rule), Observation()
    if sources.is_text(source):
        needed = find_columns({"the rule": rule.columns}, frame.columns)
        frame = sources.typed(frame, needed, frozenset(needed) - set(numbers), numbers)
    scored, parquet = score_frame(rule, frame, observation), f"{path}-rows" if as_csv else path
    try:
        scored.write.parquet(parquet)
        if as_csv:
            # One file can only be written by one process, which streams the rows.
            dataset = open_dataset(Source(path=parquet))
            _write_csv((pa.table(batch) for batch in dataset.to_batches()), path, dataset.schema)
    except Exception as error:
        if found := [name for name in numbers if infinite_message(name) in str(error)]:
            raise InputError(infinite_message(found[0])) from None
        raise
    finally:
        if as_csv:
            paths.remove(parquet)
    *surprises, fallbacks, rows = (observation.get[f"n{j}"] for j in range(len(rule.features) + 2))
    return rows, rename_notes(rule, frame.columns) + surprise_notes(rule, surprises, fallbacks)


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
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, PATTERNS["number"]))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
