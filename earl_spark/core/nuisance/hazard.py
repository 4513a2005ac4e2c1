"""A hazard on a grid of times, with a baseline for each arm and the smooth model's terms.

A proportional model is fitted first. Where there are failures enough, time is then cut into periods, and each gets
a model of how its risks differ from that one's. Those shrink to nothing if the hazards are proportional.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import count_by
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.basis import Basis, BasisSize, choose_basis
from earl_spark.core.nuisance.evidence import Posterior, evidence_fit
from earl_spark.core.nuisance.smooth import Smooth, score_bounds

# Given the baseline, Cox's model is a Poisson regression. The two are fitted in turn this many times.
_ROUNDS = 6
FEWEST_FAILURES = 20
"""With fewer failures than this, a model of the covariates would only fit them by chance."""
_FAILURES_PER_PERIOD, _MOST_PERIODS = 60, 10
_PERIOD_SIZE = BasisSize(lines=300, curves=3, paired=3, modifiers=20)


@dataclass(frozen=True)
class _Period:
    """In these `steps`, the `smooth` model's scores add to the log risk."""

    steps: slice
    smooth: Smooth


@dataclass(frozen=True)
class Hazard:
    """A row survives step k with probability exp(−baseline[arm, k]·risk). The `periods` may overlap."""

    baseline: Array
    periods: list[_Period]

    def survives(self, x: Design, arm: Array) -> Array:
        """(steps, n): the chance of surviving each step, given that it is reached."""
        hazards = self.baseline.T[:, arm]
        for period in self.periods:
            hazards[period.steps] *= np.exp(of_arm(period.smooth.scores(x), arm))
        return np.exp(-hazards)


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


def fit_hazard(rows: NuisanceRows, last_step: Array, arms: int, steps: int, is_proportional: bool = False) -> Hazard:
    """A row is at risk in steps 0 to `last_step`, or never if that is −1. It fails in the last if its response is 1."""
    ever_at_risk = last_step >= 0
    rows = rows[ever_at_risk]
    weights = rows.sample_weight
    risk_sets = _RiskSets(rows.arm, last_step[ever_at_risk], (arms, steps))
    failures = risk_sets.ending(weights * rows.response)
    present = risk_sets.at_risk(weights)
    # With equal risks this gives the Kaplan-Meier estimate, however many rows fail at one time.
    average_hazard = -np.log(np.maximum(1 - failures / present, 1e-12))
    if np.count_nonzero(rows.response) < FEWEST_FAILURES:
        return Hazard(average_hazard, periods=[])

    martingale_residuals = rows.response - risk_sets.exposure(failures, weights)
    throughout, risks = _fit_risks(
        rows, risk_sets, np.ones(len(rows)), choose_basis(rows.x, martingale_residuals, arms)
    )
    # Terms that were picked for following a period's own few failures would all seem to matter in it.
    period_basis = choose_basis(rows.x, martingale_residuals, arms, _PERIOD_SIZE)
    periods = [_Period(slice(steps), throughout)]
    risk_at_stake = risk_sets.at_risk(weights * risks)
    bounds = [] if is_proportional else _period_bounds(risk_sets.last_step[rows.response > 0], steps)
    for start, stop in bounds:
        enters = risk_sets.last_step >= start
        ends = risk_sets.last_step[enters]
        entering = replace(rows[enters], response=rows.response[enters] * (ends < stop))
        sets = _RiskSets(entering.arm, np.minimum(ends, stop - 1) - start, (arms, stop - start))
        smooth, period_risks = _fit_risks(entering, sets, risks[enters], period_basis)
        periods.append(_Period(slice(start, stop), smooth))
        risk_at_stake[:, start:stop] = sets.at_risk(entering.sample_weight * period_risks)
    return Hazard(average_hazard * present / risk_at_stake, periods)


def _fit_risks(rows: NuisanceRows, risk_sets: _RiskSets, known_risks: Array, basis: Basis) -> tuple[Smooth, Array]:
    """A model of the log of what multiplies the `known_risks` (n,), and the risks (n,) that result."""
    arms, _ = risk_sets.shape
    weights = rows.sample_weight * known_risks
    failures = risk_sets.ending(rows.sample_weight * rows.response)
    terms = basis.terms(rows.x, rows.arm)
    posterior = Posterior.first(basis.families)
    scores = np.zeros(len(rows))
    for _ in range(_ROUNDS):
        exposure = known_risks * risk_sets.exposure(failures, weights * np.exp(scores))
        poisson = replace(rows, x=terms, response=rows.response / exposure, sample_weight=rows.sample_weight * exposure)
        posterior, scores = evidence_fit(poisson, "log", posterior, schedule=(2,), counts=True)
    smooth = Smooth(basis, basis.by_output(posterior.coef), score_bounds(scores, "log", arms))
    return smooth, known_risks * np.exp(scores)


def _period_bounds(failure_steps: Array, steps: int) -> list[tuple[int, int]]:
    """Periods with enough failures each, or none if there would be only one.

    They are even in a mix of failures and steps, so that a quiet stretch tends to part two busy ones.
    """
    count = min(len(failure_steps) // _FAILURES_PER_PERIOD, _MOST_PERIODS)
    failed_before = np.cumsum(np.bincount(failure_steps + 1, minlength=steps + 1))
    progress = (failed_before / len(failure_steps) + np.arange(steps + 1) / steps) / 2
    cuts = [0]
    for cut in np.searchsorted(progress, np.arange(1, count) / max(count, 1)).tolist():
        before, after = failed_before[cut] - failed_before[cuts[-1]], failed_before[-1] - failed_before[cut]
        if min(before, after) >= FEWEST_FAILURES:
            cuts.append(cut)
    return list(pairwise([*cuts, steps])) if len(cuts) > 1 else []
