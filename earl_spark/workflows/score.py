"""`score`: from a source to Parquet, a CSV file or a table, which appears whole or not at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from earl_spark.config.locations import TABLE, EngineChoice, Source
from earl_spark.data.columns import ArrowColumn
from earl_spark.engines.base import Frame
from earl_spark.engines.choice import uses_spark
from earl_spark.engines.spark.session import get_session
from earl_spark.errors import InputError, Problem
from earl_spark.io import paths
from earl_spark.io.csv_output import write_csv
from earl_spark.io.formats import CELL_READERS, format_of, is_read_on_driver, is_unknown_to_spark
from earl_spark.io.tables import existing_path, open_dataset, read_cells, read_dataset
from earl_spark.results.commands import ScoringRun
from earl_spark.rules.columns import find_rule_columns, rename_warnings, renames, scoring_request, surprise_warnings
from earl_spark.rules.rule import Rule
from earl_spark.rules.scoring import score_columns


@dataclass(frozen=True)
class _Written:
    rows: int
    warnings: list[Problem]


def score_source(rule: Rule, source: Source, output: str, engine: EngineChoice = "auto") -> ScoringRun:
    if output.startswith(TABLE):
        on_spark = True
        written = _score_on_spark(rule, source, write=partial(_save_table, name=output.removeprefix(TABLE)))
    else:
        on_spark = uses_spark(source, engine) and not is_read_on_driver(source)
        output = paths.absolute(output).rstrip("/")
        written = _score_to_path(rule, source, output, on_spark)
    return ScoringRun(output=output, engine="spark" if on_spark else "local", n=written.rows, warnings=written.warnings)


def _score_to_path(rule: Rule, source: Source, output: str, on_spark: bool) -> _Written:
    _check_unused(output)
    as_csv = output.lower().endswith(".csv")
    parent = output.rpartition("/")[0] or "/"
    paths.make_folder(parent, "OUTPUT")
    # An object store cannot rename a folder. There Spark's _SUCCESS file marks a whole one.
    can_stage = as_csv or paths.renames_folders(output)
    staged = paths.join(parent, f".partial-{paths.new_name()}") if can_stage else output
    try:
        if on_spark:
            written = _score_on_spark(rule, source, write=partial(_write_frame, path=staged, as_csv=as_csv))
        else:
            written = _score_here(rule, source, staged, as_csv)
        if can_stage:
            _check_unused(output)
            paths.move(staged, output)
    except BaseException:
        paths.remove(staged)
        raise
    return written


def _check_unused(output: str) -> None:
    if paths.exists(output):
        raise InputError(
            f"The output {output} already exists. Choose a new path, or remove it first.", code="output_exists"
        )


def _score_here(rule: Rule, source: Source, path: str, as_csv: bool) -> _Written:
    table, needed = _read_here(rule, source, as_written=as_csv)
    scores = score_columns(rule, needed, len(table))
    new_names = renames(rule, table.column_names)
    scored = table.rename_columns([new_names.get(name, name) for name in table.column_names])
    for name, values in scores.added.items():
        scored = scored.append_column(name, pa.array(values, from_pandas=True))
    if as_csv:
        write_csv([scored], scored.schema, path)
    else:
        paths.make_folder(path, "OUTPUT")
        system, inner = paths.locate(paths.join(path, "part-0.parquet"))
        pq.write_table(scored, inner, filesystem=system)
    return _Written(len(table), rename_warnings(rule, table.column_names) + surprise_warnings(scores.surprises))


def _read_here(rule: Rule, source: Source, as_written: bool) -> tuple[pa.Table, dict[str, ArrowColumn]]:
    """Every column, and those that the rule needs. With `as_written`, the former keep a text file's cells untyped."""
    existing_path(source)
    if format_of(source) not in CELL_READERS:
        table = read_dataset(open_dataset(source), source)
        return table, {name: table.column(index) for name, index in find_rule_columns(rule, table.column_names).items()}
    cells = read_cells(source, rule.columns)
    indices = find_rule_columns(rule, cells.table.column_names)
    if as_written:
        return cells.table, cells.typed(indices, scoring_request(rule))
    # The other columns may share a name, so each gets one that no column has.
    others = {f"\0{index}": index for index in range(cells.table.num_columns) if index not in indices.values()}
    all_indices = indices | others
    typed = cells.typed(all_indices, replace(scoring_request(rule), passed_on=frozenset(others)))
    in_order = [typed[name] for name in sorted(typed, key=lambda name: all_indices[name])]
    return pa.table(in_order, cells.table.column_names), {name: typed[name] for name in indices}


def _score_on_spark(rule: Rule, source: Source, write: Callable[[Frame], None]) -> _Written:
    if is_unknown_to_spark(source):
        raise InputError(
            f"Spark cannot read {source.path}. Score it to Parquet or CSV instead of a table.", code="bad_source"
        )
    # The session comes first, because it explains what to do where PySpark is not installed.
    session = get_session()
    from pyspark.sql import Observation

    from earl_spark.engines.spark.failures import explained
    from earl_spark.engines.spark.source import load
    from earl_spark.rules.spark_scoring import observed, score_frame

    frame = load(session, source, scoring_request(rule))
    observation = Observation()
    with explained("the output"):
        write(score_frame(rule, frame, observation))
    rows, surprises = observed(rule, observation)
    return _Written(rows, rename_warnings(rule, frame.columns) + surprise_warnings(surprises))


def _save_table(frame: Frame, name: str) -> None:
    if frame.sparkSession.catalog.tableExists(name):
        raise InputError(f"The table {name} already exists. Choose a new name, or drop it first.", code="output_exists")
    frame.write.saveAsTable(name)


def _write_frame(frame: Frame, path: str, as_csv: bool) -> None:
    if not as_csv:
        frame.write.parquet(path)
        return
    # One file can only be written by one process, which streams the rows from Parquet.
    parquet_path = f"{path}-rows"
    try:
        frame.write.parquet(parquet_path)
        dataset = open_dataset(Source(path=parquet_path, format="parquet"))
        write_csv((pa.table(batch) for batch in dataset.to_batches()), dataset.schema, path)
    finally:
        paths.remove(parquet_path)
