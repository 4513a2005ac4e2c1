"""How well a gate explains the responses, and the amounts with which it does so best.

The responses are regressed on some additive terms and on the gate, by least squares. With those coefficients profiled
out, twice the normal log likelihood is −n·log(1 − R²), where R is the gate's multiple partial correlation with the
responses. So each response has a say in proportion to its jump at the cut.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from earl_spark.core.design import Array
from earl_spark.core.nuisance.guidelines.gate import Gate, term_values

# A gate that the additive terms explain is left with this much of a sum of squares, and so gains nothing.
_LEAST_SQUARES = 1e-3
# Where the gate's slope is under this, a row is too far from the cut to move it.
_LEAST_SLOPE = 1e-4
_FIRST_DAMPING, _DAMPINGS_TRIED = 0.1, 6
_LEAST_RISE = 0.1


@dataclass(frozen=True)
class Linearized:
    """The least-squares problem around a gate, scaled so that the noise has a variance of 1. Arrays are (n,).

    `jump` is the responses' rise from a shut gate to an open one, and `slopes` their rise with each row's score.
    `direction` is the part of the gate that the additive terms leave, at a length of 1.
    """

    openings: Array
    residuals: Array
    jump: float
    direction: Array

    @property
    def slopes(self) -> Array:
        return self.jump * self.openings * (1 - self.openings)

    @property
    def near_cut(self) -> Array:
        """The indices of the rows that can move the cut."""
        return np.flatnonzero(self.openings * (1 - self.openings) > _LEAST_SLOPE)


@dataclass(frozen=True)
class Likelihood:
    """`additive` (terms, n) and `responses` (responses, n) are orthonormal, also to each other.

    The `ridge` on the amounts keeps a gate soft enough for the rows near its cut to tell which way it should move.
    Those rows may have `excess_noise` times the variance of the others, which discounts every gain.
    """

    x: Array
    additive: Array
    responses: Array
    ridge: float
    excess_noise: float

    @staticmethod
    def of(x: Array, additive: Array, responses: Array, ridge: float, excess_noise: float) -> Likelihood:
        return Likelihood(x, np.zeros((0, x.shape[1])), responses, ridge, excess_noise).beside(additive)

    def beside(self, terms: Array) -> Likelihood:
        """With these additive `terms` (terms, n) too."""
        added = orthonormal(_apart(terms, self.additive))
        return replace(
            self, additive=np.vstack([self.additive, added]), responses=orthonormal(_apart(self.responses, added))
        )

    def gain(self, openings: Array) -> float:
        """Twice the log likelihood ratio of a gate that is so far open, against none."""
        unexplained = openings @ openings - np.sum((self.additive @ openings) ** 2)
        r_squared = np.sum((self.responses @ openings) ** 2) / (max(unexplained, 0) + _LEAST_SQUARES)
        return float(-len(openings) * np.log1p(-min(r_squared, 1 - 1e-12))) / self.excess_noise

    def merit(self, amounts: Array, values: Array) -> float:
        """The gain less the ridge's penalty. `values` are the terms'."""
        return self.gain(expit(amounts @ values)) - self.ridge * float(amounts[1:] @ amounts[1:])

    def linearized(self, openings: Array) -> Linearized:
        unexplained = _apart(openings, self.additive)
        length = np.sqrt(unexplained @ unexplained + _LEAST_SQUARES)
        direction = unexplained / length
        # The one combination of the responses that the gate explains best.
        combined = (self.responses @ direction) @ self.responses
        residuals = combined - (combined @ direction) * direction
        noise = np.sqrt(self.excess_noise * np.mean(residuals**2)) + 1e-100
        return Linearized(openings, residuals / noise, float(combined @ direction / length / noise), direction)

    def normal_equations(self, amounts: Array, values: Array) -> tuple[Array, Array]:
        """Gauss-Newton's matrix and right side, for a step in the amounts."""
        around = self.linearized(expit(amounts @ values))
        near = around.near_cut
        jacobian = values.take(near, axis=1) * around.slopes[near]
        absorbed = np.column_stack([jacobian @ self.additive.take(near, axis=1).T, jacobian @ around.direction[near]])
        ridge = self.ridge * np.append(1e-4, np.ones(len(amounts) - 1))
        matrix = jacobian @ jacobian.T - absorbed @ absorbed.T + np.diag(ridge)
        return matrix, jacobian @ around.residuals[near] - ridge * amounts

    def fitted(self, gate: Gate, steps: int) -> Gate:
        """After at most so many Levenberg-Marquardt steps in its amounts."""
        amounts, values = gate.amounts, term_values(gate.terms, self.x)
        merit, damping = self.merit(amounts, values), _FIRST_DAMPING
        for _ in range(steps):
            matrix, right_side = self.normal_equations(amounts, values)
            for _ in range(_DAMPINGS_TRIED):
                trial = amounts + np.linalg.solve(matrix + damping * np.eye(len(amounts)), right_side)
                rise = self.merit(trial, values) - merit
                if rise > 0:
                    amounts, merit, damping = trial, merit + rise, damping / 5
                    break
                damping *= 8
            if rise < _LEAST_RISE:
                break
        return replace(gate, amounts=amounts)


def orthonormal(vectors: Array) -> Array:
    """A basis (rank, n) of the span of the `vectors` (k, n)."""
    squares, directions = np.linalg.eigh(vectors @ vectors.T)
    is_kept = squares > max(1e-9 * squares.max(initial=0), 1e-9)
    return (directions[:, is_kept] / np.sqrt(squares[is_kept])).T @ vectors


def _apart(vectors: Array, basis: Array) -> Array:
    return vectors - (vectors @ basis.T) @ basis
