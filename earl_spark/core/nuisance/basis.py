"""The terms of the smooth model: lines, squares, splines and products, and some of them times the treatment."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse as sp

from earl_spark.core.arms import contrasts
from earl_spark.core.blocks import strides
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.products import Products, choose_products
from earl_spark.core.nuisance.screening import Screening, screen
from earl_spark.core.nuisance.splines import STRIDE, Curves, choose_curve


@dataclass(frozen=True)
class BasisSize:
    """How many columns, the most related to the response, get each kind of term. This bounds the cost."""

    lines: int = 1200
    curves: int = 20
    paired: int = 10
    bent: int = 0
    modifiers: int = 60


FULL_SIZE = BasisSize(bent=5)


class Family(IntEnum):
    """A kind of term. One that is multiplied by the treatment is in its own family plus TREATMENT."""

    INTERCEPT = 0
    LINE = 1
    SQUARE = 2
    SPLINE = 3
    PRODUCT = 4
    BENT_PRODUCT = 5
    TREATMENT = 6


_PRODUCTS = (Family.PRODUCT, Family.BENT_PRODUCT)


@dataclass(frozen=True)
class Basis:
    """The *main* terms are, in order: the dense `lines`, the `curves`, the `products`, and
    the sparse `lines`. `main_families` has the family of each, and the first `dense_count` are dense.

    With several `outputs`, the main terms at the indices `modifiers` are also multiplied by each contrast of the arms.
    """

    outputs: int
    lines: Array
    curves: Curves
    products: Products
    main_families: Array
    dense_count: int
    modifiers: Array

    @property
    def _dense_modifiers(self) -> Array:
        return self.modifiers[self.modifiers < self.dense_count]

    @property
    def _sparse_modifiers(self) -> Array:
        return self.modifiers[self.modifiers >= self.dense_count]

    @property
    def families(self) -> Array:
        """Of the columns that `terms` makes: the dense main terms and their modifiers, and then the sparse ones."""
        contrast_count = self.outputs - 1
        times_treatment = self.main_families + Family.TREATMENT
        return np.concatenate(
            [
                self.main_families[: self.dense_count],
                np.tile(times_treatment[self._dense_modifiers], contrast_count),
                self.main_families[self.dense_count :],
                np.tile(times_treatment[self._sparse_modifiers], contrast_count),
            ]
        )

    def terms(self, x: Design, arm: Array) -> Design:
        lines = x.select(self.lines)
        curve_inputs = self.curves.inputs(x.dense)
        factors = self.products.factors(x)
        arm_contrasts = contrasts(arm, self.outputs)
        modifiers = self._dense_modifiers
        # Transposed, so that each term is written in one stretch of memory.
        dense = np.empty((self.dense_count + len(arm_contrasts) * len(modifiers), len(x)))
        for rows in strides(len(x), STRIDE):
            products = self.products.terms(factors[:, rows])
            main = np.concatenate([lines.dense[rows].T, self.curves.terms(curve_inputs[:, rows]), products])
            dense[: self.dense_count, rows] = main
            modified = main[modifiers] * arm_contrasts[:, None, rows]
            dense[self.dense_count :, rows] = modified.reshape(-1, main.shape[1])
        if lines.sparse is None or not len(self._sparse_modifiers):
            return Design(dense.T, lines.sparse)
        sparse_modifiers = lines.sparse[:, self._sparse_modifiers - self.dense_count]
        sparse = [lines.sparse, *(sparse_modifiers.multiply(contrast[:, None]) for contrast in arm_contrasts)]
        return Design(dense.T, sp.hstack(sparse, format="csr"))

    def by_output(self, coef: Array) -> Array:
        """Coefficients on the columns of `terms`, as each output's on the main terms (outputs, main terms)."""
        is_main = self.families < Family.TREATMENT
        by_output = np.tile(coef[is_main], (self.outputs, 1))
        contrast_count = self.outputs - 1
        if contrast_count:
            on_dense, on_sparse = np.split(coef[~is_main], [contrast_count * len(self._dense_modifiers)])
            effects = np.hstack([on_dense.reshape(contrast_count, -1), on_sparse.reshape(contrast_count, -1)])
            by_output[:, self.modifiers] += contrasts(np.arange(self.outputs), self.outputs).T @ effects
        return by_output

    def scores(self, x: Design, coef: Array) -> Array:
        """(n, outputs), for coefficients from `by_output`. The terms are never formed."""
        families = self.main_families
        scores = x.select(self.lines).scores(coef[:, families <= Family.LINE])
        # No product is a modifier, so the outputs share this part.
        scores += self.products.scores(x, coef[0, np.isin(families, _PRODUCTS)])
        scores += self.curves.scores(x.dense, coef[:, np.isin(families, [Family.SQUARE, Family.SPLINE])])
        return scores.T


def choose_basis(x: Design, response: Array, outputs: int, size: BasisSize = FULL_SIZE) -> Basis:
    screening = screen(x, response)
    lines = screening.intercept_and_best(size.lines)
    products = choose_products(x, screening, size.paired, size.bent)
    curves = _choose_curves(x, screening, size.curves)
    dense_lines = np.count_nonzero(lines < x.dense_width)
    sparse_lines = len(lines) - dense_lines
    families = np.concatenate(
        [
            [Family.INTERCEPT],
            np.full(dense_lines - 1, Family.LINE),
            np.where(curves.is_square, Family.SQUARE, Family.SPLINE),
            np.where(products.is_bent, Family.BENT_PRODUCT, Family.PRODUCT),
            np.full(sparse_lines, Family.LINE),
        ]
    )
    is_modifier = ~np.isin(families, _PRODUCTS)
    is_modifier[families == Family.LINE] = np.isin(lines[1:], screening.best(size.modifiers))
    return Basis(
        outputs=outputs,
        lines=lines,
        curves=curves,
        products=products,
        main_families=families,
        dense_count=int(len(families) - sparse_lines),
        modifiers=np.flatnonzero(is_modifier) if outputs > 1 else np.zeros(0, int),
    )


def _choose_curves(x: Design, screening: Screening, count: int) -> Curves:
    curves = []
    for column in screening.ranked[screening.ranked < x.dense_width]:
        if (curve := choose_curve(column, x.dense[:, column])) is not None:
            curves.append(curve)
        if len(curves) == count:
            break
    return Curves.of(curves)
