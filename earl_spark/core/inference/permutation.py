"""Permutation p-values for the coefficients of a linear rule.

To test a term, the rule is fitted without it, and each row's slope of the loss is taken at that fit. If the term
adds nothing, the slopes are uncorrelated with the part of the term that the other terms do not predict. Only that
part is permuted, so the term keeps its correlation with the others. The statistic is studentized over clusters,
because the augmented weights are far noisier for some patients than for others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse as sp

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.tuning import Plan, candidate_problems, moments
from earl_spark.core.solvers.losses import SMOOTH_LOSSES, rounded_hinge
from earl_spark.core.solvers.newton import minimize
from earl_spark.core.solvers.risk import Passes, Rows

MAX_TERMS = 200
# Hinge has no slope at its corner, where the optimum puts rows, so the test rounds it.
_LOSSES = SMOOTH_LOSSES | {"hinge": partial(rounded_hinge, kink=1.0, width=0.25)}
_BATCH_ENTRIES = 1_000_000


def p_values(rows: Rows, cluster: Array, plan: Plan, terms: Sequence[int], count: int, seed: int) -> dict[int, float]:
    """`plan` has the one candidate that tuning chose. A term that the others determine gets NaN."""
    x, members = rows.x.to_array(), np.unique(cluster, return_inverse=True)[1]
    found = {}
    for term in terms:
        others, root = np.delete(x, term, axis=1), np.sqrt(rows.weight)
        residual = x[:, term] - others @ np.linalg.lstsq(others * root[:, None], x[:, term] * root, rcond=1e-10)[0]
        found[term] = np.nan
        if rows.weight @ residual**2 > 1e-10 * rows.weight.sum():
            slope = _slopes(replace(rows, x=Design(others)), replace(plan, units=np.delete(plan.units, term)))
            found[term] = _p_value(slope, residual, members, count, np.random.default_rng([seed, term]))
    return found


def _slopes(rows: Rows, plan: Plan) -> Array:
    cells, loss = {(0, 0): rows}, _LOSSES[plan.loss]
    problem = candidate_problems(plan, 0, moments(cells, plan)[0], np.ones(plan.cells, bool))
    coef = minimize(Passes(cells).total, loss, problem, np.zeros((1, rows.x.width)), curvature="full")[0].coef
    return loss(rows.x.scores(coef), *problem.costs(0, rows), False)[1][0]


def _p_value(slope: Array, residual: Array, members: Array, count: int, rng: np.random.Generator) -> float:
    by_cluster = sp.csr_matrix((slope, (members, np.arange(len(slope)))))

    def statistic(residuals: Array) -> Array:
        sums = by_cluster @ residuals.T
        return np.abs(sums.sum(axis=0)) / np.sqrt((sums**2).sum(axis=0) + 1e-300)

    observed, extreme, step = statistic(residual[None])[0], 0, max(_BATCH_ENTRIES // len(slope), 1)
    for done in range(0, count, step):
        shuffled = rng.permuted(np.tile(residual, (min(step, count - done), 1)), axis=1)
        extreme += int((statistic(shuffled) >= observed * (1 - 1e-9)).sum())
    return (1 + extreme) / (1 + count)
