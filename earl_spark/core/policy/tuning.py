"""Chooses λ and s by cross-validation, and fits the chosen rule exactly.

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
from earl_spark.core.policy import several
from earl_spark.core.policy.fits import Fit, Fits, Tuning
from earl_spark.core.policy.folds import training_sets
from earl_spark.core.policy.grid import Moments, TuningGrid, all_objectives, moments
from earl_spark.core.solvers.losses import SMOOTH_LOSSES
from earl_spark.core.solvers.newton import curvature_of, minimize
from earl_spark.core.solvers.paths import Paths, solve_hinge_paths, solve_smooth_paths
from earl_spark.core.solvers.risk import Solution
from earl_spark.core.solvers.rows import ArmRows, CostBlock, CostRows, Passes, chunks
from earl_spark.core.solvers.summed_hinge import summed_hinge

# Candidates whose values differ by less than this share of Σ|Δ| are tied, and the larger λ wins.
_TIE = 1e-9
# Past this many rows, one Newton step from the fit on all rows is as good as a refit for ranking candidates.
_MANY_ROWS = 250_000
_TOLERANCE, _MANY_ROWS_TOLERANCE = 1e-10, 1e-4
# A smoothed decision goes from no to yes over this many deviations of the score, times rows^(−1/5).
_RAMP = 3.0
_NARROW = 50


@dataclass(frozen=True)
class _Pick:
    """`candidates` index the objectives to choose among. `paths_converged` is about all of the fit key's.

    `rehearsals` index the chosen candidate's objectives without each tuning fold.
    """

    fit_key: int
    held_out_fold: int
    candidates: Array
    tuning: Tuning
    paths_converged: bool
    rehearsals: Array


def tune(
    rows: Passes, grid: TuningGrid, held_out_folds: Sequence[int], sums_by_key: dict[int, Moments] | None = None
) -> Fits[Array]:
    """Coefficients (p,) for each fit key and each of the `held_out_folds`. Known moments save a pass."""
    sums_by_key = sums_by_key or rows.total(partial(moments, grid=grid))
    sets, splits = training_sets(grid.folds, held_out_folds)
    paths = _paths(grid, sums_by_key, sets)
    rough, anchor_inverses = _solve_paths(rows, grid, paths, sums_by_key)

    ramps = _ramps(rough.coef, list(sums_by_key.values())) if grid.adaptive else None
    objectives = paths.objectives
    sizes = {fit_key: sums.rows for fit_key, sums in sums_by_key.items()}
    scoring = _Scoring(objectives.fit_key, ~objectives.trains, rough.coef, ramps, sizes)
    held_out = rows.total(scoring.sums)

    picks = []
    all_indices = np.arange(len(rough)).reshape(len(sums_by_key), len(sets), -1)
    for (fit_key, sums), indices in zip(sums_by_key.items(), all_indices, strict=True):
        paths_converged = bool(rough.converged[indices].all())
        for split in splits:
            outer = sets[split.outer]
            left_out = outer & ~sets[split.inner]
            gain, products, squares = np.einsum("asmk,sk->am", held_out[:, indices[split.inner]], left_out)
            contenders = _best_predictors(products, squares, grid) if grid.adaptive else np.arange(len(gain))
            is_best = gain[contenders] >= gain[contenders].max() - _TIE * sums.absolute_benefit
            first_of_best = int(contenders[is_best.argmax()])
            candidates = indices[split.outer]
            mean_gain = gain / max(sums.mass @ outer, 1e-300)
            tuning = Tuning(grid.candidates, rough.objective[candidates], mean_gain, first_of_best)
            rehearsals = indices[split.set_without_fold, first_of_best]
            picks.append(_Pick(fit_key, split.held_out_fold, candidates, tuning, paths_converged, rehearsals))

    chosen = np.array([pick.candidates[pick.tuning.choice] for pick in picks])
    exact = _solve_exactly(rows, grid, paths, chosen, rough[chosen], anchor_inverses)
    return {
        (pick.fit_key, pick.held_out_fold): Fit(
            rule=exact.coef[index],
            converged=bool(exact.converged[index] and pick.paths_converged),
            objective=float(exact.objective[index]),
            tuning=pick.tuning,
            rehearsals=tuple(rough.coef[pick.rehearsals]),
        )
        for index, pick in enumerate(picks)
    }


def _paths(grid: TuningGrid, sums_by_key: dict[int, Moments], sets: Array) -> Paths:
    anchors = all_objectives(grid, sums_by_key, np.ones((1, grid.folds.count), bool))
    anchors_by_key = np.arange(len(anchors)).reshape(len(sums_by_key), -1)
    return Paths(
        objectives=all_objectives(grid, sums_by_key, sets),
        anchor_of=np.repeat(anchors_by_key, len(sets), axis=0).ravel(),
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
        # The sample's Hessians need two more passes than the true ones, which for a narrow design cost less than one.
        is_narrow = grid.width <= _NARROW and grid.score_count == 1
        guess = None if rows.summed is not None and is_narrow else inverse
        return minimize(
            rows.total, loss, objectives, rough.coef, curvature=curvature_of(inverse), inverse=guess
        ).solution
    if rows.summed is None:
        return rough
    return summed_hinge(rows.summed, rows.in_memory, objectives, rough.coef)


def _best_predictors(products: Array, squares: Array, grid: TuningGrid) -> Array:
    """For each shift, the candidate whose held-out score, suitably scaled, predicts Δ best.

    The value would be a noisy judge of λ: a few heavy rows can make a rule that treats everyone alike look best.
    """
    # In single precision, so that the order of the rows cannot decide between two equally good candidates.
    explained = (products / np.sqrt(squares + 1e-300)).astype(np.float32).reshape(len(grid.lambdas), len(grid.shifts))
    return np.sort(explained.argmax(axis=0) * len(grid.shifts) + np.arange(len(grid.shifts)))


def _ramps(coef: Array, sums_of_keys: list[Moments]) -> Array:
    """For each rule (m,), the width of the band of scores around 0 in which a decision is a close call."""
    ramps = []
    for rules, sums in zip(np.split(coef, len(sums_of_keys)), sums_of_keys, strict=True):
        if rules.shape[1] > len(sums.variances):
            deviation = several.score_deviations(rules, sums.variances)
        else:
            deviation = np.sqrt(rules[:, 1:] ** 2 @ sums.variances[1:])
        ramps.append(_RAMP * sums.rows**-0.2 * (deviation + 1e-12))
    return np.concatenate(ramps)


@dataclass(frozen=True)
class _Scoring:
    """Scores m rules, each on the tuning folds that `scored` marks. With `ramps`, a close call counts in part.

    `sizes` are the rows of each fit key.
    """

    fit_keys: Array
    scored: Array
    coef: Array
    ramps: Array | None
    sizes: dict[int, int]

    def sums(self, block: CostBlock) -> Array:
        """(3, m, tuning folds): Σ Δ over the treated rows and, with ramps, the emphasized Σ Δ·f and Σ f²."""
        sums = np.zeros((3, *self.scored.shape))
        rules_by_key = dict(rows_by_value(self.fit_keys))
        for (fit_key, fold), rows in block.items():
            of_key = rules_by_key[fit_key]
            indices = of_key[self.scored[of_key, fold]]
            if len(indices) and isinstance(rows, ArmRows):
                ramps = None if self.ramps is None else self.ramps[indices]
                sums[:, indices, fold] = several.held_out_sums(rows, self.coef[indices], ramps, self.sizes[fit_key])
            elif len(indices):
                sums[:, indices, fold] = self._of_fold(rows, indices)
        return sums

    def _of_fold(self, rows: CostRows, indices: Array) -> Array:
        ramps = np.ones(len(indices)) if self.ramps is None else self.ramps[indices]
        rules = self.coef[indices] / ramps[:, None]
        benefit, weight = rows.benefit, rows.emphasized_weight
        gains, squares = np.zeros((2, len(indices)))
        for part in chunks(rows.x, len(rules)):
            scores = rows.x[part].scores(rules)
            if self.ramps is None:
                gains += (scores >= 0) @ benefit[part]
            else:
                squares += scores**2 @ weight[part]
                gains += np.clip(scores + 0.5, 0, 1, out=scores) @ benefit[part]
        return np.stack([gains, self.coef[indices] @ rows.x.totals(rows.emphasized_benefit), squares * ramps**2])
