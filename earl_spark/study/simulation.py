"""The `simulate` command. Each replicate is a file, so a study that was stopped goes on where it was."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from math import ceil

import pandas as pd
import pyarrow as pa

from earl_spark.core.blocks import strides
from earl_spark.core.threads import one_blas_thread
from earl_spark.engines.spark.session import get_session
from earl_spark.errors import InputError, listing
from earl_spark.io.storage import DriverPath
from earl_spark.progress.forecast import Planned, Step
from earl_spark.progress.tracker import begin, tracking
from earl_spark.study.plots import box_plots
from earl_spark.study.replicates import SCENARIOS, Replicate, run_replicate

# With fewer rows, a cohort of Scenario 3a rarely has enough treated patients.
_FEWEST_ROWS = 100
_REPLICATES_IN_A_TASK = 2
# Progress is logged after each batch. On Spark a batch is one job.
_BATCH_SIZES = {"local": 20, "spark": 200}
_MAX_REPLICATE_BYTES = 10**6


@dataclass(frozen=True)
class Study:
    """`table` has a row for each scenario, size, specification and method."""

    output: str
    replicates_run: int
    table: pd.DataFrame

    def as_json(self) -> str:
        cells = json.loads(self.table.to_json(orient="records"))
        return json.dumps({"output": self.output, "replicates_run": self.replicates_run, "cells": cells}, indent=1)


def simulate(
    output: str, replicates: int, searches: int, scenarios: Sequence[str], sizes: Sequence[int], engine: str
) -> Study:
    """Runs the replicates that `output` lacks, and writes the table and the plots."""
    _check_choices(scenarios, sizes)
    home = DriverPath.of(output)
    folder = home / "replicates"
    folder.make_folder("--output")
    wanted = [
        Replicate(name, size, seed, search)
        for seed, search, name, size in product(range(replicates), (False, True), scenarios, sizes)
        if seed < searches or not search
    ]
    waiting = [replicate for replicate in wanted if not (folder / replicate.file_name).exists()]
    run_batch = _run_here if engine == "local" else _run_on_spark
    batches = list(strides(len(waiting), _BATCH_SIZES[engine]))
    with tracking([Planned(Step.REPLICATES) for _ in batches]):
        for batch in batches:
            begin(Step.REPLICATES, f"{len(wanted) - len(waiting) + batch.start} of {len(wanted)} replicates are done")
            run_batch(waiting[batch], folder)

    trials = _read_trials(wanted, folder)
    table = _regret_table(trials)
    (home / "table.csv").write_text(table.to_csv(index=False, float_format="%.4g"))
    for name in scenarios:
        picture = box_plots(trials[trials["scenario"] == name], SCENARIOS[name])
        (home / f"scenario-{name}.png").write_bytes(picture)
    return Study(home.path, len(waiting), table)


def _check_choices(scenarios: Sequence[str], sizes: Sequence[int]) -> None:
    if unknown := [name for name in scenarios if name not in SCENARIOS]:
        raise InputError(
            f"There is no scenario {listing(unknown)}. Choose from {listing(SCENARIOS)}.", code="bad_setting"
        )
    if min(sizes) < _FEWEST_ROWS:
        raise InputError(f"--size must be {_FEWEST_ROWS} or more.", code="bad_setting")


def _run_here(replicates: Sequence[Replicate], folder: DriverPath) -> None:
    with one_blas_thread():
        for replicate in replicates:
            trials = [asdict(trial) for trial in run_replicate(replicate)]
            (folder / replicate.file_name).write_text(json.dumps(trials))


def _run_on_spark(replicates: Sequence[Replicate], folder: DriverPath) -> None:
    indices = get_session().range(len(replicates), numPartitions=ceil(len(replicates) / _REPLICATES_IN_A_TASK))
    indices.mapInArrow(partial(_run_task, replicates, folder), "id long").collect()


def _run_task(
    replicates: Sequence[Replicate], folder: DriverPath, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        _run_here([replicates[index] for index in batch.column(0).to_pylist()], folder)
        yield batch


def _read_trials(replicates: Sequence[Replicate], folder: DriverPath) -> pd.DataFrame:
    trials = []
    for replicate in replicates:
        content = (folder / replicate.file_name).read_bytes("replicate", _MAX_REPLICATE_BYTES)
        trials += json.loads(content)
    return pd.DataFrame(trials).astype({"regret": float, "seconds": float})


def _regret_table(trials: pd.DataFrame) -> pd.DataFrame:
    alike = trials.groupby(["scenario", "n", "specification", "method"], sort=False)
    table = alike["regret"].agg(replicates="count", mean_regret="mean", sd_regret="std", median_regret="median")
    return table.assign(seconds=alike["seconds"].mean(), refused=alike.size() - table["replicates"]).reset_index()
