"""The `linear` and `logistic` learners. Both are sums over rows, so they can use every row of any table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse as sp
from scipy.linalg import pinvh
from scipy.special import softmax

from earl_spark.core.arms import contrasts, indicators
from earl_spark.core.blocks import Total
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import ConvergenceWarning, Link, NuisanceRows, mean_of
from earl_spark.core.nuisance.shrinkage import COLLINEAR, Shrinkage, gram_scales
from earl_spark.core.solvers.losses import logistic
from earl_spark.core.solvers.newton import curvature_of, invert, minimize
from earl_spark.core.solvers.risk import Objectives, Solution, risk_sums
from earl_spark.core.solvers.rows import ArmRows, CostBlock, CostRows, Passes, converting
from earl_spark.core.solvers.softmax import Curvature

KeyT = TypeVar("KeyT")
Product = tuple[int, ...]
"""A term of the model: the design columns to multiply. The intercept is (0,)."""

# Past this many terms a Hessian costs more than the extra steps that its diagonal needs.
_FULL_HESSIAN_WIDTH = 1500


@dataclass(frozen=True)
class Glm:
    """The `terms`, and with several `outputs`, the `treatment_terms` times each contrast of the arms.

    `offsets` (p,) turn design columns back into multiples of the user's own, which is what a product means. A
    multinomial model of the treatment has one output here, and a `score_count` of K.
    """

    link: Link
    outputs: int
    terms: tuple[Product, ...]
    treatment_terms: tuple[Product, ...]
    offsets: Array
    penalty: float
    score_count: int = 1

    def model_design(self, x: Design, arm: Array) -> Design:
        """A column for each term. The dense ones of every part come before the sparse ones."""
        main = self._expand(x, self.terms)
        if self.outputs == 1:
            return main
        modifiers = self._expand(x, self.treatment_terms)
        dense = [main.dense]
        sparse = [] if main.sparse is None else [main.sparse]
        for contrast in contrasts(arm, self.outputs):
            dense.append(modifiers.dense * contrast[:, None])
            if modifiers.sparse is not None:
                sparse.append(modifiers.sparse.multiply(contrast[:, None]))
        return Design(np.hstack(dense), sp.hstack(sparse, format="csr") if sparse else None)

    def fit(self, rows: NuisanceRows) -> GlmModel:
        x = self.model_design(rows.x, rows.arm)
        shrinkage = self._shrinkage(rows.x)
        if self.link == "identity":
            return GlmModel(self, _least_squares(_normal_sums(x, rows), shrinkage), shrinkage)
        block = {(0, 0): self._as_costs(x, rows)}
        ridge = np.tile(shrinkage.ridge, self.score_count)
        objective = _objectives(np.ones((1, 1), bool), rows.sample_weight.sum(keepdims=True), ridge)
        curvature: Curvature = "full" if len(ridge) <= _FULL_HESSIAN_WIDTH else "diagonal"
        start = np.zeros((1, len(ridge)))
        solution = minimize(Passes(block).total, logistic, objective, start, curvature=curvature).solution
        _warn_if_unconverged(solution)
        inverse = invert(risk_sums(block, logistic, objective, solution.coef, curvature), objective)
        idle = shrinkage.idle_directions(_dense_gram(x, rows))
        coef = self._smallest(solution.coef[0], idle, shrinkage)
        return GlmModel(self, coef, shrinkage, inverse[0], is_collinear=idle.size > 0)

    def refit(
        self, total: Total[dict[int, NuisanceRows]], rough: list[GlmModel], trains: Array, fold_mass: Array
    ) -> list[GlmModel]:
        """From fits on a sample to the optimum on all rows. Blocks come by fold, and `trains` is (models, folds)."""
        shrinkage = rough[0].shrinkage
        if self.link == "identity":
            training_sums = _by_model(total(self.normal_sums), trains)
            return [GlmModel(self, _least_squares(sums, shrinkage), shrinkage) for sums in training_sums]
        inverse = np.array([model.inverse_hessian for model in rough])
        solution = minimize(
            converting(total, self._cost_block),
            logistic,
            _objectives(trains, trains @ fold_mass, np.tile(shrinkage.ridge, self.score_count)),
            np.stack([model.coef for model in rough]),
            curvature=curvature_of(inverse),
            inverse=inverse,
        ).solution
        _warn_if_unconverged(solution)
        coefs = list(solution.coef)
        # Terms that a sample tells apart are told apart by all rows, which saves this pass.
        if any(model.is_collinear for model in rough):
            idle = [shrinkage.idle_directions(gram) for gram in _by_model(total(self._dense_grams), trains)]
            coefs = [self._smallest(coef, of_model, shrinkage) for coef, of_model in zip(coefs, idle, strict=True)]
        return [GlmModel(self, coef, shrinkage) for coef in coefs]

    def normal_sums(self, parts: Mapping[KeyT, NuisanceRows]) -> dict[KeyT, Array]:
        """What least squares needs of each part. They add up over parts and blocks."""
        return {key: _normal_sums(self.model_design(rows.x, rows.arm), rows) for key, rows in parts.items()}

    def treatment_effect(self, like: Design, sums: Array) -> Array:
        """(K − 1, ·): each arm's against the first, on the `treatment_terms`, none of which may be a product."""
        main = self._expand(like, self.terms)
        contrast_count = self.outputs - 1
        dense_count = contrast_count * self._expand(like, self.treatment_terms).dense_width
        coef = _least_squares(sums, self._shrinkage(like))
        on_dense = coef[main.dense_width : main.dense_width + dense_count]
        on_sparse = coef[main.width + dense_count :]
        return np.hstack([on_dense.reshape(contrast_count, -1), on_sparse.reshape(contrast_count, -1)])

    def _smallest(self, coef: Array, idle: Array, shrinkage: Shrinkage) -> Array:
        return np.concatenate([shrinkage.smallest(of_score, idle) for of_score in np.split(coef, self.score_count)])

    def _as_costs(self, x: Design, rows: NuisanceRows) -> CostRows:
        """Logistic regression is the logistic loss with costs y and 1 − y. With several arms, only one gains."""
        weight, no_folds = rows.sample_weight, np.zeros(len(x), np.int8)
        if self.score_count == 1:
            return CostRows(x, weight * rows.response, weight * (1 - rows.response), weight, no_folds)
        received = indicators(rows.response, self.score_count) * weight[:, None]
        return ArmRows(x, u=received, v=np.zeros_like(received), sample_weight=weight, tuning_fold=no_folds)

    def _expand(self, x: Design, terms: tuple[Product, ...]) -> Design:
        plain = x.select(np.array(sorted(term[0] for term in terms if len(term) == 1)))
        products = [self._product(x, list(term)) for term in terms if len(term) > 1]
        return Design(np.column_stack([plain.dense, *products]), plain.sparse) if products else plain

    def _product(self, x: Design, columns: list[int]) -> Array:
        """Standardized as if its factors were independent."""
        offsets = self.offsets[columns]
        values = np.prod([x.column(column) + self.offsets[column] for column in columns], axis=0)
        return (values - offsets.prod()) / np.sqrt(np.prod(1 + offsets**2) - offsets.prod() ** 2)

    def _shrinkage(self, x: Design) -> Shrinkage:
        """By column of the model's design. Neither the intercept nor an arm's own effect is penalized."""
        one_row = x[:1]
        design = self.model_design(one_row, np.zeros(1, int))
        shrinks = np.ones(design.width, bool)
        shrinks[0] = False
        main_width = self._expand(one_row, self.terms).dense_width
        for contrast in range(self.outputs - 1):
            shrinks[main_width + contrast * self._expand(one_row, self.treatment_terms).dense_width] = False
        return Shrinkage(self.penalty, shrinks, design.dense_width)

    def _dense_grams(self, folds: dict[int, NuisanceRows]) -> dict[int, Array]:
        return {fold: _dense_gram(self.model_design(rows.x, rows.arm), rows) for fold, rows in folds.items()}

    def _cost_block(self, folds: dict[int, NuisanceRows]) -> CostBlock:
        return {(0, fold): self._as_costs(self.model_design(rows.x, rows.arm), rows) for fold, rows in folds.items()}


@dataclass(frozen=True)
class GlmModel:
    """A logistic fit on a sample keeps its `inverse_hessian`, which makes the passes over all rows few."""

    learner: Glm
    coef: Array
    shrinkage: Shrinkage
    inverse_hessian: Array | None = None
    is_collinear: bool = False

    def predict(self, x: Design) -> Array:
        learner = self.learner
        if learner.score_count > 1:
            terms = learner.model_design(x, np.zeros(len(x), int))
            return softmax(terms.scores(self.coef.reshape(learner.score_count, -1)), axis=0).T
        scores = [learner.model_design(x, np.full(len(x), arm)).scores(self.coef) for arm in range(learner.outputs)]
        return mean_of(learner.link, np.stack(scores).T)


def _normal_sums(x: Design, rows: NuisanceRows) -> Array:
    """XᵀWX, with XᵀWy as one more row."""
    return np.vstack([x.gram(rows.sample_weight), x.totals(rows.sample_weight * rows.response)])


def _dense_gram(x: Design, rows: NuisanceRows) -> Array:
    return Design(x.dense).gram(rows.sample_weight)


def _by_model(sums: Mapping[int, Array], trains: Array) -> list[Array]:
    """Adds up the sums of the folds that each model trains on."""
    return [np.sum([sums[fold] for fold in sums if folds[fold]], axis=0) for folds in trains]


def _least_squares(sums: Array, shrinkage: Shrinkage) -> Array:
    """Minimizes mean squared error + Σ ridge·β². Collinear terms share their effect."""
    mass = sums[0, 0]
    gram = sums[:-1] + np.diag(mass * shrinkage.ridge)
    scales = gram_scales(gram)
    coef = pinvh(gram / np.outer(scales, scales), rtol=COLLINEAR) @ (sums[-1] / scales) / scales
    return shrinkage.smallest(coef, shrinkage.idle_directions(gram))


def _objectives(trains: Array, mass: Array, ridge: Array) -> Objectives:
    count = len(trains)
    return Objectives(
        fit_key=np.zeros(count, int),
        trains=trains,
        mass=mass,
        scale=np.ones(count),
        shift=np.zeros(count),
        ridge=np.tile(ridge, (count, 1)),
        lasso=np.zeros((count, 1)),
    )


def _warn_if_unconverged(solution: Solution) -> None:
    if not solution.converged.all():
        warnings.warn("logistic regression stopped short of its optimum", ConvergenceWarning, stacklevel=2)
