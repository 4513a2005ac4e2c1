"""What the benchmarks share."""

import logging
import os
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from threadpoolctl import threadpool_limits


def _quiet_and_single():
    logging.disable()
    threadpool_limits(1)


def replicate(function, tasks, workers=None):
    """`function(*task)` for each task, one process to a core."""
    with ProcessPoolExecutor(workers or os.cpu_count(), initializer=_quiet_and_single) as pool:
        return list(pool.map(function, *zip(*tasks, strict=True), chunksize=1))


def add_cohort_options(parser, cohorts, first_seed=0):
    parser.add_argument("--cohorts", type=int, default=cohorts)
    parser.add_argument("--first-seed", type=int, default=first_seed)
    parser.add_argument("--csv", help="a file for each run's figures")


def run_cohorts(one_run, options):
    """A row of figures for each seed that the options of `add_cohort_options` ask for."""
    runs = pd.DataFrame(replicate(one_run, [(options.first_seed + seed,) for seed in range(options.cohorts)]))
    if options.csv:
        runs.to_csv(options.csv)
    return runs


def fastest(function, repeats=3):
    """The least seconds that a call took, and its result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def covers(estimate, truth, rounding=1e-9):
    """A rule that treats all alike gains exactly 0 over doing so, and the true gain is 0 only up to rounding."""
    return estimate["low"] - rounding <= truth <= estimate["high"] + rounding


def print_header(*names):
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
