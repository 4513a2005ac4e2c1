"""How strongly each measured covariate confounds, as a yardstick for a hidden one. See `sensitivity.py`.

Refitting the nuisances without each covariate would cost a run for each. So the part of their predictions that only
one covariate explains is found by least squares, on a sample.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from earl_spark.core.blocks import Columns
from earl_spark.core.design import Array, Design
from earl_spark.core.inference.sensitivity import equal_shares
from earl_spark.core.nuisance.ranks import choose_ranks, ranges
from earl_spark.core.nuisance.screening import screen

_MOST_COLUMNS, _ROWS_PER_COLUMN = 100, 10
# A logistic curve averaged over normal noise of variance v is about the curve at η/√(1 + 0.346·v).
_ATTENUATION = 0.346


@dataclass(frozen=True)
class PredictedRows(Columns):
    """`chance` (n,) is of the treatment, and `mean_outcome` (n,) is the mean of the arms' predictions."""

    x: Design
    chance: Array
    mean_outcome: Array


@dataclass(frozen=True)
class Strength:
    """A covariate's c_y and c_d."""

    outcome_share: float
    treatment_share: float

    @property
    def equal_shares(self) -> float:
        """On the scale of a robustness value: the c_y = c_d that could bias as much."""
        return equal_shares(self.outcome_share * self.treatment_share / (1 - self.treatment_share))


def strengths(rows: PredictedRows, columns_of: Mapping[str, Array], residual_variance: float) -> dict[str, Strength]:
    """`columns_of` gives each covariate's columns of the design. One with no column among the strongest is left out."""
    x = choose_ranks(rows.x).apply(rows.x)
    log_odds = logit(np.clip(rows.chance, 1e-6, 1 - 1e-6))
    count = min(_MOST_COLUMNS, len(x) // _ROWS_PER_COLUMN) // 2
    chosen = np.union1d(screen(x, log_odds).intercept_and_best(count), screen(x, rows.mean_outcome).best(count))
    terms, column_of_term = _with_curves(x.select(chosen).to_array(), chosen)
    targets = np.column_stack([rows.mean_outcome, log_odds])
    gram, products = terms.T @ terms, terms.T @ targets

    def fitted(used: Array) -> Array:
        return terms[:, used] @ np.linalg.lstsq(gram[np.ix_(used, used)], products[used], rcond=1e-10)[0]

    by_all = fitted(np.ones(len(column_of_term), bool))
    by_covariate = {}
    for name, columns in columns_of.items():
        is_its = np.isin(column_of_term, columns)
        if is_its.any():
            on_outcome, on_log_odds = (by_all - fitted(~is_its)).T
            without = (log_odds - on_log_odds) / np.sqrt(1 + _ATTENUATION * on_log_odds.var())
            by_covariate[name] = Strength(
                outcome_share=float(on_outcome.var() / (on_outcome.var() + residual_variance + 1e-300)),
                treatment_share=max(1 - _weight_variance(without) / _weight_variance(log_odds), 0.0),
            )
    return by_covariate


def _with_curves(lines: Array, columns: Array) -> tuple[Array, Array]:
    """Adds a U and a V of each term with over two values. Also gives each term's column."""
    _, _, has_two_values = ranges(Design(lines))
    can_curve = ~has_two_values
    distances = np.abs(lines[:, can_curve] - np.median(lines[:, can_curve], axis=0))
    return np.hstack([lines, distances, distances**2]), np.append(columns, np.tile(columns[can_curve], 2))


def _weight_variance(log_odds: Array) -> float:
    """ν², the mean of 1/π + 1/(1 − π)."""
    return float(np.mean(1 / expit(log_odds) + 1 / expit(-log_odds)))
