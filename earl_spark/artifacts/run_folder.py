"""A run's folder. It appears whole or not at all, and its summary is written last."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from earl_spark.config.stages import MOST_STAGES
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.io.storage import StoragePath
from earl_spark.results.record import to_dict
from earl_spark.results.summary import FORMAT, Summary, summary_from_dict

Files = dict[str, str]
"""Texts by file name."""

_MAX_BYTES = 2_000_000_000
_SUMMARY, _CHECKPOINT = "summary.json", "weights.json"
_UNFINISHED = ".partial-"
_RUN_NAME = re.compile(r"(\.partial-)?\d{8}T\d{6}Z-[0-9a-f]+")
_LATEST_RUNS = 20


@dataclass(frozen=True)
class RunFolder:
    """Files are written to `staging`, which becomes `final` if the run gets as far as a summary."""

    name: str
    final: StoragePath
    staging: StoragePath


@contextmanager
def new_run_folder(output: StoragePath | None, keeps_weights: bool) -> Iterator[RunFolder | None]:
    """An object store cannot rename a folder. There the run is written in place, and its summary marks it whole.

    A run that fails is removed, unless it `keeps_weights` and has finished them.
    """
    if output is None:
        yield None
        return
    name = paths.new_name()
    final = output / name
    staging = output / f"{_UNFINISHED}{name}" if output.renames else final
    staging.make_folder("output")
    try:
        yield RunFolder(name, final, staging)
    finally:
        if (staging / _SUMMARY).exists():
            (staging / _CHECKPOINT).remove()
            if output.renames:
                staging.move_to(final)
        elif not (keeps_weights and (staging / _CHECKPOINT).exists()):
            staging.remove()


def write_summary(summary: Summary, folder: StoragePath) -> None:
    _write(summary, folder / _SUMMARY)


def write_checkpoint(summary: Summary, folder: StoragePath) -> None:
    """The summary as far as the weights, once they are written."""
    _write(summary, folder / _CHECKPOINT)


def _write(summary: Summary, file: StoragePath) -> None:
    file.write_text(json.dumps(to_dict(summary), indent=1, allow_nan=False))


def read_summary(folder: StoragePath) -> Summary:
    """Its `run_dir` is where the folder is now."""
    return _read(folder, _SUMMARY)


def read_weights_summary(folder: StoragePath) -> Summary:
    """Of a run that finished, or that got as far as its weights."""
    return _read(folder, _CHECKPOINT if _has_only_weights(folder) else _SUMMARY)


def unfinished_runs(beside: RunFolder) -> Iterator[Summary]:
    """The latest runs in the same output that got as far as their weights, newest first."""
    output = beside.final.parent
    names = [name for name in output.names() if _RUN_NAME.fullmatch(name)]
    names.sort(key=lambda name: name.removeprefix(_UNFINISHED), reverse=True)
    for name in names[:_LATEST_RUNS]:
        if _has_only_weights(output / name):
            with suppress(InputError):
                yield _read(output / name, _CHECKPOINT)


def _has_only_weights(folder: StoragePath) -> bool:
    return (folder / _CHECKPOINT).exists() and not (folder / _SUMMARY).exists()


def _read(folder: StoragePath, name: str) -> Summary:
    run_dir = folder.path
    text = (folder / name).read_bytes("run summary", _MAX_BYTES)
    try:
        content = json.loads(text)
        if content["format"] <= FORMAT:
            return summary_from_dict(content | {"run_dir": run_dir})
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"The {name} in {run_dir} is damaged. Run the job again.", code="damaged_file") from None
    raise InputError(
        f"The run in {run_dir} has format {content['format']}, from a newer release. Upgrade earl-spark.",
        code="newer_format",
    )


def sql_names(stage: int) -> tuple[str, str]:
    """Of that stage's files for Spark, and with ANSI quotes."""
    stem = "rule" if stage == 1 else f"rule.stage{stage}"
    return f"{stem}.sql", f"{stem}.ansi.sql"


def read_shared_files(folder: StoragePath) -> Files:
    """Those that MLflow gets too."""
    of_sql = [name for stage in range(1, MOST_STAGES + 1) for name in sql_names(stage)]
    present = [name for name in ("rule.json", "baseline.json", *of_sql, "report.html") if (folder / name).exists()]
    return {name: (folder / name).read_bytes("run's file", _MAX_BYTES).decode() for name in present}
