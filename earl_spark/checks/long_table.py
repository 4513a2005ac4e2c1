"""Was a table of claim lines passed, where one row for each decision is needed?"""

from __future__ import annotations

from functools import partial

import pyarrow as pa

from earl_spark.checks.base import result
from earl_spark.config.settings import Settings
from earl_spark.core.design import Array
from earl_spark.core.hashing import combine, number_bits
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array
from earl_spark.results.checks import CheckResult
from earl_spark.steps.census import count_distinct
from earl_spark.steps.cohort import Cohort

# With fewer rows for each id than this, the repeats cannot matter much, and the pass is saved.
_ROWS_PER_ID = 1.25
# The share of the repeated rows that may differ from their id's first, as slips in a long table do.
_SLIPS = 0.002


def check_long_table(cohort: Cohort, has_events: bool, settings: Settings) -> CheckResult:
    """For a cohort with an id. Where every id has as many rows, the repeats change no estimate, so they only warn.

    That is unless the outcome `has_events`, which would then seem more than they are.
    """
    rows, ids = cohort.profile.rows, cohort.census.clusters
    passed = result("long_table", "pass", "The rows are not copies of each id's treatment and outcome.")
    if rows < _ROWS_PER_ID * ids:
        return passed
    decisions = count_distinct(
        cohort.records, partial(_decision, encoding=cohort.encoding), cohort.encoding, rows, settings
    )
    if decisions - ids > _SLIPS * min(rows - ids, ids):
        return passed
    cause = f"There are {rows / ids:.1f} rows per id, all with one treatment and one outcome, as in a long table."
    remedy = "Make one row for each treatment decision, with the history summed up in covariates."
    if cohort.census.squared_sizes * ids == rows**2:
        return result("long_table", "fail" if has_events else "warn", f"{cause} {remedy}", [str(settings.id)])
    return result("long_table", "fail", f"{cause} Heavy users then count many times. {remedy}", [str(settings.id)])


def _decision(records: pa.Table, encoding: Encoding) -> Array:
    """A hash of the id, the treatment and the outcome."""
    words = [array(records, "cluster"), encoding.arms(records), number_bits(encoding.seen_outcomes(records))]
    return combine(words, len(records))
