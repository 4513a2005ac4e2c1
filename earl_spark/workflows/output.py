"""The OUTPUT of a command: a Parquet folder, a CSV file or a table, which appears whole or not at all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from earl_spark.config.cohort import CohortJob
from earl_spark.config.locations import TABLE
from earl_spark.engines.base import Frame
from earl_spark.engines.storage import file_to_write
from earl_spark.io.csv_output import csv_chunks
from earl_spark.io.new_output import new_file, new_folder
from earl_spark.io.storage import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Output:
    """`name` is what users are shown. Its rows go to `staged`, or without that to the catalog."""

    name: str
    staged: StoragePath | None
    is_csv: bool = False

    def write(self, rows: pa.Table | Frame) -> None:
        if not isinstance(rows, pa.Table):
            self._write_from_spark(rows)
            return
        assert self.staged is not None
        if self.is_csv:
            self.staged.write_lines(csv_chunks([rows], rows.schema))
        else:
            self.staged.write_parquet(rows)

    def add_text(self, name: str, text: str) -> None:
        """Only a folder has room for it."""
        if self.staged is not None and not self.is_csv:
            (self.staged / name).write_text(text)

    def _write_from_spark(self, frame: Frame) -> None:
        from earl_spark.engines.spark.failures import explained
        from earl_spark.engines.spark.scores import save_table, write_csv, write_parquet

        with explained("the output"):
            if self.staged is None:
                save_table(frame, self.name.removeprefix(TABLE))
            elif self.is_csv:
                write_csv(frame, self.staged)
            else:
                write_parquet(frame, self.staged)


@contextmanager
def new_output(output: str, session: SparkSession | None) -> Iterator[Output]:
    """`session` is given where Spark is to write it."""
    if output.startswith(TABLE):
        yield Output(output, staged=None)
        return
    target = file_to_write(output, "OUTPUT", session)
    is_csv = output.lower().rstrip("/").endswith(".csv")
    with new_file(target) if is_csv else new_folder(target) as staged:
        yield Output(target.path, staged, is_csv)


def spark_job_for(job: CohortJob, output: str) -> CohortJob:
    """Only Spark can write to the catalog."""
    return job.model_copy(update={"engine": "spark"}) if output.startswith(TABLE) else job
