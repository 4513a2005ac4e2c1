"""The `linear` and `logistic` learners. Both are sums over rows, so they can use every row of any table."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.linalg import pinvh
from scipy.special import expit

from earl_spark.core.blocks import Total
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import ConvergenceWarning, Examples
from earl_spark.core.solvers.losses import logistic
from earl_spark.core.solvers.newton import invert, minimize
from earl_spark.core.solvers.risk import Cells, Curvature, Passes, Problems, Rows, risk_sums

Product = tuple[int, ...]
"""A term: the design columns to multiply. The intercept is (0,)."""

# Past this many terms a Hessian costs more than the extra steps that its diagonal needs.
_FULL_HESSIAN_WIDTH = 1500


@dataclass(frozen=True)
class Glm:
    """`offsets` turn design columns back into multiples of the user's own, which is what a product means."""

    link: str
    terms: tuple[Product, ...]
    treatment_terms: tuple[Product, ...]
    offsets: Array
    penalty: float

    def features(self, x: Design, treated: Array) -> Design:
        main = self._expand(x, self.terms)
        if not self.treatment_terms:
            return main
        arm, inner = np.where(treated, 0.5, -0.5)[:, None], self._expand(x, self.treatment_terms)
        parts = [main.sparse, None if inner.sparse is None else inner.sparse.multiply(arm)]
        sparse = [part for part in parts if part is not None]
        dense = np.hstack([main.dense, inner.dense * arm])
        return Design(dense, sp.hstack(sparse, format="csr") if sparse else None)

    def _expand(self, x: Design, terms: tuple[Product, ...]) -> Design:
        plain = x.select(np.array(sorted(term[0] for term in terms if len(term) == 1)))
        products = []
        for term in (list(term) for term in terms if len(term) > 1):
            offsets = self.offsets[term]
            values = np.prod([x.column(j) + self.offsets[j] for j in term], axis=0)
            products.append((values - offsets.prod()) / np.sqrt(np.prod(1 + offsets**2) - offsets.prod() ** 2))
        return Design(np.column_stack([plain.dense, *products]), plain.sparse) if products else plain

    def fit(self, rows: Examples) -> GlmModel:
        x = self.features(rows.x, rows.treated)
        penalty = self._penalty(rows.x, x.width)
        if self.link == "identity":
            return GlmModel(self, _least_squares(_normal_sums(x, rows), penalty), penalty)
        cells = {(0, 0): _logistic_rows(x, rows)}
        problem = _problems(np.ones((1, 1), bool), rows.weight.sum(keepdims=True), penalty)
        kind: Curvature = "full" if x.width <= _FULL_HESSIAN_WIDTH else "diagonal"
        solution = minimize(Passes(cells).total, logistic, problem, np.zeros((1, x.width)), curvature=kind)[0]
        _warn_unless(solution.converged)
        inverse = invert(risk_sums(cells, logistic, problem, solution.coef, kind).hessian, problem)
        return GlmModel(self, solution.coef[0], penalty, inverse[0])

    def _penalty(self, x: Design, width: int) -> Array:
        penalty = np.full(width, float(self.penalty))
        # Neither the intercept nor the treatment's own effect is penalized.
        penalty[[0, self._expand(x[:1], self.terms).dense.shape[1] if self.treatment_terms else 0]] = 0
        return penalty

    def refit(
        self, total: Total[dict[int, Examples]], rough: list[GlmModel], trains: Array, mass: Array
    ) -> list[GlmModel]:
        """From fits on a sample to the optimum on all rows. Blocks come by fold, and `mass` is by fold."""
        penalty = rough[0].penalty
        if self.link == "identity":
            sums = total(self.sums_by_fold)
            used = [[sums[k] for k in sums if own[k]] for own in trains]
            coef = np.stack([_least_squares(np.sum(own, axis=0), penalty) for own in used])
        else:
            start, inverse = np.stack([m.coef for m in rough]), np.stack([m.inverse for m in rough])
            solution = minimize(
                lambda function: total(lambda folds: function(self._cells(folds))),
                logistic,
                _problems(trains, trains @ mass, penalty),
                start,
                curvature="full" if inverse.ndim == 3 else "diagonal",
                inverse=inverse,
            )[0]
            _warn_unless(solution.converged)
            coef = solution.coef
        return [GlmModel(self, own, penalty) for own in coef]

    def effects(self, like: Design, sums: list[Array]) -> Array:
        """For each of several `sums_by_fold`, the least-squares coefficients of the plain `treatment_terms`."""
        main, inner = (self._expand(like, terms) for terms in (self.terms, self.treatment_terms))
        split, width = main.dense.shape[1], main.width + inner.width
        places = np.r_[split : split + inner.dense.shape[1], main.width + inner.dense.shape[1] : width]
        return np.stack([_least_squares(own, self._penalty(like, width))[places] for own in sums])

    def sums_by_fold(self, folds: dict[Any, Examples]) -> dict[Any, Array]:
        return {k: _normal_sums(self.features(rows.x, rows.treated), rows) for k, rows in folds.items()}

    def _cells(self, folds: dict[int, Examples]) -> Cells:
        return {(0, k): _logistic_rows(self.features(rows.x, rows.treated), rows) for k, rows in folds.items()}


@dataclass(frozen=True)
class GlmModel:
    learner: Glm
    coef: Array
    penalty: Array
    inverse: Any = None

    def predict(self, x: Design) -> Array:
        arms = (False, True) if self.learner.treatment_terms else (False,)
        scores = np.stack([self.learner.features(x, np.full(len(x), arm)).scores(self.coef) for arm in arms])
        return scores if self.learner.link == "identity" else expit(scores)


def _normal_sums(x: Design, rows: Examples) -> Array:
    """XᵀWX, with XᵀWy as one more row."""
    return np.vstack([x.gram(rows.weight), x.totals(rows.weight * rows.y)])


def _least_squares(sums: Array, penalty: Array) -> Array:
    """Minimizes mean squared error + Σ penalty·β². Collinear terms share their effect."""
    gram = sums[:-1] + np.diag(sums[0, 0] * penalty)
    unit = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return pinvh(gram / np.outer(unit, unit), rtol=1e-12) @ (sums[-1] / unit) / unit


def _logistic_rows(x: Design, rows: Examples) -> Rows:
    """Logistic regression is the logistic loss with costs y and 1 − y."""
    return Rows(x, rows.weight * rows.y, rows.weight * (1 - rows.y), rows.weight, np.zeros(len(x), np.int8))


def _problems(trains: Array, mass: Array, penalty: Array) -> Problems:
    zeros = np.zeros(len(trains))
    return Problems(
        zeros.astype(int), trains, mass, zeros + 1, zeros, np.tile(penalty, (len(trains), 1)), zeros[:, None]
    )


def _warn_unless(converged: Array) -> None:
    if not converged.all():
        warnings.warn("logistic regression stopped short of its optimum", ConvergenceWarning, stacklevel=2)
