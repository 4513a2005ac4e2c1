"""`cohort`: builds one row a patient from long tables, and writes it."""

from __future__ import annotations

import json
from dataclasses import replace

from earl_spark.cohorts.build import Built, building
from earl_spark.config.cohort import CohortJob
from earl_spark.engines.spark.session import is_spark_frame
from earl_spark.errors import InputError
from earl_spark.io import paths
from earl_spark.results.cohorts import CohortRun
from earl_spark.results.notes import warnings_and_notes
from earl_spark.results.record import to_dict
from earl_spark.workflows.output import new_output, spark_job_for

# Readers of Parquet pass over a file whose name starts with an underscore.
_ACCOUNT_FILE = "_cohort.json"


def write_cohort(job: CohortJob, output: str | None) -> CohortRun:
    """Without an `output` of its own, it gets a new folder in the job's."""
    if output is None:
        if job.output is None:
            raise InputError("Give OUTPUT, or set output: the folder in which cohorts go.", code="missing_setting")
        output = paths.join(job.output, f"cohort-{paths.new_name()}")
    with building(spark_job_for(job, output)) as built:
        session = built.table.sparkSession if is_spark_frame(built.table) else None
        with new_output(output, session) as target:
            target.write(built.table)
            run = _described(built, target.name)
            target.add_text(_ACCOUNT_FILE, json.dumps(to_dict(run), indent=1))
    # The names and categories of the codes can run to megabytes, so only the file has them.
    return replace(
        run,
        settings={name: value for name, value in run.settings.items() if name not in ("code_names", "code_categories")},
    )


def _described(built: Built, output: str) -> CohortRun:
    return CohortRun(
        output=output,
        engine=built.engine,
        n=built.rows,
        account=built.account,
        settings=built.fit_settings,
        warnings=warnings_and_notes(built.warnings)[0],
    )
