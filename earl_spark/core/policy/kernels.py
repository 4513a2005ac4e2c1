"""Polynomial and radial kernels as finite feature maps, so that a curved rule is fitted like a linear one.

Both act on standardized terms z, and add a curved part to the linear score. Here p counts those terms, without the
intercept.

    polynomial   the terms of degree 2 and up in (p/d)·(1 + z·z′/p)^d, exactly
    radial       p·exp(−γ·‖z − z′‖²), by Nyström's method

The factors p/d and p give the curved part the size of the linear kernel z·z′, so that one λ suits both.

The radial landmarks are drawn from a normal distribution, not from the data, so no patient is among them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb, factorial, prod
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from earl_spark.core.blocks import strides
from earl_spark.core.design import Array, Design

# `linear_learner.py` refuses a rule past these two limits, and applies the defaults.
MAX_INPUTS = 60
MAX_MONOMIALS = 500
DEFAULT_DEGREES = (2, 3)
# Each is divided by p: from nearly quadratic to bumps about as wide as the cloud of patients.
DEFAULT_GAMMAS = (0.125, 0.5, 2.0)
_LANDMARKS_PER_INPUT, _FEWEST_LANDMARKS, _MOST_LANDMARKS = 15, 60, 150
# Directions of the landmarks' kernel matrix that are weaker than this would only magnify rounding.
_WEAKEST = 1e-7
# The basis is formed for this many rows at a time, which bounds the memory.
_STRIDE = 4096


@dataclass(frozen=True)
class Kernel:
    """One basis for all the candidates of tuning, in a *section* for each of the `parameters`.

    A polynomial kernel's are degrees, and a section has the monomials of just that degree. A radial kernel's are
    values of γ, and a section has a bump at each landmark.
    """

    kind: Literal["polynomial", "radial"]
    inputs: int
    parameters: tuple[float, ...]
    landmarks: tuple[tuple[float, ...], ...] = ()

    @property
    def section_sizes(self) -> list[int]:
        if self.kind == "radial":
            return [len(self.landmarks) for _ in self.parameters]
        return [comb(self.inputs + int(degree) - 1, int(degree)) for degree in self.parameters]

    @property
    def monomials(self) -> list[tuple[int, ...]]:
        """The inputs that each basis function of a polynomial kernel multiplies."""
        inputs = range(self.inputs)
        return [factors for degree in self.parameters for factors in combinations_with_replacement(inputs, int(degree))]

    def basis(self, z: Array) -> Array:
        """(n, basis functions), from (n, inputs)."""
        if self.kind == "polynomial":
            return np.stack([prod(z[:, index] for index in factors) for factors in self.monomials], axis=1)
        landmarks = np.array(self.landmarks)
        squared_distances = (z**2).sum(axis=1)[:, None] - 2 * z @ landmarks.T + (landmarks**2).sum(axis=1)
        return np.hstack([np.exp(-gamma * squared_distances) for gamma in self.parameters])

    def scores(self, z: Array, coef: Array) -> Array:
        """The curved part (m, n) of each of the rules `coef` (m, basis functions)."""
        scores = np.empty((len(coef), len(z)))
        for rows in strides(len(z), _STRIDE):
            scores[:, rows] = coef @ self.basis(z[rows]).T
        return scores

    def only(self, keep_sections: Sequence[bool]) -> tuple[Kernel, Array]:
        """The kernel with only the marked sections, and a mark on each basis function that it keeps."""
        parameters = tuple(parameter for parameter, keep in zip(self.parameters, keep_sections, strict=True) if keep)
        return replace(self, parameters=parameters), np.repeat(keep_sections, self.section_sizes)

    def feature_map(self, parameter: float) -> FeatureMap:
        """For one candidate: a degree, which uses the sections up to its own, or a γ, which uses only its own."""
        if self.kind == "polynomial":
            kernel, used = self.only([degree <= parameter for degree in self.parameters])
            weights = [_monomial_weight(factors, int(parameter), self.inputs) for factors in kernel.monomials]
            return FeatureMap(kernel, used, mixing=np.diag(np.sqrt(weights)))
        kernel, used = self.only([gamma == parameter for gamma in self.parameters])
        # Nyström's features are the basis, whitened by the kernel matrix of the landmarks.
        eigenvalues, eigenvectors = np.linalg.eigh(kernel.basis(np.array(self.landmarks)))
        strong = eigenvalues > _WEAKEST * eigenvalues[-1]
        return FeatureMap(kernel, used, mixing=eigenvectors[:, strong] * np.sqrt(self.inputs / eigenvalues[strong]))


@dataclass(frozen=True)
class FeatureMap:
    """The features basis·mixing, whose inner product is the kernel. `used` marks their basis in the whole one."""

    kernel: Kernel
    used: Array
    mixing: Array

    def expand(self, x: Design) -> Design:
        """The design, and then the features."""
        linear = x.to_array()
        without_intercept = linear[:, 1:]
        return Design(np.hstack([linear, self.kernel.basis(without_intercept) @ self.mixing]))

    def on_whole_basis(self, coef: Array) -> Array:
        """Coefficients on `expand`'s columns, as coefficients on the design and the whole basis."""
        # The intercept and the inputs.
        linear_width = 1 + self.kernel.inputs
        is_used = np.append(np.ones(linear_width, bool), self.used)
        on_whole = np.zeros(len(is_used))
        on_whole[is_used] = block_diag(np.eye(linear_width), self.mixing) @ coef
        return on_whole


def monomial_count(inputs: int, degree: int) -> int:
    """Of degrees 2 to `degree`."""
    return comb(inputs + degree, degree) - inputs - 1


def polynomial(inputs: int, degree: int) -> Kernel:
    return Kernel("polynomial", inputs, parameters=tuple(float(power) for power in range(2, degree + 1)))


def radial(inputs: int, gammas: Sequence[float], seed: int) -> Kernel:
    count = int(np.clip(_LANDMARKS_PER_INPUT * inputs, _FEWEST_LANDMARKS, _MOST_LANDMARKS))
    # Rounded, which keeps rule.json and rule.sql short.
    landmarks = np.random.default_rng(seed).normal(size=(count, inputs)).round(4)
    return Kernel("radial", inputs, tuple(gammas), landmarks=tuple(tuple(point) for point in landmarks.tolist()))


def _monomial_weight(factors: tuple[int, ...], degree: int, inputs: int) -> float:
    """Its coefficient when the kernel is multiplied out."""
    orderings = factorial(len(factors)) / prod(factorial(power) for power in Counter(factors).values())
    return comb(degree, len(factors)) * orderings / inputs ** (len(factors) - 1) / degree
