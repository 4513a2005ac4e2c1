"""What the benchmarks share."""

import logging
import os
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits


def _quiet_and_single():
    logging.disable()
    threadpool_limits(1)


def replicate(function, tasks, workers=None):
    """`function(*task)` for each task, one process to a core."""
    with ProcessPoolExecutor(workers or os.cpu_count(), initializer=_quiet_and_single) as pool:
        return list(pool.map(function, *zip(*tasks, strict=True), chunksize=1))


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
