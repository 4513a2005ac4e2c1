"""Chooses λ and s by cross-validated value, and fits the chosen rule exactly.

This is done on all rows, and again without each held-out fold. These runs share most of their training sets, so each
set is fitted once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.blocks import rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.policy.fits import Fit, Fits, Tuning
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.core.policy.grid import Moments, TuningGrid, all_objectives, moments
from earl_spark.core.solvers.losses import SMOOTH_LOSSES
from earl_spark.core.solvers.newton import curvature_of, minimize
from earl_spark.core.solvers.paths import Paths, solve_hinge_paths, solve_smooth_paths
from earl_spark.core.solvers.risk import Solution
from earl_spark.core.solvers.rows import CostBlock, Passes, chunks
from earl_spark.core.solvers.summed_hinge import summed_hinge

# Candidates whose values differ by less than this share of Σ|Δ| are tied, and the larger λ wins.
_TIE = 1e-9
# Past this many rows, one Newton step from the fit on all rows is as good as a refit for ranking candidates.
_MANY_ROWS = 250_000
_TOLERANCE, _MANY_ROWS_TOLERANCE = 1e-10, 1e-5
# A smoothed decision goes from no to yes over this many deviations of the score, times rows^(−1/5).
_RAMP = 3.0


@dataclass(frozen=True)
class _Split:
    """Without `held_out_fold`, a rule is fitted on the training set `outer`, and tuned on each of the `inner` sets."""

    held_out_fold: int
    outer: int
    inner: list[int]


@dataclass(frozen=True)
class _Pick:
    """`candidates` index the objectives to choose among. `paths_converged` is about all of the fit key's."""

    fit_key: int
    held_out_fold: int
    candidates: Array
    tuning: Tuning
    paths_converged: bool


def tune(
    rows: Passes, grid: TuningGrid, held_out_folds: Sequence[int], sums_by_key: dict[int, Moments] | None = None
) -> Fits[Array]:
    """Coefficients (p,) for each fit key and each of the `held_out_folds`. Known moments save a pass."""
    sums_by_key = sums_by_key or rows.total(partial(moments, grid=grid))
    training_sets, splits = _training_sets(grid.folds, held_out_folds)
    paths = _paths(grid, sums_by_key, training_sets)
    rough, anchor_inverses = _solve_paths(rows, grid, paths, sums_by_key)

    coef = _on_ramp(rough.coef, list(sums_by_key.values())) if grid.adaptive else rough.coef
    objectives = paths.objectives
    gains = rows.total(
        partial(_gain_sums, fit_keys=objectives.fit_key, scored=~objectives.trains, coef=coef, smooth=grid.adaptive)
    )

    picks = []
    all_indices = np.arange(len(rough)).reshape(len(sums_by_key), len(training_sets), -1)
    for (fit_key, sums), indices in zip(sums_by_key.items(), all_indices, strict=True):
        paths_converged = bool(rough.converged[indices].all())
        for split in splits:
            outer = training_sets[split.outer]
            left_out = outer & ~training_sets[split.inner]
            gain = np.einsum("smk,sk->m", gains[indices[split.inner]], left_out)
            first_of_best = int(np.argmax(gain >= gain.max() - _TIE * sums.absolute_benefit))
            candidates = indices[split.outer]
            mean_gain = gain / max(sums.mass @ outer, 1e-300)
            tuning = Tuning(grid.candidates, rough.objective[candidates], mean_gain, first_of_best)
            picks.append(_Pick(fit_key, split.held_out_fold, candidates, tuning, paths_converged))

    chosen = np.array([pick.candidates[pick.tuning.choice] for pick in picks])
    exact = _solve_exactly(rows, grid, paths, chosen, rough[chosen], anchor_inverses)
    return {
        (pick.fit_key, pick.held_out_fold): Fit(
            rule=exact.coef[index],
            converged=bool(exact.converged[index] and pick.paths_converged),
            objective=float(exact.objective[index]),
            tuning=pick.tuning,
        )
        for index, pick in enumerate(picks)
    }


def _training_sets(folds: TuningFolds, held_out_folds: Sequence[int]) -> tuple[Array, list[_Split]]:
    """The distinct sets of tuning folds to fit on (sets, tuning folds), and which of them each held-out fold needs."""
    numbers: dict[tuple[bool, ...], int] = {}

    def number_of(trains: Array) -> int:
        return numbers.setdefault(tuple(trains.tolist()), len(numbers))

    splits = []
    tuning_folds = np.arange(folds.count)
    for held_out_fold in held_out_folds:
        trains = folds.trains(held_out_fold)
        # The delivered rule is tuned by leaving out whole held-out folds, whose training sets are fitted anyway.
        parts = folds.held_out_fold_of(tuning_folds) if held_out_fold == NONE_HELD_OUT else tuning_folds
        outer = number_of(trains)
        inner = [number_of(trains & (parts != part)) for part in np.unique(parts[trains])]
        splits.append(_Split(held_out_fold, outer, inner))
    return np.array(list(numbers)), splits


def _paths(grid: TuningGrid, sums_by_key: dict[int, Moments], training_sets: Array) -> Paths:
    anchors = all_objectives(grid, sums_by_key, np.ones((1, grid.folds.count), bool))
    anchors_by_key = np.arange(len(anchors)).reshape(len(sums_by_key), -1)
    return Paths(
        objectives=all_objectives(grid, sums_by_key, training_sets),
        anchor_of=np.repeat(anchors_by_key, len(training_sets), axis=0).ravel(),
        anchors=anchors,
        anchor_shape=(len(sums_by_key), len(grid.lambdas), len(grid.shifts)),
    )


def _solve_paths(
    rows: Passes, grid: TuningGrid, paths: Paths, sums_by_key: dict[int, Moments]
) -> tuple[Solution, Array | None]:
    """Every candidate on every training set, well enough to rank them. Hinge is ranked on the rows in memory."""
    if grid.loss == "hinge":
        return solve_hinge_paths(rows.in_memory, paths), None
    has_many_rows = min(sums.rows for sums in sums_by_key.values()) > _MANY_ROWS
    tolerance = _MANY_ROWS_TOLERANCE if has_many_rows else _TOLERANCE
    return solve_smooth_paths(rows, SMOOTH_LOSSES[grid.loss].terms, paths, tolerance)


def _solve_exactly(
    rows: Passes, grid: TuningGrid, paths: Paths, chosen: Array, rough: Solution, anchor_inverses: Array | None
) -> Solution:
    """The objectives at the indices `chosen`, on all their rows."""
    objectives = paths.objectives[chosen]
    if anchor_inverses is not None:
        loss = SMOOTH_LOSSES[grid.loss].terms
        inverse = anchor_inverses[paths.anchor_of[chosen]]
        return minimize(
            rows.total, loss, objectives, rough.coef, curvature=curvature_of(inverse), inverse=inverse
        ).solution
    if rows.summed is None:
        return rough
    return summed_hinge(rows.summed, rows.in_memory, objectives, rough.coef)


def _on_ramp(coef: Array, sums_of_keys: list[Moments]) -> Array:
    """The same rules (m, p), scaled so that a score from −1/2 to 1/2 is a close call."""
    scaled = []
    for rules, sums in zip(np.split(coef, len(sums_of_keys)), sums_of_keys, strict=True):
        deviation = np.sqrt(rules[:, 1:] ** 2 @ sums.variances[1:]) + 1e-12
        scaled.append(rules / (_RAMP * sums.rows**-0.2 * deviation[:, None]))
    return np.concatenate(scaled)


def _gain_sums(block: CostBlock, fit_keys: Array, scored: Array, coef: Array, smooth: bool) -> Array:
    """(m, tuning folds): Σ Δ over the rows that each rule treats, in each of the folds that it is `scored` on."""
    sums = np.zeros(scored.shape)
    rules_by_key = dict(rows_by_value(fit_keys))
    for (fit_key, fold), rows in block.items():
        of_key = rules_by_key[fit_key]
        indices = of_key[scored[of_key, fold]]
        if not len(indices):
            continue
        rules = coef[indices]
        benefit = rows.benefit
        for part in chunks(rows.x, len(rules)):
            scores = rows.x[part].scores(rules)
            treats = np.clip(scores + 0.5, 0, 1, out=scores) if smooth else np.greater_equal(scores, 0, out=scores)
            sums[indices, fold] += treats @ benefit[part]
    return sums
