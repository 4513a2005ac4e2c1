"""Overlap, effective sample size, covariate balance and nuisance fit, as sums over rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.policy.costs import inverse_propensity

ARMS = ("control", "treated")
_BINS = 1000
_SHOWN_BINS = 20
# The usual bounds of good overlap (Crump, Hotz, Imbens and Mitnik 2009 suggest 0.1; this flags less).
POOR_OVERLAP = 0.05


class Checks(NamedTuple):
    """Arrays lead with the arm. `mass` and `x` then have two rows: before and after inverse weighting."""

    histogram: Array
    clipped: int
    mass: Array
    inverse_squared: Array
    x: Array
    x_squared: Array
    log_loss: float
    outcome: Array


def check_sums(
    x: Design, treated: Array, weight: Array, raw: Array, propensity: Array, outcome: Array, residual: Array
) -> Checks:
    """`raw` is the propensity before clipping, and `outcome` is measured from about its mean."""
    inverse = inverse_propensity(treated, propensity)
    arms = np.stack([~treated, treated]) * weight
    both = np.stack([arms, arms * inverse], axis=1)
    bins = np.minimum(raw * _BINS, _BINS - 1).astype(int) + _BINS * treated
    return Checks(
        histogram=np.bincount(bins, minlength=2 * _BINS).reshape(2, _BINS),
        clipped=int(np.count_nonzero(raw != propensity)),
        mass=both.sum(axis=2),
        inverse_squared=(both[:, 1] ** 2).sum(axis=1),
        x=x.totals(both.reshape(4, -1)).reshape(2, 2, -1),
        x_squared=x.squared().totals(arms),
        log_loss=float(weight @ np.log(inverse)),
        outcome=np.stack([outcome, outcome**2, residual**2]) @ weight,
    )


def diagnostics(sums: Checks, terms: Sequence[str], columns: Array) -> dict[str, Any]:
    """`columns` picks the terms whose balance is reported."""
    rows, mass = sums.histogram.sum(), sums.mass[:, 0].sum()
    edge = round(POOR_OVERLAP * _BINS)
    controls, treated = sums.histogram / sums.histogram.sum(axis=1, keepdims=True)
    mean, square, error = sums.outcome / mass
    share = sums.mass[:, 0] / mass
    return {
        "overlap": {
            "share_poor": float(1 - sums.histogram[:, edge:-edge].sum() / rows),
            "histogram": dict(zip(ARMS, sums.histogram.reshape(2, _SHOWN_BINS, -1).sum(2).tolist(), strict=True)),
        },
        "n_clipped": sums.clipped,
        "share_clipped": float(sums.clipped / rows),
        "effective_sample_size": dict(zip(ARMS, (sums.mass[:, 1] ** 2 / sums.inverse_squared).tolist(), strict=True)),
        "balance": _balance(sums, terms, columns),
        "propensity_fit": {
            "auc": float(treated @ (np.cumsum(controls) - controls / 2)),
            "log_loss": sums.log_loss / float(mass),
            "log_loss_of_constant": float(-share @ np.log(share)),
        },
        "outcome_fit": {"rmse": float(np.sqrt(error)), "r_squared": float(1 - error / (square - mean**2))},
    }


def _balance(sums: Checks, terms: Sequence[str], columns: Array) -> dict[str, dict[str, float]]:
    """Standardized mean differences, treated minus control, both in the unweighted pooled deviation."""
    means = sums.x / sums.mass[:, :, None]
    spread = np.sqrt(np.maximum((sums.x_squared / sums.mass[:, :1] - means[:, 0] ** 2).mean(axis=0), 1e-12))
    before, after = (means[1] - means[0]) / spread
    return {terms[j]: {"before": float(before[j]), "after": float(after[j])} for j in columns}
