"""The terms of the smooth model: lines, squares, splines and products, and some of them times the treatment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import sparse as sp

from earl_spark.core.design import Array, Design

# Only the columns most related to the target get each kind of term. This bounds the cost on wide tables.
_MAX_LINES, _MAX_CURVES, _MAX_PAIRED, _MAX_MODIFIERS = 1200, 20, 10, 60
_KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_RAW = 3 + len(_KNOTS)
# Rows at a time, so that their raw terms stay in the processor's cache.
_STRIDE = 1024


class Family(IntEnum):
    """A term times the treatment is in its own family plus TREATMENT."""

    INTERCEPT = 0
    LINE = 1
    SQUARE = 2
    SPLINE = 3
    PRODUCT = 4
    TREATMENT = 5


@dataclass(frozen=True)
class Basis:
    """Each `curved` column z, held within its `bounds`, has the raw terms 1, z, z² and max(z − knot, 0).

    Its `mixing` makes of these a square and splines that are uncorrelated with the line, of which those marked
    `real` are used. `modifiers` are the terms that are also multiplied by the treatment.
    """

    lines: Array
    curved: Array
    bounds: Array
    knots: Array
    mixing: Array
    real: Array
    paired: Array
    centers: Array
    spreads: Array
    families: Array
    modifiers: Array

    def terms(self, x: Design, treated: Array) -> tuple[Design, Array]:
        """All the terms, and the family of each."""
        lines, (left, right) = x.select(self.lines), np.triu_indices(len(self.paired), 1)
        split = len(self.families) - lines.width + lines.dense.shape[1]
        early, late = self.modifiers[self.modifiers < split], self.modifiers[self.modifiers >= split]
        dense, arm = np.empty((split + len(early), len(x))), treated - 0.5
        curved, paired = self._inputs(x)
        for start in range(0, len(x), _STRIDE):
            rows = slice(start, start + _STRIDE)
            curves = (self.mixing @ _raw(curved[:, rows], self.knots))[self.real]
            main = np.concatenate([lines.dense[rows].T, curves, paired[left, rows] * paired[right, rows]])
            dense[:split, rows], dense[split:, rows] = main, main[early] * arm[rows]
        sparse = lines.sparse
        if len(late):
            sparse = sp.hstack([sparse, sparse[:, late - split].multiply(arm[:, None])], format="csr")
        times = self.families + Family.TREATMENT
        families = np.concatenate([self.families[:split], times[early], self.families[split:], times[late]])
        return Design(dense.T, sparse), families

    def scores(self, x: Design, coef: Array) -> Array:
        """`coef` has a row for each arm, over the terms without the treatment. The terms are never formed."""
        on_curves = np.zeros((len(coef), *self.real.shape))
        on_curves[:, self.real] = coef[:, np.isin(self.families, [Family.SQUARE, Family.SPLINE])]
        on_raw = np.einsum("act,ctr->acr", on_curves, self.mixing).reshape(len(coef), -1)
        on_pairs = np.zeros((len(self.paired),) * 2)
        on_pairs[np.triu_indices(len(self.paired), 1)] = coef[0, self.families == Family.PRODUCT]
        curved, paired = self._inputs(x)
        scores = x.select(self.lines).scores(coef[:, self.families <= Family.LINE])
        scores += np.einsum("jn,jn->n", on_pairs @ paired, paired)
        for start in range(0, len(x) if len(curved) else 0, _STRIDE):
            rows = slice(start, start + _STRIDE)
            scores[:, rows] += on_raw @ _raw(curved[:, rows], self.knots).reshape(on_raw.shape[1], -1)
        return scores

    def _inputs(self, x: Design) -> tuple[Array, Array]:
        curved = np.clip(x.dense.T[self.curved], self.bounds[:, :1], self.bounds[:, 1:], order="C")
        paired = (x.select(self.paired).to_array() - self.centers) / self.spreads
        return curved, np.clip(paired.T, -4, 4, order="C")


def _raw(z: Array, knots: Array) -> Array:
    raw = np.empty((len(z), _RAW, z.shape[1]))
    raw[:, 0], raw[:, 1] = 1, z
    np.square(z, out=raw[:, 2])
    np.subtract(z[:, None], knots[:, :, None], out=raw[:, 3:])
    np.maximum(raw[:, 3:], 0, out=raw[:, 3:])
    return raw


def relevance(x: Design, y: Array) -> tuple[Array, Array, Array]:
    """The varying columns, from the most related to y to the least, and all columns' means and deviations."""
    share = np.full(len(x), 1 / len(x))
    centers, target = x.totals(share), (y - y.mean()) * share
    variances = x.squared().totals(share) - centers**2
    varies = variances > 1e-10 * (1 + centers**2)
    spreads = np.sqrt(np.where(varies, variances, 1))
    strength, split = (x.totals(target) / spreads) ** 2, x.dense.shape[1]
    squares = np.minimum(((x.dense - centers[:split]) / spreads[:split]) ** 2, 16)
    strength[:split] += (target @ squares) ** 2 / (squares.var(axis=0) + 1e-3)
    order = np.argsort(-strength.astype(np.float32), kind="stable")
    return order[varies[order]], centers, spreads


def choose_basis(x: Design, y: Array, arms: int) -> Basis:
    order, centers, spreads = relevance(x, y)
    lines, paired = np.sort(np.append(order[:_MAX_LINES], 0)), np.sort(order[:_MAX_PAIRED])
    curves: dict[int, tuple[Array, Array, Array]] = {}
    for column in order[order < x.dense.shape[1]]:
        if len(curves) < _MAX_CURVES and (curve := _curve(x.dense[:, column])) is not None:
            curves[column] = curve
    shapes = [(2,), (len(_KNOTS),), (_RAW - 2, _RAW)]
    bounds, knots, mixing = (
        np.reshape([curve[part] for curve in curves.values()], (-1, *shape)) for part, shape in enumerate(shapes)
    )
    real, dense_lines = np.asarray(mixing.any(axis=2)), np.count_nonzero(lines < x.dense.shape[1])
    families = np.array(
        [Family.INTERCEPT, *[Family.LINE] * (dense_lines - 1)]
        + [Family.SPLINE if place else Family.SQUARE for place in np.nonzero(real)[1]]
        + [Family.PRODUCT] * (len(paired) * (len(paired) - 1) // 2)
        + [Family.LINE] * (len(lines) - dense_lines)
    )
    curved, none = np.array(list(curves), int), np.zeros(0, int)
    basis = Basis(lines, curved, bounds, knots, mixing, real, paired, centers[paired], spreads[paired], families, none)
    modifies = families != Family.PRODUCT
    modifies[families == Family.LINE] = np.isin(lines[1:], order[:_MAX_MODIFIERS])
    return basis if arms == 1 else replace(basis, modifiers=np.flatnonzero(modifies))


def _curve(values: Array) -> tuple[Array, Array, Array] | None:
    """Bounds, knots and mixing for one column. A knot that it cannot support is at infinity, and mixes to 0."""
    ordered = np.sort(values)
    distinct, low, high = 1 + np.count_nonzero(np.diff(ordered)), ordered[0], ordered[-1]
    if distinct < 3:
        return None
    inner = np.unique(ordered[(_KNOTS * len(ordered)).astype(int)])
    inner = inner[(inner > low) & (inner < high)][: distinct - 3]
    knots = np.append(inner, [np.inf] * (len(_KNOTS) - len(inner)))
    raw = _raw(ordered[None], knots[None])[0]
    gram = raw @ raw.T / len(values)
    # The splines lose only their quadratic part, not each other's, which keeps each one local.
    mixing = np.eye(_RAW)[2:] * (np.arange(_RAW - 2) <= len(inner))[:, None]
    mixing[0, :2] = -np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=1e-12)[0]
    mixing[1:, :3] = -np.linalg.lstsq(gram[:3, :3], gram[:3, 3:], rcond=1e-12)[0].T
    mixing /= np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", mixing, gram, mixing), 1e-8))[:, None]
    return np.array([low, high]) + np.array([-0.25, 0.25]) * (high - low), knots, mixing
