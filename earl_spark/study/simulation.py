"""The `simulate` command. Each replicate is a file, so a study that was stopped goes on where it was."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from earl_spark.data import paths
from earl_spark.errors import InputError, listing
from earl_spark.study.replicates import SCENARIOS, Replicate, run_replicate

log = logging.getLogger("earl_spark")
_CELL = ["scenario", "n", "specification", "method"]
# With fewer rows, a fold of Scenario 3a rarely has a treated patient.
_FEWEST_ROWS = 100
_TASKS_IN_A_JOB, _REPLICATES_IN_A_TASK = 100, 2


def simulate(
    output: str, replicates: int, searches: int, scenarios: Sequence[str], sizes: Sequence[int], engine: str
) -> dict[str, Any]:
    if unknown := [name for name in scenarios if name not in SCENARIOS]:
        raise InputError(f"There is no scenario {listing(unknown)}. Choose from {listing(SCENARIOS)}.")
    if min(sizes) < _FEWEST_ROWS:
        raise InputError(f"--size must be {_FEWEST_ROWS} or more.")
    output = paths.absolute(output)
    folder = paths.join(output, "replicates")
    paths.make_folder(folder, "--output")
    tasks = [
        Replicate(name, size, seed, search)
        for seed, search, name, size in product(range(replicates), (False, True), scenarios, sizes)
        if seed < searches or not search
    ]
    waiting = [task for task in tasks if not paths.exists(paths.join(folder, task.name))]
    step = _step(engine)
    for done in range(0, len(waiting), step):
        log.info("%s of %s replicates are done", len(tasks) - len(waiting) + done, len(tasks))
        (_run_here if engine == "local" else _run_on_spark)(waiting[done : done + step], folder)

    files = (paths.read_bytes(paths.join(folder, task.name), "replicate", 10**6) for task in tasks)
    results = pd.DataFrame([row for content in files for row in json.loads(content)])
    table = _table(results)
    paths.write_text(paths.join(output, "table.csv"), table.to_csv(index=False, float_format="%.4g"))
    from earl_spark.study.plots import box_plots

    for name in scenarios:
        picture = box_plots(results[results["scenario"] == name], SCENARIOS[name])
        paths.write_bytes(paths.join(output, f"scenario-{name}.png"), picture)
    return {"output": output, "replicates_run": len(waiting), "cells": json.loads(table.to_json(orient="records"))}


def _step(engine: str) -> int:
    return 20 if engine == "local" else _TASKS_IN_A_JOB * _REPLICATES_IN_A_TASK


def _run_here(tasks: Sequence[Replicate], folder: str) -> None:
    with threadpool_limits(1):
        for task in tasks:
            paths.write_text(paths.join(folder, task.name), json.dumps(run_replicate(task)))


def _run_on_spark(tasks: Sequence[Replicate], folder: str) -> None:
    from earl_spark.spark.session import get_session

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            _run_here([tasks[place] for place in batch.column(0).to_pylist()], folder)
            yield batch

    places = get_session().range(len(tasks), numPartitions=-(-len(tasks) // _REPLICATES_IN_A_TASK))
    places.mapInArrow(run, "id long").collect()


def _table(results: pd.DataFrame) -> pd.DataFrame:
    cells = results.groupby(_CELL, sort=False)
    figures = {"replicates": "size", "mean_regret": "mean", "sd_regret": "std", "median_regret": "median"}
    return cells["regret"].agg(**figures).assign(seconds=cells["seconds"].mean()).reset_index()
