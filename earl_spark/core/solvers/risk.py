"""The penalized risk of many linear rules at once, as sums over blocks of rows.

A problem is to minimize, over the rows of one group that lie in its training folds,

    mean[(u/scale + shift)·φ(x·β) + (v/scale + shift)·φ(−x·β)] + Σⱼ (penaltyⱼ·βⱼ² + lassoⱼ·|βⱼ|)

where the mean is weighted by the sample weights, and the first column of x is the intercept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from earl_spark.core.blocks import Columns, Total, positions, runs
from earl_spark.core.design import Array, Design
from earl_spark.core.solvers.losses import Loss

T = TypeVar("T")
Curvature = Literal["none", "diagonal", "full"]

# Scores are made this many at a time, so that the loss's temporaries stay in the processor's cache.
CHUNK = 32_768


@dataclass(frozen=True)
class Rows(Columns):
    """What a rule is fitted on. The costs `u` and `v` are already multiplied by `weight`.

    `emphasis` is a further weight, of mean about 1, that counts in the risk but not in a rule's value.
    """

    x: Design
    u: Array
    v: Array
    weight: Array
    fold: Array
    emphasis: Array | None = None


Cells = dict[tuple[int, int], Rows]
"""A block of rows, by group and fold."""


def by_fold(rows: Rows, group: int = 0) -> Cells:
    if np.any(rows.fold[1:] < rows.fold[:-1]):
        rows = rows[np.argsort(rows.fold, kind="stable")]
    return {(group, fold): rows[where] for fold, where in runs(rows.fold)}


@dataclass(frozen=True)
class Passes:
    """Rows to pass over. With `summed` they are seen a block at a time, and `guide` is a sample; else it is all."""

    guide: Cells
    summed: Total[Cells] | None = None

    def total(self, function: Callable[[Cells], T], /) -> T:
        return function(self.guide) if self.summed is None else self.summed(function)

    def recoded(self, recode: Callable[[int, Design], Design]) -> Passes:
        """The same rows with other columns, which `recode` makes from a group and its design."""
        summed = self.summed

        def anew(cells: Cells) -> Cells:
            return {key: replace(rows, x=recode(key[0], rows.x)) for key, rows in cells.items()}

        if summed is None:
            return Passes(anew(self.guide))
        return Passes(anew(self.guide), lambda function: summed(lambda cells: function(anew(cells))))


@dataclass(frozen=True)
class Problems(Columns):
    """m problems. `trains` (m, folds) marks the training folds, and `mass` is their total weight.

    `penalty` is (m, p). So is `lasso`, or (m, 1) zeros where there is none.
    """

    group: Array
    trains: Array
    mass: Array
    scale: Array
    shift: Array
    penalty: Array
    lasso: Array

    def charge(self, coef: Array) -> Array:
        """The whole penalty of each problem."""
        return (self.penalty * coef**2 + self.lasso * np.abs(coef)).sum(axis=1)

    def costs(self, index: int, rows: Rows) -> tuple[Array, Array]:
        """The weights of φ(f) and φ(−f) in one problem, before division by its mass."""
        shift = self.shift[index] * rows.weight
        u, v = rows.u / self.scale[index] + shift, rows.v / self.scale[index] + shift
        return (u, v) if rows.emphasis is None else (u * rows.emphasis, v * rows.emphasis)

    def batches(self, cells: Cells) -> Iterator[tuple[Array, int, Rows, Array, Array]]:
        """Problems that share costs on some rows: (their indices, the fold, the rows, u, v)."""
        for group, members in positions(self.group):
            for shift in np.unique(self.shift[members]):
                alike = members[self.shift[members] == shift]
                for fold in range(self.trains.shape[1]):
                    rows, chosen = cells.get((group, fold)), alike[self.trains[alike, fold]]
                    if rows is not None and len(chosen):
                        yield chosen, fold, rows, *self.costs(chosen[0], rows)


class Sums(NamedTuple):
    """Unpenalized sums for each problem: by fold, (m, folds) and (m, folds, p), and the Hessian."""

    risk: Array
    gradient: Array
    hessian: Array | None


def chunks(rows: int, rules: int, x: Design) -> Iterator[slice]:
    # Slicing a sparse matrix copies it, which pays only in larger steps.
    step = max(CHUNK // rules, 512) * (1 if x.sparse is None else 16)
    return (slice(start, start + step) for start in range(0, rows, step))


def risk_sums(cells: Cells, loss: Loss, problems: Problems, coef: Array, curvature: Curvature) -> Sums:
    (count, width), folds = coef.shape, problems.trains.shape[1]
    risk, gradient = np.zeros((count, folds)), np.zeros((count, folds, width))
    shape = {"none": None, "diagonal": (count, width), "full": (count, width, width)}[curvature]
    hessian = None if shape is None else np.zeros(shape)
    for chosen, fold, rows, u, v in problems.batches(cells):
        rules = coef[chosen]
        for part in chunks(len(rows), len(chosen), rows.x):
            x = rows.x[part]
            value, slope, bend = loss(x.scores(rules), u[part], v[part], hessian is not None)
            risk[chosen, fold] += value
            gradient[chosen, fold] += x.totals(slope)
            if hessian is not None and bend is not None:
                if curvature == "diagonal":
                    hessian[chosen] += x.squared().totals(bend)
                else:
                    for index, weights in zip(chosen, bend, strict=True):
                        hessian[index] += x.gram(weights)
    return Sums(risk, gradient, hessian)


def penalized(sums: Sums, problems: Problems, coef: Array) -> tuple[Array, Array]:
    """Each problem's objective (m,) and its smooth part's gradient (m, p). Sums from other folds are ignored."""
    share = problems.trains / problems.mass[:, None]
    objective = (sums.risk * share).sum(axis=1) + problems.charge(coef)
    return objective, np.einsum("mk,mkp->mp", share, sums.gradient) + 2 * problems.penalty * coef
