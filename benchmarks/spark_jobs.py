"""Times whole jobs on Spark. Each has a new process and JVM, and is timed once both are warm."""

import argparse
import json
import logging
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import print_header, print_row

# A job is given up after this many seconds, and then its time is a lower bound.
PATIENCE = 600


@dataclass(frozen=True)
class Suite:
    """The `module` has `prepare(job, folder, spark)`, which gives the work to time.

    The `unhurried` jobs are never given up.
    """

    module: str
    about: str
    jobs: list[str]
    ratios: list[tuple[str, str]]
    write_table: Callable[[str, Path], None]
    unhurried: Collection[str] = ()


class GivenUp(BaseException):
    """Not an Exception, which Py4J would catch."""


def give_up(*_):
    raise GivenUp


def run_job(module, job, folder, patience):
    from earl_spark.engines.spark.session import get_session

    logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s")
    logging.getLogger("earl_spark").setLevel(logging.INFO)
    spark = get_session()
    spark.range(4, numPartitions=2).mapInArrow(lambda batches: batches, "id long").collect()
    work = import_module(module).prepare(job, Path(folder), spark)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(patience)
    started = time.perf_counter()
    with suppress(GivenUp):
        work()
    print(json.dumps(time.perf_counter() - started))


def measure(suite, job, folder):
    """Seconds, and the peak memory in MB of all processes and of the largest Python worker."""
    suite.write_table(job, folder)
    arguments = (suite.module, job, str(folder), 0 if job in suite.unhurried else PATIENCE)
    launch = f"import sys; sys.path.append({str(Path.cwd())!r}); from benchmarks.spark_jobs import run_job; "
    with tempfile.TemporaryDirectory(dir=folder) as work_dir:
        command = [sys.executable, "-c", f"{launch}run_job{arguments!r}"]
        child, total, worker = psutil.Popen(command, cwd=work_dir, stdout=subprocess.PIPE), 0, 0
        while child.poll() is None:
            try:
                sizes = [(each.memory_info().rss, each.name()) for each in [child, *child.children(recursive=True)]]
            except psutil.Error:
                continue
            total = max(total, sum(size for size, _ in sizes))
            worker = max([worker, *(size for size, name in sizes[1:] if "python" in name)])
            time.sleep(0.25)
        return json.loads(child.stdout.readlines()[-1]), total / 2**20, worker / 2**20


def main(suite):
    parser = argparse.ArgumentParser(description=suite.about)
    parser.add_argument("jobs", nargs="*", default=suite.jobs)
    parser.add_argument("--folder", type=Path, help="keeps the tables between runs")
    parser.add_argument("--rounds", type=int, default=1, help="runs all the jobs this many times, in turn")
    options = parser.parse_args()
    figures = {job: [] for job in options.jobs}
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).absolute()
        folder.mkdir(exist_ok=True)
        print_header("Job", "Seconds", "Peak MB, all processes", "Peak MB, one worker")
        for _ in range(options.rounds):
            for job in options.jobs:
                seconds, *memory = measure(suite, job, folder)
                figures[job].append((seconds, *memory))
                label = job if seconds < PATIENCE or job in suite.unhurried else f"{job}, unfinished"
                print_row(label, *(f"{figure:,.0f}" for figure in (seconds, *memory)))
    print_header("Job", "Beside", "Median time ratio", "In each round", "Memory ratio")
    for job, peer in suite.ratios:
        if job in figures and peer in figures:
            times, memory, _ = np.divide(figures[job], figures[peer]).T
            by_round = ", ".join(f"{ratio:.2f}" for ratio in times)
            print_row(job, peer, f"{np.median(times):.2f}", by_round, f"{np.median(memory):.2f}")
