"""Nuisances → weights: one pass that predicts, makes the augmented weights and sums the diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design
from earl_spark.core.diagnostics import Checks, check_sums, diagnostics
from earl_spark.core.hashing import Draw, assign_folds, uniform
from earl_spark.core.tuning import cell_count
from earl_spark.core.weights import augmented_weights
from earl_spark.data.encoding import Patients, slot_names
from earl_spark.engine import Blocks
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from earl_spark.settings import Settings
    from earl_spark.stages.cohort import Cohort

Predict = Callable[[pa.Table, Patients], Array]


@dataclass(frozen=True)
class Weighted(Columns):
    """Rows in the order of their tuning `cell`, with `x` cut to the rule's covariates. Samples take low `draw`s."""

    x: Design
    cell: Array
    group: Array
    cluster: Array
    draw: Array
    treated: Array
    outcome: Array
    weight: Array
    propensity: Array
    w_treated: Array
    w_control: Array


class _Tally(NamedTuple):
    unusable: int
    rows: Array
    cell_rows: Array
    checks: Checks | None


@dataclass(frozen=True)
class Weights:
    """`arms` counts rows by group and arm, and `cells` those of positive weight by group, cell and arm.

    Group 0 is the whole population. `origin` is about the mean outcome.
    """

    table: Blocks[pa.Table]
    rows: Blocks[Weighted]
    arms: Array
    cells: Array
    origin: float
    diagnostics: dict[str, Any]


def make_weights(cohort: Cohort, predict: Predict, settings: Settings) -> Weights:
    encoding, outcome = cohort.encoding, cohort.profile.numbers.get(settings.outcome)
    origin = 0.0 if outcome is None else float(outcome.mean)
    folds, cells, seed, clip = (
        settings.folds,
        cell_count(settings.rule.cv_folds),
        settings.seed,
        settings.clip,
    )
    rule_slots, shape = encoding.slots_of(settings.rule_columns), (len(encoding.groups) + 1, cells, 2)
    sampled_by = cohort.sampled_by

    def weigh(records: pa.Table) -> tuple[pa.Table, Weighted, _Tally]:
        own = encoding.encode(records)
        raw, q_control, q_treated = predict(records, own)
        propensity = np.clip(raw, clip, 1 - clip)
        with np.errstate(all="ignore"):
            w_treated, w_control = augmented_weights(own.treated, own.outcome, propensity, q_treated, q_control)
        table = {"id": records["id"]} if encoding.roles.id is not None else {}
        table |= {"fold": assign_folds(own.cluster, folds, seed), "propensity": propensity}
        table |= {
            "q_treated": q_treated,
            "q_control": q_control,
            "w_treated": w_treated,
            "w_control": w_control,
        }
        table |= {
            "unclipped_propensity": raw,
            "row_key": own.key.view(np.int64),
            "position": records["position"],
        }

        cell = assign_folds(own.cluster, cells, seed).astype(np.int8)
        draw = uniform(records[sampled_by].to_numpy(), seed, Draw.SAMPLE).astype(np.float32)
        keys = own.group, own.cluster, draw, own.treated, own.outcome, own.weight
        rows = Weighted(own.x.select(rule_slots), cell, *keys, propensity, w_treated, w_control)

        place = np.ravel_multi_index((own.group, cell, own.treated), shape)
        counts = [np.bincount(place[kept], minlength=np.prod(shape)).reshape(shape) for kept in (..., own.weight > 0)]
        unusable, checks = int(np.count_nonzero(~np.isfinite(w_treated + w_control))), None
        if not unusable:
            residual = own.outcome - np.where(own.treated, q_treated, q_control)
            checks = check_sums(own.x, own.treated, own.weight, raw, propensity, own.outcome - origin, residual)
        return pa.table(table), rows[np.argsort(cell, kind="stable")], _Tally(unusable, counts[0], counts[1], checks)

    stored = cohort.records.keep(("table", "rows", "tally"), weigh)
    tally = stored["tally"].sum(lambda block: block)
    if tally.unusable:
        raise InputError(
            f"{tally.unusable:,} rows have no finite weight: their propensity is 0 or 1, or a learner predicted NaN. "
            "Set clip above 0, and check the learners."
        )
    for counts in (tally.rows, tally.cell_rows):
        counts[0] = counts.sum(axis=0)
    shown = encoding.slot[encoding.terms_of([*settings.covariates, *settings.rule_columns])[1:]]
    found = diagnostics(tally.checks, slot_names(encoding), shown)
    return Weights(stored["table"], stored["rows"], tally.rows.sum(axis=1), tally.cell_rows, origin, found)
