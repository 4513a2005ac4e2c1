"""AIPWE value search: maximizes the AIPW value itself over linear rules of unit norm, by differential evolution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.fits import Fit, Fits
from earl_spark.core.policy.folds import TuningFolds
from earl_spark.core.solvers.rows import CostBlock, CostRows, chunks, rows_of

# Each generation scores 15 rules for each term on every row, and the generations needed grow with the terms.
MAX_ROWS, MAX_TERMS = 100_000, 30
# The search ends when its rules' values have this standard deviation, as a share of mean|Δ|.
_FINAL_SPREAD = 1e-3


def is_searchable(rows: int, terms: int) -> bool:
    return rows <= MAX_ROWS and terms <= MAX_TERMS


def value_search(block: CostBlock, folds: TuningFolds, held_out_folds: Sequence[int], seed: int) -> Fits[Array]:
    """`block` must hold all the rows."""
    fits = {}
    for fit_key in dict.fromkeys(key for key, _ in block):
        rows = rows_of(block, fit_key)
        for held_out_fold in held_out_folds:
            fits[fit_key, held_out_fold] = _search(rows[folds.trains(held_out_fold)[rows.tuning_fold]], seed)
    return fits


def _search(rows: CostRows, seed: int) -> Fit[Array]:
    from scipy.optimize import differential_evolution

    benefit_shares = rows.benefit / (np.abs(rows.benefit).sum() or 1.0)
    best = differential_evolution(
        _negative_gains,
        bounds=[(-1.0, 1.0) for _ in range(rows.x.width)],
        args=(rows.x, benefit_shares),
        seed=seed,
        tol=0,
        atol=_FINAL_SPREAD,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return Fit(best.x / np.linalg.norm(best.x), converged=bool(best.success))


def _negative_gains(rules: Array, x: Design, benefit: Array) -> Array:
    """(m,), for the rules in the columns of `rules` (p, m)."""
    gains = sum((x[part].scores(rules.T) >= 0) @ benefit[part] for part in chunks(x, rules.shape[1]))
    # Rounded, so that the order of the rows cannot decide between two equally good rules.
    return -np.round(gains, 10)
