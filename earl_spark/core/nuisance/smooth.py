"""A smooth additive model with a few interactions: the terms of `basis.py`, fitted by `evidence.py`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Link, NuisanceRows, link_of
from earl_spark.core.nuisance.basis import Basis, choose_basis
from earl_spark.core.nuisance.evidence import Posterior, evidence_fit

# In a small cohort a few outliers can hold up a term of their own, and the next outlier then gets a propensity near
# 0 or 1. So its scores stay within those of the training rows, less a tail that shrinks to nothing at _SMALL_ROWS.
_TAIL_ROWS, _SMALL_ROWS = 16, 1200
# Updates of the prior in each Newton step, in the first fit and in the refit on all rows. The counts are fixed, so
# that the fit moves smoothly with the data.
_FIRST_SCHEDULES = {"identity": (2, 4, 6), "logit": (1, 2, 3, 3, 3), "log": (1, 1, 2, 2, 3, 3)}
_REFIT_SCHEDULES = {"identity": (2,), "logit": (1, 1), "log": (1, 1)}


@dataclass(frozen=True)
class Smooth:
    """`coef` has a row for each output. Scores are held within `bounds`."""

    basis: Basis
    coef: Array
    bounds: tuple[float, float]

    def scores(self, x: Design) -> Array:
        """(n, outputs), on the scale of the link."""
        low, high = self.bounds
        return np.clip(self.basis.scores(x, self.coef), low, high)


def fit_smooth(rows: NuisanceRows, link: Link, outputs: int, first_rows: int) -> tuple[Smooth, Smooth]:
    """A fit on the first rows, which also choose the terms, and then a fit on all the rows."""
    first = rows[:first_rows]
    basis = choose_basis(first.x, first.response, outputs)
    expanded = replace(rows, x=basis.terms(rows.x, rows.arm))
    posterior = Posterior.first(basis.families, intercept=_intercept(first, link))
    posterior, scores = evidence_fit(expanded[:first_rows], link, posterior, _FIRST_SCHEDULES[link])
    on_first = Smooth(basis, basis.by_output(posterior.coef), score_bounds(scores, link, outputs))
    posterior, scores = evidence_fit(expanded, link, posterior, _REFIT_SCHEDULES[link])
    on_all = Smooth(basis, basis.by_output(posterior.coef), score_bounds(scores, link, outputs))
    return on_first, on_all


def _intercept(rows: NuisanceRows, link: Link) -> float:
    """A start for it. With the identity link the response is already centered."""
    return 0.0 if link == "identity" else link_of(link, np.average(rows.response, weights=rows.sample_weight))


def score_bounds(training_scores: Array, link: Link, outputs: int) -> tuple[float, float]:
    rows = len(training_scores)
    tail = min(int(_TAIL_ROWS * (1 - rows / _SMALL_ROWS)), rows // 10)
    if outputs == 1 and tail > 0:
        ordered = np.sort(training_scores)
        return ordered[tail], ordered[-1 - tail]
    if link == "log":
        # An exponential must not be extrapolated far.
        return training_scores.min() - 1, training_scores.max() + 0.5
    return -np.inf, np.inf
