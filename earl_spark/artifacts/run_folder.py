"""A run's folder. It appears whole or not at all, and its summary is written last."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.results.record import to_dict
from earl_spark.results.summary import FORMAT, Summary, summary_from_dict

Files = dict[str, str]
"""Texts by file name."""

# The files that MLflow gets too.
_SHARED_FILES = ("rule.json", "baseline.json", "rule.sql", "rule.ansi.sql", "report.html")
_MAX_BYTES = 2_000_000_000


@dataclass(frozen=True)
class RunFolder:
    """Files are written to `staging`, which becomes `path` if the run gets as far as a summary."""

    name: str
    path: str
    staging: str


@contextmanager
def new_run_folder(output: str | None) -> Iterator[RunFolder | None]:
    """An object store cannot rename a folder. There the run is written in place, and its summary marks it whole."""
    if output is None:
        yield None
        return
    name = paths.new_name()
    path = paths.join(paths.absolute(output), name)
    staging = paths.join(paths.absolute(output), f".partial-{name}") if paths.renames_folders(path) else path
    paths.make_folder(staging, "output")
    try:
        yield RunFolder(name, path, staging)
    finally:
        if not paths.exists(paths.join(staging, "summary.json")):
            paths.remove(staging)
        elif staging != path:
            paths.move(staging, path)


def write_summary(summary: Summary, folder: str) -> None:
    paths.write_text(paths.join(folder, "summary.json"), json.dumps(to_dict(summary), indent=1, allow_nan=False))


def read_summary(run_dir: str) -> Summary:
    """Its `run_dir` is where the folder is now."""
    text = paths.read_bytes(paths.join(run_dir, "summary.json"), "run summary", _MAX_BYTES)
    try:
        content = json.loads(text)
        if content["format"] <= FORMAT:
            return summary_from_dict(content | {"run_dir": paths.absolute(run_dir)})
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"The summary.json in {run_dir} is damaged. Run the job again.", code="damaged_file") from None
    raise InputError(
        f"The run in {run_dir} has format {content['format']}, from a newer release. Upgrade earl-spark.",
        code="newer_format",
    )


def read_shared_files(run_dir: str) -> Files:
    files = {}
    for name in _SHARED_FILES:
        path = paths.join(run_dir, name)
        if paths.exists(path):
            files[name] = paths.read_bytes(path, "run's file", _MAX_BYTES).decode()
    return files
