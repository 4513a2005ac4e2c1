"""The penalized risk of many linear rules at once, as sums over blocks of rows.

Each objective is, over the rows of one fit key that lie in its training folds,

    mean[(u/scale + shift)·φ(x·β) + (v/scale + shift)·φ(−x·β)] + Σⱼ (ridgeⱼ·βⱼ² + lassoⱼ·|βⱼ|)

where the mean is weighted by the sample weights. With several arms the loss is that of `softmax.py`, in which each
arm's u is its gain over the worst, over the scale, plus the shift.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Columns, Sums, rows_by_value
from earl_spark.core.design import Array
from earl_spark.core.solvers.losses import Loss
from earl_spark.core.solvers.rows import ArmRows, CostBlock, CostRows, chunks
from earl_spark.core.solvers.softmax import Curvature, Derivatives, softmax_derivatives


@dataclass(frozen=True)
class Batch:
    """Rows of one tuning fold, on which the objectives at these `indices` have the same costs."""

    indices: Array
    rows: CostRows
    tuning_fold: int


@dataclass(frozen=True)
class Objectives(Columns):
    """m objectives. `trains` (m, folds) marks the training folds, and `mass` is their total sample weight.

    `ridge` is (m, p). So is `lasso`, or it is (m, 1) zeros. The others are (m,).
    """

    fit_key: Array
    trains: Array
    mass: Array
    scale: Array
    shift: Array
    ridge: Array
    lasso: Array

    def penalty(self, coef: Array) -> Array:
        """(m,), at `coef` (m, p)."""
        return (self.ridge * coef**2 + self.lasso * np.abs(coef)).sum(axis=1)

    def costs(self, index: int, rows: CostRows) -> tuple[Array, Array]:
        """The weights (n,) of φ(f) and of φ(−f) in one objective, before division by its mass."""
        shift = self.shift[index] * rows.sample_weight
        u = rows.u / self.scale[index] + shift
        v = rows.v / self.scale[index] + shift
        return (u, v) if rows.emphasis is None else (u * rows.emphasis, v * rows.emphasis)

    def arm_costs(self, index: int, rows: ArmRows) -> Array:
        """As `costs`, the weights (n, K) of each arm's log softmax."""
        u = rows.gains / self.scale[index] + self.shift[index] * rows.sample_weight[:, None] * rows.is_allowed
        return u if rows.emphasis is None else u * rows.emphasis[:, None]

    def batches(self, block: CostBlock) -> Iterator[Batch]:
        for fit_key, of_key in rows_by_value(self.fit_key):
            for shift in np.unique(self.shift[of_key]):
                alike = of_key[self.shift[of_key] == shift]
                for fold in range(self.trains.shape[1]):
                    rows = block.get((fit_key, fold))
                    indices = alike[self.trains[alike, fold]]
                    if rows is not None and len(indices):
                        yield Batch(indices, rows, fold)


@dataclass(frozen=True)
class RiskSums(Sums):
    """Without the penalty: `risk` (m, folds) and `gradient` (m, folds, p) by fold, and `hessian` over all of them.

    That is (m, p, p), or its diagonal (m, p), or None.
    """

    risk: Array
    gradient: Array
    hessian: Array | None = None


def risk_sums(block: CostBlock, loss: Loss, objectives: Objectives, coef: Array, curvature: Curvature) -> RiskSums:
    """At `coef` (m, p). Only an objective's training folds are summed."""
    count, width = coef.shape
    folds = objectives.trains.shape[1]
    risk = np.zeros((count, folds))
    gradient = np.zeros((count, folds, width))
    hessian = None
    if curvature != "none":
        hessian = np.zeros((count, width, width) if curvature == "full" else (count, width))
    for batch in objectives.batches(block):
        for part in _derivatives(batch, loss, objectives, coef[batch.indices], curvature):
            risk[batch.indices, batch.tuning_fold] += part.value
            gradient[batch.indices, batch.tuning_fold] += part.gradient
            if hessian is not None and part.hessian is not None:
                hessian[batch.indices] += part.hessian
    return RiskSums(risk, gradient, hessian)


def _derivatives(
    batch: Batch, loss: Loss, objectives: Objectives, rules: Array, curvature: Curvature
) -> Iterator[Derivatives]:
    """A part of the rows at a time."""
    rows = batch.rows
    if isinstance(rows, ArmRows):
        costs = objectives.arm_costs(batch.indices[0], rows)
        for part in chunks(rows.x, len(rules) * rows.arm_count):
            allowed = None if rows.allowed is None else rows.allowed[part]
            yield softmax_derivatives(rows.x[part], rules, costs[part], allowed, curvature)
        return
    u, v = objectives.costs(batch.indices[0], rows)
    for part in chunks(rows.x, len(rules)):
        x = rows.x[part]
        terms = loss(x.scores(rules), u[part], v[part], curvature != "none")
        hessian = None
        if terms.curvature is not None:
            hessian = x.squared().totals(terms.curvature) if curvature == "diagonal" else x.grams(terms.curvature)
        yield Derivatives(terms.value, x.totals(terms.slope), hessian)


def penalized(sums: RiskSums, objectives: Objectives, coef: Array) -> tuple[Array, Array]:
    """Each objective's value (m,), and the gradient (m, p) of all but its lasso. Other folds' sums are ignored."""
    fold_weights = objectives.trains / objectives.mass[:, None]
    value = (sums.risk * fold_weights).sum(axis=1) + objectives.penalty(coef)
    gradient = np.einsum("mk,mkp->mp", fold_weights, sums.gradient) + 2 * objectives.ridge * coef
    return value, gradient


@dataclass(frozen=True)
class Solution(Columns):
    """For m objectives: `coef` (m, p), the `objective`'s value there, and whether it `converged`."""

    coef: Array
    objective: Array
    converged: Array
