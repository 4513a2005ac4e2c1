"""A smooth additive model with a few interactions, whose ridge penalties are learned from the data.

A term's prior variance is pulled toward its family's, and both follow MacKay's evidence updates. So a family
that explains nothing is shrunk away, and a single strong term in it is not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Examples, deviance, mean_of, variance_of
from earl_spark.core.nuisance.basis import Basis, Family, choose_basis

# By family, for a target of about unit variance. The intercept's and the treatment's own stay as they are.
FIRST_PRIOR = np.array([1e4, 0.1, 0.01, 0.003, 0.003, 1.0, 0.03, 0.003, 0.001])
# How many observations' worth of pull a family's variance has on each of its terms.
_FAMILY_PULL = 0.7
# In a small cohort a few outliers can hold up a term of their own, and the next outlier then gets a propensity near
# 0 or 1. So its scores stay within those of the training rows, less a tail that shrinks to nothing at _SMALL_ROWS.
_TAIL_ROWS, _SMALL_ROWS = 16, 1200
# Updates of the prior in each Newton step. The counts are fixed, so that the fit moves smoothly with the data.
_SCHEDULES: dict[str, tuple[tuple[int, ...], ...]] = {
    "identity": ((2, 4, 6), (2,)),
    "logit": ((1, 2, 3, 3, 3), (1, 1)),
    "log": ((1, 1, 2, 2, 3, 3), (1, 1)),
}


@dataclass(frozen=True)
class Smooth:
    """`coef` has a row for each arm. Scores are held between `low` and `high`."""

    basis: Basis
    coef: Array
    low: float
    high: float

    def scores(self, x: Design) -> Array:
        return np.clip(self.basis.scores(x, self.coef), self.low, self.high)


def fit_smooth(rows: Examples, link: str, arms: int, first: int) -> list[Smooth]:
    """A fit on the `first` rows, which also choose the terms, and then a fit on all the rows."""
    basis = choose_basis(rows.x[:first], rows.y[:first], arms)
    x, families = basis.terms(rows.x, rows.treated)
    coef, prior, fits = np.zeros(x.width), FIRST_PRIOR[families], []
    if link != "identity":
        mean = np.average(rows.y[:first], weights=rows.weight[:first])
        coef[0] = np.log(mean / (1 - mean) if link == "logit" else mean)
    for size, schedule in zip((first, len(rows)), _SCHEDULES[link], strict=True):
        coef, prior, scores = evidence_fit(replace(rows, x=x)[:size], link, families, coef, prior, schedule)
        # An exponential must not be extrapolated far.
        low, high = (scores.min() - 1, scores.max() + 0.5) if link == "log" else (-np.inf, np.inf)
        if arms == 1 and (tail := min(int(_TAIL_ROWS * (1 - size / _SMALL_ROWS)), size // 10)) > 0:
            low, high = np.sort(scores)[[tail, -1 - tail]]
        fits.append(Smooth(basis, by_arm(basis, families, coef, arms), low, high))
    return fits


def by_arm(basis: Basis, families: Array, coef: Array, arms: int) -> Array:
    own = np.repeat(coef[None, families < Family.TREATMENT], arms, axis=0)
    own[:, basis.modifiers] += np.outer([-0.5, 0.5][:arms], coef[families >= Family.TREATMENT])
    return own


def evidence_fit(
    rows: Examples,
    link: str,
    families: Array,
    coef: Array,
    prior: Array,
    schedule: tuple[int, ...],
    counts: bool = False,
) -> tuple[Array, Array, Array]:
    """Newton steps, with updates of the prior variances between them: (coefficients, prior, scores).

    With `counts`, y is events for each unit of exposure, the weight is the exposure, and the dispersion is 1.
    """
    if not counts:
        rows = replace(rows, weight=rows.weight * rows.weight.sum() / (rows.weight @ rows.weight))
    free, members = families % Family.TREATMENT != Family.INTERCEPT, np.unique(rows.cluster, return_inverse=True)[1]
    scores, used, gram = rows.x.scores(coef), 0.0, np.zeros(0)
    for turn, updates in enumerate(schedule):
        fitted = mean_of(link, scores)
        variance, residual = variance_of(link, fitted), rows.y - fitted
        if not turn or (link != "identity" and turn % 2):
            gram = rows.x.gram(rows.weight * variance)
        noise = 1.0 if counts else _dispersion(link, rows.weight, residual, variance, members, used)
        pull = gram @ coef + rows.x.totals(rows.weight * residual)
        for _ in range(updates):
            ridge = noise / prior
            factor = lapack.dpotrf(gram + np.diag(ridge + 1e-10 * gram.diagonal()))[0]
            target, root = lapack.dpotrs(factor, pull)[0], lapack.dtrtri(factor, overwrite_c=True)[0]
            determined = np.clip(1 - ridge * np.einsum("ij,ij->i", root, root), 1e-9, 1)
            shared = np.bincount(families, target**2) / (np.bincount(families, determined) + 1e-12)
            updated = (target**2 + _FAMILY_PULL * shared[families]) / (determined + _FAMILY_PULL)
            prior, used = np.where(free, np.clip(updated, 1e-9, 25), prior), determined.sum()
        coef, scores = _damped(rows, link, ridge, coef, scores, target)
    return coef, prior, scores


def _dispersion(link: str, weight: Array, residual: Array, variance: Array, cluster: Array, used: float) -> float:
    """The noise variance, times the design effect of rows that share a cluster."""
    weighted = weight * residual
    repeats = (np.bincount(cluster, weighted) ** 2).sum() / (weighted @ weighted + 1e-300)
    spare = max(1 - used / weight.sum(), 0.1)
    noise = 1.0 if link == "logit" else weighted @ residual / (weight @ variance) / spare
    return max(noise, 1e-8) * float(np.clip(repeats, 1, 20))


def _damped(rows: Examples, link: str, ridge: Array, coef: Array, scores: Array, target: Array) -> tuple[Array, Array]:
    """Moves toward `target` by the longest of the steps 1, 1/2, 1/4, … that lowers the penalized deviance."""
    before, move = rows.weight @ deviance(link, rows.y, scores) + ridge @ coef**2, rows.x.scores(target - coef)
    for length in 0.5 ** np.arange(20):
        trial, moved = coef + length * (target - coef), np.minimum(scores + length * move, 500)
        if rows.weight @ deviance(link, rows.y, moved) + ridge @ trial**2 <= before + 1e-9 * abs(before):
            return trial, moved
    return coef, scores
