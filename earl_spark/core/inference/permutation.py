"""Permutation p-values for the coefficients of a linear rule.

To test a term, the rule is fitted without it, and each row's slope of the loss is taken at that fit. If the term
adds nothing, the slopes are uncorrelated with the part of the term that the other terms do not predict. Only that
part is permuted, so the term keeps its correlation with the others. The statistic is studentized over clusters,
because the AIPW scores are far noisier for some patients than for others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse as sp

from earl_spark.core.blocks import renumbered
from earl_spark.core.design import Array, Design
from earl_spark.core.policy.grid import TuningGrid, candidate_objectives, moments
from earl_spark.core.solvers.losses import SMOOTH_LOSSES, rounded_hinge
from earl_spark.core.solvers.newton import minimize
from earl_spark.core.solvers.rows import CostRows, Passes

MAX_TERMS = 200
# Hinge has no slope at its corner, where the optimum puts rows, so the test rounds it.
_ROUNDED_HINGE = partial(rounded_hinge, corner=1.0, width=0.25)
_BATCH_ENTRIES = 1_000_000
_COLLINEAR = 1e-10


def p_values(
    rows: CostRows, cluster: Array, grid: TuningGrid, columns: Sequence[int], permutations: int, seed: int
) -> dict[int, float | None]:
    """By design column. `grid` has the one candidate that tuning chose. A column that the others determine has none."""
    x = rows.x.to_array()
    cluster_indices = renumbered(cluster)
    root_weights = np.sqrt(rows.sample_weight)
    tests: dict[int, float | None] = {}
    for column in columns:
        others = np.delete(x, column, axis=1)
        coef, *_ = np.linalg.lstsq(others * root_weights[:, None], x[:, column] * root_weights, rcond=_COLLINEAR)
        residual = x[:, column] - others @ coef
        if rows.sample_weight @ residual**2 <= _COLLINEAR * rows.sample_weight.sum():
            tests[column] = None
            continue
        slopes = _slopes(replace(rows, x=Design(others)), replace(grid, scales=np.delete(grid.scales, column)))
        slopes_by_cluster = sp.csr_matrix((slopes, (cluster_indices, np.arange(len(slopes)))))
        tests[column] = _p_value(slopes_by_cluster, residual, permutations, np.random.default_rng([seed, column]))
    return tests


def _slopes(rows: CostRows, grid: TuningGrid) -> Array:
    """Each row's slope (n,) of the loss, at the optimum on all the rows."""
    block = {(0, 0): rows}
    loss = _ROUNDED_HINGE if grid.loss == "hinge" else SMOOTH_LOSSES[grid.loss].terms
    objective = candidate_objectives(grid, 0, moments(block, grid)[0], trains=np.ones(grid.folds.count, bool))
    solution = minimize(Passes(block).total, loss, objective, np.zeros((1, rows.x.width)), curvature="full").solution
    u, v = objective.costs(0, rows)
    return loss(rows.x.scores(solution.coef), u, v, False).slope[0]


def _p_value(slopes_by_cluster: sp.csr_matrix, residual: Array, permutations: int, rng: np.random.Generator) -> float:
    (observed,) = _statistics(slopes_by_cluster, residual[None])
    batch_size = max(_BATCH_ENTRIES // len(residual), 1)
    as_extreme = 0
    for done in range(0, permutations, batch_size):
        shuffled = rng.permuted(np.tile(residual, (min(batch_size, permutations - done), 1)), axis=1)
        as_extreme += int((_statistics(slopes_by_cluster, shuffled) >= observed * (1 - 1e-9)).sum())
    return (1 + as_extreme) / (1 + permutations)


def _statistics(slopes_by_cluster: sp.csr_matrix, residuals: Array) -> Array:
    """One for each row of `residuals` (permutations, n). The slopes are (clusters, n)."""
    sums = slopes_by_cluster @ residuals.T
    return np.abs(sums.sum(axis=0)) / np.sqrt((sums**2).sum(axis=0) + 1e-300)
