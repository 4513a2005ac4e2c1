"""Fits shrunken effects of all the codes together, by quasi-Newton steps that each take one pass of sums.

Picking the codes that seem to matter would leave out the many weak confounders, and overstate those picked. So every
code has an effect, and `priors.py` learns from them all how far each is to be shrunk.

The shrinkage that predicts best leaves a little of each code's confounding, and over hundreds of codes that adds up.
So an outcome model shrinks less than that, as far as its codes are seen to matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Model
from earl_spark.core.nuisance.basis import BasisSize, Family
from earl_spark.core.nuisance.codes.hessian import Hessian
from earl_spark.core.nuisance.codes.shifts import on_link_scale
from earl_spark.core.nuisance.codes.sums import CurvatureSums, FitSums, code_factors
from earl_spark.core.nuisance.correction import Correction
from earl_spark.core.nuisance.priors import first_variances, updated_variances

DENSE_SIZE = BasisSize(lines=40, curves=3, paired=3, modifiers=8)
"""Of the dense terms. Each costs a sum over all the codes of all the rows."""

# The families of the codes' terms follow those of the basis. These are their variances before any row is seen.
_CODE, _CODE_BY_ARM = 2 * Family.TREATMENT, 2 * Family.TREATMENT + 1
_FIRST_VARIANCES = {_CODE: 0.01, _CODE_BY_ARM: 0.003}
_PRIOR_UPDATES = 2
# No code's variance in an outcome model is under this many times the codes' mean square effect, up to a limit by link.
_FLOOR_FACTOR = 60
_HIGHEST_FLOOR = {"identity": 0.3, "logit": 0.5, "log": 0.3}
# A fit is settled when its next step promises less than this share of the noise in its own estimates.
_SETTLED = 0.1
# On the scale of the link. A row with hundreds of codes could otherwise be predicted far beyond all others.
_LARGEST_SHIFT = {"identity": np.inf, "logit": 8.0, "log": 4.0}


class EffectSearch:
    """The state of the model of this `index` between passes. Each pass is at the `trial` that `propose` has set."""

    def __init__(self, correction: Correction, index: int, first: FitSums, curvature: CurvatureSums) -> None:
        self._index = index
        self._sums = first
        diagonal = curvature.diagonal[index]
        self._hessian = Hessian.of(diagonal, curvature.dense_rows * first.slope[index] / first.slope.sum())
        self._excess = np.maximum(curvature.squared_residual_totals[index] / (self._noise * diagonal + 1e-300), 1)

        of_dense = correction.basis.families
        codes = (len(diagonal) - len(of_dense)) // correction.basis.outputs
        of_codes = np.where(np.arange(len(diagonal) - len(of_dense)) < codes, _CODE, _CODE_BY_ARM)
        self._families = np.append(of_dense, of_codes)
        self._variances = np.append(first_variances(of_dense), [_FIRST_VARIANCES[family] for family in of_codes])
        self._floors = np.zeros(len(diagonal))
        if correction.basis.outputs > 1:
            is_code = self._families == _CODE
            mean_square = _mean_square_effect(first, curvature, index, is_code)
            self._floors[is_code] = np.clip(_FLOOR_FACTOR * mean_square, 0, _HIGHEST_FLOOR[correction.scale.link])
        self._point = np.zeros(len(diagonal))
        self.trial = self._point
        self.is_settled = False

    def propose(self) -> None:
        if self.is_settled:
            return
        for _ in range(_PRIOR_UPDATES):
            step, determined = self._hessian.solve_ridge(self._ridge, self._downhill)
            coef = self._point + step
            self._variances = updated_variances(
                self._variances, self._families, coef, determined, self._excess, self._floors
            )
        step, determined = self._hessian.solve_ridge(self._ridge, self._downhill)
        self.trial = self._point + step
        self.is_settled = bool(step @ self._downhill < _SETTLED * self._noise * (1 + determined.sum()))

    def judge(self, at_trial: FitSums) -> None:
        """Moves there if that is better. Either way the Hessian learns, and so a step too long is not tried again."""
        if self.is_settled:
            return
        index = self._index
        change = self._sums.gradient[index] - at_trial.gradient[index]
        self._hessian = self._hessian.taught(self.trial - self._point, change)
        before = self._sums.deviance[index] + self._ridge @ self._point**2
        after = at_trial.deviance[index] + self._ridge @ self.trial**2
        if after < before:
            self._point, self._sums = self.trial, at_trial

    @property
    def coef(self) -> Array:
        """(P,). The last step of a settled fit is short, and is taken unseen."""
        return self.trial if self.is_settled else self._point

    @property
    def _noise(self) -> float:
        return max(float(self._sums.squared_residual[self._index] / self._sums.slope[self._index]), 1e-8)

    @property
    def _ridge(self) -> Array:
        return self._noise / np.maximum(self._variances, self._floors)

    @property
    def _downhill(self) -> Array:
        return self._sums.gradient[self._index] - self._ridge * self._point


def _mean_square_effect(first: FitSums, curvature: CurvatureSums, index: int, is_code: Array) -> float:
    """From how alike the residuals of two rows with the same code are. It is about 0 if no code has an effect."""
    information = curvature.diagonal[index, is_code]
    over_pairs = first.gradient[index, is_code] ** 2 - curvature.squared_residual_totals[index, is_code]
    return float((over_pairs / (information + 1e-300)).sum() / (information.sum() + 1e-300))


@dataclass(frozen=True)
class WithCodeEffects:
    """A `model` of some `columns` of a design, and its shifts (outputs, ·) on the dense terms and the codes."""

    model: Model
    columns: Array
    correction: Correction
    on_dense: Array
    on_codes: Array

    @staticmethod
    def of(model: Model, columns: Array, correction: Correction, coef: Array) -> WithCodeEffects:
        outputs = correction.basis.outputs
        on_dense, on_codes = np.split(coef, [len(correction.basis.families)])
        by_output = code_factors(outputs) @ on_codes.reshape(outputs, -1)
        return WithCodeEffects(model, columns, correction, correction.basis.by_output(on_dense), by_output)

    def predict(self, x: Design) -> Array:
        correction = self.correction
        shift = correction.basis.scores(correction.ranks.apply(Design(x.dense)), self.on_dense)
        shift += code_indicators(x) @ self.on_codes.T
        link = correction.scale.link
        added = np.clip(on_link_scale(link, shift), -_LARGEST_SHIFT[link], _LARGEST_SHIFT[link])
        return correction.scale.shifted(self.model.predict(x.select(self.columns)), added)


def code_indicators(x: Design, dtype: type = float) -> sp.csr_matrix:
    """(n, p). Every sparse column counts as a code, which a row has where it is not 0."""
    assert x.sparse is not None
    return sp.csr_matrix((np.ones(x.sparse.nnz, dtype), x.sparse.indices, x.sparse.indptr), x.sparse.shape)
