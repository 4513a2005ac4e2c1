"""A smooth additive model with a few interactions, whose ridge penalties are learned from the data.

Terms come in families: straight lines, squares, splines and products, and each of them times the treatment.
A term's prior variance is pulled toward its family's, and both follow MacKay's evidence updates. So a
family that explains nothing is shrunk away, and a single strong term in it is not.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse as sp
from scipy.linalg import lapack

from earl_spark.core.design import Array, Design
from earl_spark.core.learners.base import Examples, deviance, mean_of, variance_of

# Only the columns most related to the target get each kind of term. This bounds the cost on wide tables.
_MAX_LINES, _MAX_CURVES, _MAX_PAIRED, _MAX_MODIFIERS = 1200, 20, 10, 60
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
# How many observations' worth of pull a family's variance has on each of its terms.
_FAMILY_PULL = 0.7
_ROUNDS = 8
_UPDATES_A_ROUND = 2
_STRIDE = 8192


@dataclass(frozen=True)
class Curve:
    """A square and hinge splines of one column, uncorrelated with its line and flat outside the data."""

    column: int
    low: float
    high: float
    knots: Array
    mixing: Array

    def raw(self, values: Array) -> Array:
        z = np.clip(values, self.low, self.high)
        return np.vstack([np.ones(len(z)), z, z * z, np.maximum(z - self.knots[:, None], 0)])


@dataclass(frozen=True)
class Basis:
    lines: Array
    curves: list[Curve]
    paired: Array
    centers: Array
    spreads: Array
    modifiers: Array | None

    def main(self, x: Design) -> tuple[Design, Array]:
        """The terms without the treatment, and the family of each."""
        lines = x.select(self.lines)
        parts, families = [lines.dense.T], [0] + [1] * (lines.dense.shape[1] - 1)
        for curve in self.curves:
            parts.append(curve.mixing @ curve.raw(x.column(curve.column)))
            families += [2] + [3] * (len(curve.mixing) - 1)
        z = [np.clip((x.column(j) - self.centers[j]) / self.spreads[j], -4, 4) for j in self.paired]
        for left, right in combinations(z, 2):
            parts.append((left * right)[None])
            families.append(4)
        families += [1] * (lines.width - lines.dense.shape[1])
        return Design(np.concatenate(parts).T, lines.sparse), np.array(families)

    def terms(self, x: Design, treated: Array) -> tuple[Design, Array]:
        main, families = self.main(x)
        if self.modifiers is None:
            return main, families
        arm, inner, split = treated[:, None] - 0.5, main.select(self.modifiers), main.dense.shape[1]
        own = families[self.modifiers] + 5
        order = [families[:split], own[: inner.dense.shape[1]], families[split:], own[inner.dense.shape[1] :]]
        sparse = main.sparse
        if inner.sparse is not None:
            sparse = sp.hstack([sparse, inner.sparse.multiply(arm)], format="csr")
        return Design(np.hstack([main.dense, inner.dense * arm]), sparse), np.concatenate(order)


@dataclass(frozen=True)
class Smooth:
    """`coef` has a row for each arm, over the terms of `basis.main`."""

    basis: Basis
    coef: Array
    low: float
    high: float

    def scores(self, x: Design) -> Array:
        steps = range(0, len(x), _STRIDE)
        scores = [self.basis.main(x[start : start + _STRIDE])[0].scores(self.coef) for start in steps]
        return np.clip(np.concatenate(scores, axis=1), self.low, self.high)


def fit_smooth(rows: Examples, link: str, arms: int, subsets: list[Array]) -> list[Smooth]:
    """One fit for each mask in `subsets`. The terms are chosen on the first."""
    basis = _choose_basis(rows[subsets[0]], arms)
    x, families = basis.terms(rows.x, rows.treated)
    fits = []
    for subset in subsets:
        coef, scores = _evidence_fit(x, rows.y, rows.weight * subset, rows.cluster, link, families)
        by_arm = coef[None, families < 5]
        if basis.modifiers is not None:
            by_arm = np.repeat(by_arm, 2, axis=0)
            by_arm[:, basis.modifiers] += np.outer([-0.5, 0.5], coef[families >= 5])
        # An exponential must not be extrapolated far.
        low, high = (scores[subset].min() - 1, scores[subset].max() + 0.5) if link == "log" else (-np.inf, np.inf)
        fits.append(Smooth(basis, by_arm, low, high))
    return fits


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


def _choose_basis(rows: Examples, arms: int) -> Basis:
    order, centers, spreads = relevance(rows.x, rows.y)
    candidates = (_curve(j, rows.x.column(j)) for j in order[order < rows.x.dense.shape[1]][: 5 * _MAX_CURVES])
    curves = [curve for curve in candidates if curve is not None][:_MAX_CURVES]
    lines = np.sort(np.append(order[:_MAX_LINES], 0))
    basis = Basis(lines, curves, order[:_MAX_PAIRED], centers, spreads, None)
    if arms == 1:
        return basis
    families = basis.main(rows.x[:1])[1]
    modifies = families < 4
    modifies[families == 1] = np.isin(lines[1:], order[:_MAX_MODIFIERS])
    return Basis(lines, curves, basis.paired, centers, spreads, np.flatnonzero(modifies))


def _curve(column: int, values: Array) -> Curve | None:
    ordered = np.sort(values)
    distinct = 1 + np.count_nonzero(np.diff(ordered))
    if distinct < 3:
        return None
    knots = np.unique(ordered[(np.array(_KNOTS) * len(ordered)).astype(int)])
    knots = knots[(knots > ordered[0]) & (knots < ordered[-1])][: distinct - 3]
    reach = 0.25 * (ordered[-1] - ordered[0])
    curve = Curve(column, ordered[0] - reach, ordered[-1] + reach, knots, np.zeros(0))
    raw = curve.raw(values)
    gram = raw @ raw.T / len(values)
    # Gram-Schmidt for the square; the splines lose only their quadratic part, which keeps them local.
    mixing = np.eye(len(raw))[2:]
    mixing[0, :2] = -np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=1e-12)[0]
    mixing[1:, :3] = -np.linalg.lstsq(gram[:3, :3], gram[:3, 3:], rcond=1e-12)[0].T
    mixing /= np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", mixing, gram, mixing), 1e-8))[:, None]
    return Curve(column, curve.low, curve.high, knots, mixing)


def _evidence_fit(
    x: Design, y: Array, weight: Array, cluster: Array, link: str, families: Array
) -> tuple[Array, Array]:
    """Alternates Newton steps with updates of the prior variances, a fixed number of times."""
    weight = weight * weight.sum() / (weight @ weight)
    mean = np.clip(weight @ y / weight.sum(), 1e-6, 1 - 1e-6 if link == "logit" else np.inf)
    coef = np.zeros(x.width)
    coef[0] = {"identity": 0.0, "log": np.log(mean), "logit": np.log(mean / max(1 - mean, 1e-6))}[link]
    prior = np.array([1e4, 0.1, 0.01, 0.003, 0.003, 1.0, 0.03, 0.003, 0.001])[families]
    free = (families != 0) & (families != 5)
    members = np.unique(cluster, return_inverse=True)[1]
    scores, used, gram = x.scores(coef), 0.0, np.zeros(0)
    for turn in range(_ROUNDS):
        fitted = mean_of(link, scores)
        variance, residual = variance_of(link, fitted), y - fitted
        if link != "identity" or not turn:
            gram = x.gram(weight * variance)
        noise = _dispersion(link, weight, residual, variance, members, used)
        pull = gram @ coef + x.totals(weight * residual)
        for update in range(_UPDATES_A_ROUND):
            factor = lapack.dpotrf(gram + np.diag(noise / prior + 1e-10 * gram.diagonal()))[0]
            target, ridge = lapack.dpotrs(factor, pull)[0], noise / prior
            if turn < _ROUNDS - 1 or update < _UPDATES_A_ROUND - 1:
                determined = np.clip(1 - ridge * lapack.dpotri(factor)[0].diagonal(), 1e-9, 1)
                used = determined.sum()
                shared = (np.bincount(families, target**2) / (np.bincount(families, determined) + 1e-12))[families]
                updated = (target**2 + _FAMILY_PULL * shared) / (determined + _FAMILY_PULL)
                prior = np.where(free, np.clip(updated, 1e-9, 25), prior)
        coef, scores = _damped(x, y, weight, link, ridge, coef, scores, target)
    return coef, scores


def _dispersion(link: str, weight: Array, residual: Array, variance: Array, cluster: Array, used: float) -> float:
    """The noise variance, times the design effect of rows that share a cluster."""
    weighted = weight * residual
    repeats = (np.bincount(cluster, weighted) ** 2).sum() / (weighted @ weighted + 1e-300)
    spare = max(1 - used / weight.sum(), 0.1)
    noise = 1.0 if link == "logit" else weighted @ residual / (weight @ variance) / spare
    return max(noise, 1e-8) * float(np.clip(repeats, 1, 20))


def _damped(
    x: Design, y: Array, weight: Array, link: str, ridge: Array, coef: Array, scores: Array, target: Array
) -> tuple[Array, Array]:
    """Moves toward `target` by the longest of the steps 1, 1/2, 1/4, … that lowers the penalized deviance."""
    before, move = weight @ deviance(link, y, scores) + ridge @ coef**2, x.scores(target - coef)
    for length in 0.5 ** np.arange(20):
        trial, moved = coef + length * (target - coef), np.minimum(scores + length * move, 500)
        if weight @ deviance(link, y, moved) + ridge @ trial**2 <= before * (1 + 1e-9):
            return trial, moved
    return coef, scores
