"""Proportional hazards on a grid of times, with the smooth model's terms and a baseline for each arm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import count_by
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.basis import choose_basis
from earl_spark.core.nuisance.evidence import Posterior, evidence_fit
from earl_spark.core.nuisance.smooth import Smooth, score_bounds

# Given the baseline, Cox's model is a Poisson regression. The two are fitted in turn this many times.
_ROUNDS = 8


@dataclass(frozen=True)
class Hazard:
    """A row survives step k with probability exp(−baseline[arm, k]·risk). The `smooth` model gives its log risk."""

    baseline: Array
    smooth: Smooth | None

    def survives(self, x: Design, arm: Array) -> Array:
        """(steps, n): the chance of surviving each step, given that it is reached."""
        risk = 1.0 if self.smooth is None else np.exp(of_arm(self.smooth.scores(x), arm))
        return np.exp(-self.baseline.T[:, arm] * risk)


@dataclass(frozen=True)
class _RiskSets:
    """Each row's `arm`, and the `last_step` in which it is at risk. `shape` is (K, steps), as are the sums."""

    arm: Array
    last_step: Array
    shape: tuple[int, int]

    def ending(self, amounts: Array) -> Array:
        return count_by((self.arm, self.last_step), self.shape, amounts)

    def at_risk(self, amounts: Array) -> Array:
        return np.maximum(np.cumsum(self.ending(amounts)[:, ::-1], axis=1)[:, ::-1], 1e-300)

    def exposure(self, failures: Array, weighted_risks: Array) -> Array:
        """Breslow's cumulative baseline hazard (n,), up to each row's last step."""
        return np.cumsum(failures / self.at_risk(weighted_risks), axis=1)[self.arm, self.last_step] + 1e-12


def fit_hazard(rows: NuisanceRows, last_step: Array, arms: int, steps: int) -> Hazard:
    """A row is at risk in steps 0 to `last_step`, or never if that is −1. It fails in the last if its response is 1."""
    ever_at_risk = last_step >= 0
    rows = rows[ever_at_risk]
    weights = rows.sample_weight
    risk_sets = _RiskSets(rows.arm, last_step[ever_at_risk], (arms, steps))
    failures = risk_sets.ending(weights * rows.response)
    present = risk_sets.at_risk(weights)
    # With equal risks this gives the Kaplan-Meier estimate, however many rows fail at one time.
    average_hazard = -np.log(np.maximum(1 - failures / present, 1e-12))
    if not failures.any():
        return Hazard(average_hazard, smooth=None)

    martingale_residuals = rows.response - risk_sets.exposure(failures, weights)
    basis = choose_basis(rows.x, martingale_residuals, arms)
    terms = basis.terms(rows.x, rows.arm)
    posterior = Posterior.first(basis.families)
    log_risks = np.zeros(len(rows))
    for _ in range(_ROUNDS):
        exposure = risk_sets.exposure(failures, weights * np.exp(log_risks))
        poisson = replace(rows, x=terms, response=rows.response / exposure, sample_weight=weights * exposure)
        posterior, log_risks = evidence_fit(poisson, "log", posterior, schedule=(2,), counts=True)
    smooth = Smooth(basis, basis.by_output(posterior.coef), score_bounds(log_risks, "log", arms))
    return Hazard(average_hazard * present / risk_sets.at_risk(weights * np.exp(log_risks)), smooth)
