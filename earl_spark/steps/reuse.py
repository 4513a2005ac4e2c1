"""Nuisance predictions from an earlier run's weights table, once it is shown to match."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings, Source
from earl_spark.core.design import Array
from earl_spark.data.encoding import Patients
from earl_spark.data.records import array, block_rows, joined
from earl_spark.engines.base import Engine, Request
from earl_spark.errors import InputError, listing
from earl_spark.io import paths
from earl_spark.steps.cohort import by_hash
from earl_spark.steps.summary import describe_data
from earl_spark.workflows.publish import read_summary

if TYPE_CHECKING:
    from earl_spark.steps.cohort import Cohort

# The settings that the weights depend on. The rule's own settings are free to change.
_SHAPING = (
    *("id", "treatment", "outcome", "better", "covariates", "categorical", "by", "sample_weight", "missing"),
    *("propensity", "outcome_model", "splitting", "folds", "clip", "seed"),
    *("missing_outcome", "event", "horizon", "measure", "must_treat", "never_treat"),
)
_PREDICTIONS = ("unclipped_propensity", "q_control", "q_treated")


@dataclass(frozen=True)
class Stored:
    """Stands in for the nuisance models."""

    report: dict[str, Any]

    def predict(self, records: pa.Table, _: Patients) -> Array:
        return np.stack([array(records, name) for name in _PREDICTIONS])[None]


def read_earlier(run_dir: str | None, settings: Settings) -> dict[str, Any] | None:
    """The summary of the run in `run_dir`, if its settings give the same weights."""
    if run_dir is None:
        return None
    if settings.splitting == "paper":
        raise InputError(
            "With splitting: paper a row has weights from each fold, which no table holds. Train without --weights."
        )
    earlier, now = read_summary(run_dir), json.loads(json.dumps(settings.describe()))
    before = earlier["settings"]
    if changed := [name for name in _SHAPING if not _same(before.get(name), now[name])]:
        raise InputError(
            f"The weights in {run_dir} were made with other settings of {listing(changed)}. "
            "Restore those, or train without --weights."
        )
    return earlier | {"run_dir": paths.absolute(run_dir)}


def _same(before: Any, now: Any) -> bool:
    """A setting that the earlier release did not have is not a change."""
    if isinstance(before, dict) and isinstance(now, dict):
        return all(now.get(key) == value for key, value in before.items())
    return bool(before == now)


def attach(engine: Engine, cohort: Cohort, earlier: dict[str, Any]) -> tuple[Cohort, Stored]:
    run_dir = earlier["run_dir"]
    if describe_data(cohort) != earlier["data"]:
        raise InputError(
            f"The weights in {run_dir} were made from other rows, columns or labels ({earlier['data']['n']:,} rows "
            f"then, {cohort.profile.rows:,} now). Use the same data, or train without --weights."
        )
    request = Request({"train --weights": ("row_key", *_PREDICTIONS)})
    stored = engine.open(Source(path=paths.join(run_dir, "weights")), request).blocks
    buckets = cohort.profile.rows // block_rows(len(cohort.encoding.roles.kinds)) + 1

    def route(table: pa.Table) -> Any:
        return by_hash(table, "row_key" if "row_key" in table.column_names else "key", buckets)

    matched = cohort.records.union(stored).regroup(route, _join, buckets).keep(("records", "lost"), lambda both: both)
    if lost := matched["lost"].sum(lambda rows: rows):
        raise InputError(f"The weights table in {run_dir} lacks {lost:,} of the rows. Run earl-spark weights again.")
    return replace(cohort, records=matched["records"]), Stored(earlier["nuisances"] | {"reused_from": run_dir})


def _join(_: int, pieces: list[pa.Table]) -> tuple[pa.Table | None, int]:
    """Rows that share a key are alike in every column, so any of their predictions serves."""
    ours, theirs = ([piece for piece in pieces if ("row_key" in piece.column_names) == side] for side in (False, True))
    if not ours or not theirs:
        return None, sum(map(len, pieces))
    records, stored = joined(ours), pa.concat_tables(theirs)
    stored, wanted = stored.sort_by("row_key"), array(records, "key").view(np.int64)
    keys = array(stored, "row_key")
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    for name in _PREDICTIONS:
        records = records.append_column(name, pa.array(array(stored, name)[place]))
    return records, int(np.count_nonzero(keys[place] != wanted))
