"""AIPWE value search: maximizes the AIPW value itself over linear rules of unit norm, by differential evolution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.policy.tuning import Fit, Fits, Plan
from earl_spark.core.solvers.risk import Cells, Rows, chunks

# Each generation scores 15 rules for each term on every row, and the generations needed grow with the terms.
MAX_ROWS, MAX_TERMS = 100_000, 30
# The search ends when its rules' values have this standard deviation, as a share of mean|Δ|.
_SPREAD = 1e-3


def value_search(cells: Cells, plan: Plan, targets: Sequence[int], seed: int) -> Fits:
    fits: Fits = {}
    for group in dict.fromkeys(group for group, _ in cells):
        rows = Rows.stack([own for key, own in cells.items() if key[0] == group])
        fits |= {(group, target): _search(rows[plan.trains(target)[rows.fold]], seed) for target in targets}
    return fits


def _search(rows: Rows, seed: int) -> Fit:
    from scipy.optimize import differential_evolution

    contrast = (rows.u - rows.v) / (np.abs(rows.u - rows.v).sum() or 1.0)

    def lost(rules: Array) -> Array:
        parts = chunks(len(rows), rules.shape[1], rows.x)
        gains = sum((rows.x[part].scores(rules.T) >= 0) @ contrast[part] for part in parts)
        # Rounded, so that the order of the rows cannot decide between two equally good rules.
        return -np.round(gains, 10)

    box = [(-1.0, 1.0)] * rows.x.width
    found = differential_evolution(
        lost, box, seed=seed, tol=0, atol=_SPREAD, polish=False, vectorized=True, updating="deferred"
    )
    return Fit(found.x / np.linalg.norm(found.x), bool(found.success))
