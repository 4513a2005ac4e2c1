"""Nuisances → weights: one pass that predicts, makes the augmented weights and sums the diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import Draw, assign_folds, uniform
from earl_spark.core.inference.diagnostics import POOR_OVERLAP, Checks, check_sums, diagnostics
from earl_spark.core.inference.value import FREE, Facts
from earl_spark.core.policy.costs import augmented_weights
from earl_spark.core.policy.tuning import cell_count
from earl_spark.data.eligibility import REASONS
from earl_spark.data.encoding import Patients, slot_names
from earl_spark.data.records import array
from earl_spark.engines.base import Blocks
from earl_spark.errors import InputError

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings
    from earl_spark.steps.cohort import Cohort

Predict = Callable[[pa.Table, Patients], Array]
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 10_000, 2_000_000
# With a propensity AUC above this, hardly a patient in one arm has a counterpart in the other.
_NO_OVERLAP = 0.995


@dataclass(frozen=True)
class Weighted(Facts):
    """Rows in the order of their tuning `cell`, with `x` cut to the rule's covariates, and outcomes net of cost.

    Samples take low `draw`s. With the paper's splitting, `splits` (n, folds, 3) holds the propensity and both
    weights by each fold's models. `given` is what an incumbent recommends.
    """

    x: Design
    cell: Array
    fold: Array
    draw: Array
    splits: Array
    given: Array


class _Tally(NamedTuple):
    unusable: int
    arms: Array
    cells: Array
    mass: Array
    reasons: Array
    sample: list[Weighted]
    checks: Checks | None


@dataclass(frozen=True)
class Weights:
    """Arrays lead with the group, and group 0 is the whole population.

    `arms` counts rows by arm, and `cells` those that a rule is fitted on by cell and arm. `mass` is the weight of
    the rows that are free, kept from the treatment, and bound to it. `origin` is about the mean outcome.
    """

    table: Blocks[pa.Table]
    rows: Blocks[Weighted]
    sample: Weighted
    arms: Array
    cells: Array
    mass: Array
    reasons: dict[str, int]
    origin: float
    clustered: bool
    diagnostics: dict[str, Any]


def cell_draw(settings: Settings) -> Draw:
    """Under the paper's splitting a fit leaves a fold out, so the cells for tuning must cut across the folds."""
    return Draw.CELL if settings.splitting == "paper" else Draw.FOLD


def make_weights(cohort: Cohort, predict: Predict, settings: Settings) -> Weights:
    encoding, sampled_by, origin = cohort.encoding, cohort.sampled_by, _origin(cohort, settings)
    folds = settings.folds
    cells = cell_count(settings.rule.cv_folds)
    seed = settings.seed
    clip = settings.clip
    sign = settings.sign
    rule_slots = encoding.slots_of(settings.rule_columns)
    groups = len(encoding.groups) + 1
    draw_of_cells = cell_draw(settings)
    rate = min(_SAMPLE_ROWS, _SAMPLE_ENTRIES / encoding.stored_width) / cohort.profile.rows

    def augment(own: Patients, predictions: Array) -> tuple[Array, Array, Array]:
        propensity = np.clip(predictions[0], clip, 1 - clip)
        with np.errstate(all="ignore"):
            return propensity, *augmented_weights(own.treated, own.outcome, propensity, predictions[2], predictions[1])

    def weigh(records: pa.Table) -> tuple[pa.Table, Weighted, _Tally]:
        own = encoding.encode(records)
        fold, by_model = assign_folds(own.cluster, folds, seed), predict(records, own)
        predictions, splits = by_model[0], np.zeros((len(own), 0, 3))
        if len(by_model) > 1:
            predictions = np.einsum("kjn,kn->jn", by_model, (np.arange(folds)[:, None] != fold) / (folds - 1))
            splits = np.stack([np.column_stack(_net(own, sign, *augment(own, each))) for each in by_model], axis=1)
        raw, q_control, q_treated = predictions
        propensity, w_treated, w_control = augment(own, predictions)
        table = {"id": records["id"]} if encoding.roles.id is not None else {}
        table |= {"fold": fold, "propensity": propensity, "q_treated": q_treated, "q_control": q_control}
        table |= {"w_treated": w_treated, "w_control": w_control, "unclipped_propensity": raw}
        table |= {"row_key": own.key.view(np.int64), "position": records["position"]}

        rows = Weighted(
            *(own.cluster, own.group, own.weight, own.treated, own.forced, net_outcome(own, sign)),
            *_net(own, sign, propensity, w_treated, w_control),
            x=own.x.select(rule_slots),
            cell=assign_folds(own.cluster, cells, seed, draw_of_cells).astype(np.int8),
            fold=fold.astype(np.int8),
            draw=uniform(array(records, sampled_by), seed, Draw.SAMPLE).astype(np.float32),
            splits=splits,
            given=array(records, "given") if "given" in records.column_names else np.zeros(len(own), np.int8),
        )
        tally = _Tally(
            unusable=int(np.count_nonzero(~np.isfinite(w_treated + w_control + splits.sum(axis=(1, 2))))),
            arms=_counts((own.group, own.treated), (groups, 2)),
            cells=_counts(
                (own.group, rows.cell, own.treated), (groups, cells, 2), (own.weight > 0) & (own.forced == FREE)
            ),
            mass=_counts((own.group, own.forced - FREE), (groups, 3), own.weight),
            reasons=_counts((array(records, "reason"),), (len(REASONS),)),
            sample=[rows[rows.draw < rate]],
            checks=None,
        )
        tally = tally if tally.unusable else tally._replace(checks=_checks(own, predictions, propensity, origin))
        return pa.table(table), rows[np.argsort(rows.cell, kind="stable")], tally

    stored = cohort.records.keep(("table", "rows", "tally"), weigh)
    tally = stored["tally"].sum(lambda block: block)
    _check_tally(tally)
    for counts in (tally.arms, tally.cells, tally.mass):
        counts[0] = counts.sum(axis=0)
    shown = encoding.slot[encoding.terms_of([*settings.covariates, *settings.rule_columns])[1:]]
    found = diagnostics(tally.checks, slot_names(encoding), shown)
    if found["propensity_fit"]["auc"] >= _NO_OVERLAP and not settings.trusted:
        raise InputError(
            f"There is no overlap: together the covariates tell who got which {settings.treatment!r}, so the arms "
            "cannot be compared. Restrict the cohort to patients who could get either, or leave out covariates that "
            "were measured after the choice."
        )
    reasons = dict(zip(REASONS, tally.reasons.tolist(), strict=True))
    counts = tally.arms, tally.cells.astype(int), tally.mass, reasons
    clustered = cohort.census.clusters < cohort.profile.rows
    return Weights(stored["table"], stored["rows"], Weighted.stack(tally.sample), *counts, origin, clustered, found)


def net_outcome(own: Patients, sign: float) -> Array:
    return own.outcome - sign * own.cost * own.treated


def _net(
    own: Patients, sign: float, propensity: Array, w_treated: Array, w_control: Array
) -> tuple[Array, Array, Array]:
    """Weights net of cost. A row with no choice has its one treatment's weight twice, so it favours no rule."""
    w_treated = w_treated - sign * own.cost
    return propensity, np.where(own.forced == 0, w_control, w_treated), np.where(own.forced == 1, w_treated, w_control)


def _origin(cohort: Cohort, settings: Settings) -> float:
    outcome = cohort.profile.numbers.get(settings.outcome)
    return (
        0.0
        if outcome is None or settings.measure == "event_free"
        else min(float(outcome.mean), settings.horizon or np.inf)
    )


def _counts(keys: tuple[Array, ...], shape: tuple[int, ...], amounts: Array | None = None) -> Array:
    return np.bincount(np.ravel_multi_index(keys, shape), amounts, int(np.prod(shape))).reshape(shape)


def _checks(own: Patients, predictions: Array, propensity: Array, origin: float) -> Checks:
    """A row with no choice needs overlap only on one side, so it counts only where that fails."""
    raw, q_control, q_treated = predictions
    rows = (own.forced == FREE) | (np.where(own.forced == 1, raw, 1 - raw) < POOR_OVERLAP)
    columns = raw, propensity, own.outcome - origin, own.outcome - np.where(own.treated, q_treated, q_control)
    if not rows.all():
        own, columns = own[rows], tuple(column[rows] for column in columns)
    return check_sums(own.x, own.treated, own.weight, *columns)


def _check_tally(tally: _Tally) -> None:
    if tally.unusable:
        raise InputError(
            f"{tally.unusable:,} rows have no finite weight: their propensity is 0 or 1, or a learner predicted NaN. "
            "Set clip above 0, and check the learners."
        )
    if tally.cells.sum(axis=(0, 1)).min() < 3:
        raise InputError(
            "never_treat, must_treat or keep_usual_below leave under 3 patients with a choice in one arm, so there "
            "is nothing to learn from. Check them, and remember that an unknown never_treat counts as true."
        )
