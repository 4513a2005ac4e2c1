"""Overlap, effective sample size, covariate balance and nuisance fit, as sums over rows.

The sums are of two arms. Of several, each in turn is the treated one, and all the others are the control.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from earl_spark.core.arms import CONTROL, TREATED, indicators
from earl_spark.core.blocks import Columns, Sums, count_by
from earl_spark.core.design import Array, Design
from earl_spark.core.inference.aipw import inverse_propensity

# The usual bounds of good overlap (Crump, Hotz, Imbens and Mitnik 2009 suggest 0.1; this flags less).
POOR_OVERLAP = 0.05
_BINS = 1000
# The middles of bins that stay fine where a treatment is very rare.
_LOG_ODDS_STEP, _LARGEST_LOG_ODDS = 0.02, 16
_LOG_ODDS = np.arange(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS + _LOG_ODDS_STEP / 2, _LOG_ODDS_STEP)
_BEFORE, _AFTER = 0, 1


def poor_overlap(arms: int) -> float:
    """The chance of an arm below which overlap is poor. It is a tenth of an even share."""
    return round(2 * POOR_OVERLAP / arms, 3)


@dataclass(frozen=True)
class DiagnosticRows(Columns):
    """The propensities, before and after clipping, are (n, K). `outcome` is measured from about its mean."""

    x: Design
    arm: Array
    sample_weight: Array
    unclipped_propensities: Array
    propensities: Array
    outcome: Array
    outcome_residual: Array


@dataclass(frozen=True)
class DiagnosticSums(Sums):
    """`histogram` (K, bins) counts rows by their unclipped chance of treatment, and `mass_by_log_odds` weighs them.

    `mass` (K, 2) and `x` (K, 2, p) are before and after inverse weighting. `x_squared` (K, p) is before it.
    After it, `squared_weights` (K,) sums weight², and `x_by_squared_weight` and `x_squared_by_squared_weight` (K, p)
    sum that times x and x².
    """

    histogram: Array
    mass_by_log_odds: Array
    clipped: int
    mass: Array
    squared_weights: Array
    x: Array
    x_squared: Array
    x_by_squared_weight: Array
    x_squared_by_squared_weight: Array
    log_loss: float
    outcome: float
    outcome_squared: float
    residual_squared: float

    @property
    def rows(self) -> int:
        return int(self.histogram.sum())

    @property
    def total_mass(self) -> float:
        return float(self.mass[:, _BEFORE].sum())

    def share_poor(self, bound: float) -> float:
        edge = round(bound * _BINS)
        return float(1 - self.histogram[:, edge:-edge].sum() / self.rows)

    def share_by_preference(self, least: float) -> float:
        """The weighted share of rows whose preference score is from `least` to 1 − `least`.

        That score is the propensity that a row would have if both treatments were equally common.
        """
        log_odds = _LOG_ODDS - np.log(self.mass[TREATED, _BEFORE] / self.mass[CONTROL, _BEFORE])
        return float(self.mass_by_log_odds[np.abs(log_odds) <= -logit(least)].sum() / self.total_mass)

    def coarse_histogram(self, bins: int) -> Array:
        return self.histogram.reshape(len(self.histogram), bins, -1).sum(axis=2)

    def effective_sample_sizes(self) -> Array:
        """Kish's, by arm."""
        return self.mass[:, _AFTER] ** 2 / self.squared_weights

    def standardized_differences(self) -> Array:
        """(2, p): treated less control, before and after weighting, both in the unweighted pooled deviation."""
        means = self.x / self.mass[:, :, None]
        return (means[TREATED] - means[CONTROL]) / self._pooled_deviations()

    def errors_of_differences(self) -> Array:
        """(p,): the standard errors of those after weighting, which grow with the weights of a term's rows."""
        mass = self.mass[:, [_AFTER]]
        means = self.x[:, _AFTER] / mass
        squared_deviations = (
            self.x_squared_by_squared_weight
            - 2 * means * self.x_by_squared_weight
            + means**2 * self.squared_weights[:, None]
        )
        variances = np.maximum(squared_deviations / mass**2, 0).sum(axis=0)
        least = np.sqrt((1 / self.effective_sample_sizes()).sum())
        return np.maximum(np.sqrt(variances) / self._pooled_deviations(), least)

    def _pooled_deviations(self) -> Array:
        mass = self.mass[:, [_BEFORE]]
        variances = self.x_squared / mass - (self.x[:, _BEFORE] / mass) ** 2
        return np.sqrt(np.maximum(variances.mean(axis=0), 1e-12))

    def propensity_auc(self) -> float:
        shares = self.histogram / self.histogram.sum(axis=1, keepdims=True)
        controls_below = np.cumsum(shares[CONTROL]) - shares[CONTROL] / 2
        return float(shares[TREATED] @ controls_below)

    def log_loss_of_constant(self) -> float:
        shares = self.mass[:, _BEFORE] / self.total_mass
        return float(-shares @ np.log(shares))

    def outcome_rmse(self) -> float:
        return float(np.sqrt(self.residual_squared / self.total_mass))

    def outcome_variance(self) -> float:
        return float(self.outcome_squared / self.total_mass - (self.outcome / self.total_mass) ** 2)

    def outcome_r_squared(self) -> float:
        return float(1 - self.residual_squared / self.total_mass / max(self.outcome_variance(), 1e-300))


def diagnostic_sums(rows: DiagnosticRows) -> DiagnosticSums:
    arms = rows.propensities.shape[1]
    inverse = inverse_propensity(rows.arm, rows.propensities)
    before = indicators(rows.arm, arms).T * rows.sample_weight
    weights = np.stack([before, before * inverse], axis=1)
    chance = rows.unclipped_propensities[:, TREATED]
    bins = np.clip(chance * _BINS, 0, _BINS - 1).astype(int)
    log_odds = np.clip(logit(np.clip(chance, 0, 1)), -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    log_odds_bins = np.rint((log_odds + _LARGEST_LOG_ODDS) / _LOG_ODDS_STEP).astype(int)
    squared = rows.x.squared()
    return DiagnosticSums(
        histogram=count_by((rows.arm, bins), (arms, _BINS)),
        mass_by_log_odds=np.bincount(log_odds_bins, rows.sample_weight, len(_LOG_ODDS)),
        clipped=int(np.count_nonzero(chance != rows.propensities[:, TREATED])),
        mass=weights.sum(axis=2),
        squared_weights=(weights[:, _AFTER] ** 2).sum(axis=1),
        x=rows.x.totals(weights.reshape(2 * arms, -1)).reshape(arms, 2, -1),
        x_squared=squared.totals(before),
        x_by_squared_weight=rows.x.totals(weights[:, _AFTER] ** 2),
        x_squared_by_squared_weight=squared.totals(weights[:, _AFTER] ** 2),
        log_loss=float(rows.sample_weight @ np.log(inverse)),
        outcome=float(rows.sample_weight @ rows.outcome),
        outcome_squared=float(rows.sample_weight @ rows.outcome**2),
        residual_squared=float(rows.sample_weight @ rows.outcome_residual**2),
    )
