"""Proportional hazards on a grid of times, with the smooth model's terms and a baseline for each arm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Examples
from earl_spark.core.nuisance.basis import choose_basis
from earl_spark.core.nuisance.smooth import FIRST_PRIOR, Smooth, by_arm, evidence_fit

# Given the baseline, Cox's model is a Poisson regression. The two are fitted in turn this many times.
_ROUNDS = 8


@dataclass(frozen=True)
class Hazard:
    """A row survives step k with probability exp(−baseline[arm, k]·risk)."""

    baseline: Array
    smooth: Smooth | None

    def survives(self, x: Design, treated: Array) -> Array:
        """The chance of surviving each step, given that it is reached, as (steps, n)."""
        arm = treated.astype(int)
        risk = 1.0 if self.smooth is None else np.exp(self.smooth.scores(x)[arm, np.arange(len(x))])
        return np.exp(-self.baseline.T[:, arm] * risk)


def fit_hazard(rows: Examples, last: Array, steps: int) -> Hazard:
    """A row is at risk in steps 0 to `last`, and fails in the last of them where y is 1. −1 is never at risk."""
    rows, last = rows[last >= 0], last[last >= 0]
    arm = rows.treated.astype(int)

    def by_step(amounts: Array) -> Array:
        return np.bincount(arm * steps + last, amounts, 2 * steps).reshape(2, steps)

    def at_risk(amounts: Array) -> Array:
        return np.maximum(np.cumsum(by_step(amounts)[:, ::-1], axis=1)[:, ::-1], 1e-300)

    failures, present = by_step(rows.weight * rows.y), at_risk(rows.weight)
    # With equal risks this gives the Kaplan-Meier estimate, however many rows fail at one time.
    average = -np.log(np.maximum(1 - failures / present, 1e-12))
    if not failures.any():
        return Hazard(average, None)

    def exposure(risk: Array) -> Array:
        return np.cumsum(failures / at_risk(rows.weight * risk), axis=1)[arm, last] + 1e-12

    scores = np.zeros(len(rows))
    basis = choose_basis(rows.x, rows.y - exposure(np.exp(scores)), arms=2)
    x, families = basis.terms(rows.x, rows.treated)
    coef, prior = np.zeros(x.width), FIRST_PRIOR[families]
    for _ in range(_ROUNDS):
        exposed = exposure(np.exp(scores))
        poisson = replace(rows, x=x, y=rows.y / exposed, weight=rows.weight * exposed)
        coef, prior, scores = evidence_fit(poisson, "log", families, coef, prior, (2,), counts=True)
    smooth = Smooth(basis, by_arm(basis, families, coef, 2), scores.min() - 1, scores.max() + 0.5)
    return Hazard(average * present / at_risk(rows.weight * np.exp(scores)), smooth)
