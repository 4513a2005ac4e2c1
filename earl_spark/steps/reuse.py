"""Nuisance predictions from an earlier run's weights table, once it is shown to match."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.locations import Source
from earl_spark.config.settings import Settings
from earl_spark.config.sharing import shareable
from earl_spark.core.arms import two_arm_propensities
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.records import array, by_hash, joined, with_column
from earl_spark.data.request import Request
from earl_spark.engines.base import Engine, itself
from earl_spark.errors import InputError, listing
from earl_spark.io import paths
from earl_spark.results.diagnostics import NuisanceFits
from earl_spark.results.summary import Summary
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.nuisances import Predictions
from earl_spark.steps.weights_table import arm_columns

# The settings that the weights depend on. The rule's own settings are free to change.
_SHAPING_SETTINGS = """
    id treatment outcome better covariates categorical by sample_weight missing propensity outcome_model splitting folds
    clip seed missing_outcome event horizon measure must_treat never_treat cluster negative_controls
    event_label missing_values followed arms competing_labels
"""


@dataclass(frozen=True)
class StoredNuisances:
    """Reads the predictions that `attach_weights` has added to the records. Their columns are by arm."""

    described: NuisanceFits
    propensity_columns: list[str]
    outcome_columns: list[str]

    @staticmethod
    def of(described: NuisanceFits, encoding: Encoding) -> StoredNuisances:
        propensities, outcomes = (arm_columns(encoding, prefix) for prefix in ("unclipped_propensity", "q"))
        return StoredNuisances(
            described, *([names[arm] for arm in sorted(names)] for names in (propensities, outcomes))
        )

    def predict(self, records: pa.Table, patients: Patients) -> list[Predictions]:
        outcomes = np.column_stack([array(records, name) for name in self.outcome_columns])
        chances = np.column_stack([array(records, name) for name in self.propensity_columns])
        return [Predictions(chances if chances.shape[1] > 1 else two_arm_propensities(chances[:, 0]), outcomes)]


def check_settings_match(earlier: Summary, run_dir: str, settings: Settings) -> None:
    if settings.splitting == "paper":
        raise InputError(
            "With splitting: paper a row has weights from each fold, which no table holds. Train without --weights.",
            code="conflicting_settings",
        )
    # Through JSON, as the earlier settings have been.
    now = json.loads(json.dumps(shareable(settings)))
    if not settings.clip_is_given:
        # The earlier run recorded the clip that it chose. The stored propensities are not clipped.
        now["clip"] = earlier.settings.get("clip")
    if changed := [name for name in _SHAPING_SETTINGS.split() if not _same(earlier.settings.get(name), now.get(name))]:
        raise InputError(
            f"The weights in {run_dir} were made with other settings of {listing(changed)}. "
            "Restore those, or train without --weights.",
            code="weights_mismatch",
        )


def _same(before: object, now: object) -> bool:
    """A key that the earlier release did not have is not a change. An objective is there only where it was chosen."""
    if isinstance(before, dict) and isinstance(now, dict):
        return all(now.get(key) == before.get(key) for key in (*before, "objective"))
    return before == now


def attach_weights(engine: Engine, cohort: Cohort, earlier: Summary) -> tuple[Cohort, StoredNuisances]:
    """Joins the predictions in `earlier.run_dir` to the records, by each row's key."""
    run_dir = str(earlier.run_dir)
    if cohort.describe() != earlier.data:
        raise InputError(
            f"The weights in {run_dir} were made from other rows, columns or labels ({earlier.data.n:,} rows "
            f"then, {cohort.profile.rows:,} now). Use the same data, or train without --weights.",
            code="weights_mismatch",
        )
    nuisances = StoredNuisances.of(replace(earlier.nuisances, reused_from=run_dir), cohort.encoding)
    columns = [*nuisances.propensity_columns, *nuisances.outcome_columns]
    request = Request({"train --weights": ["row_key", *columns]})
    stored = engine.open(Source(path=paths.join(run_dir, "weights")), request).blocks
    buckets = cohort.block_count
    matched = cohort.records.union(stored).regroup(
        partial(_by_key, buckets=buckets), partial(_join, columns=columns), buckets
    )
    records, unmatched = matched.keep(itself, parts=2)
    if unmatched_rows := unmatched.sum(itself):
        raise InputError(
            f"The weights table in {run_dir} lacks {unmatched_rows:,} of the rows. Run earl-spark weights again.",
            code="weights_mismatch",
        )
    return replace(cohort, records=records), nuisances


def _is_stored(table: pa.Table) -> bool:
    """Whether these are rows of the weights table, and not records."""
    return "row_key" in table.column_names


def _by_key(table: pa.Table, buckets: int) -> Iterator[tuple[int, pa.Table]]:
    return by_hash(table, "row_key" if _is_stored(table) else "key", buckets)


def _join(_: int, pieces: list[pa.Table], columns: list[str]) -> tuple[pa.Table | None, int]:
    """The records with their predictions, and how many have none. Rows that share a key are alike, so any serves."""
    record_pieces = [piece for piece in pieces if not _is_stored(piece)]
    stored_pieces = [piece for piece in pieces if _is_stored(piece)]
    if not record_pieces or not stored_pieces:
        return None, sum(len(piece) for piece in pieces)
    records = joined(record_pieces)
    stored = pa.concat_tables(stored_pieces).sort_by("row_key")
    wanted_keys = array(records, "key").view(np.int64)
    stored_keys = array(stored, "row_key")
    matches = np.minimum(np.searchsorted(stored_keys, wanted_keys), len(stored_keys) - 1)
    for name in columns:
        records = with_column(records, name, array(stored, name)[matches])
    return records, int(np.count_nonzero(stored_keys[matches] != wanted_keys))
