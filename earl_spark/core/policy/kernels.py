"""Polynomial and radial kernels as finite feature maps, so that a curved rule is fitted like a linear one.

Both act on p standardized terms z, and add a curved part to the linear score.

    polynomial   the terms of degree 2 and up in (p/d)·(1 + z·z′/p)^d, exactly
    radial       p·exp(−γ·‖z − z′‖²), by Nyström's method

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

from earl_spark.core.design import Array, Design

MAX_INPUTS = 60
MAX_MONOMIALS = 500
DEFAULT_DEGREES = (2, 3)
# Times 1/p: from nearly quadratic to bumps about as wide as the cloud of patients.
DEFAULT_GAMMAS = (0.125, 0.5, 2.0)
# Directions of the landmarks' kernel matrix that are weaker than this would only magnify rounding.
_WEAKEST = 1e-7
_STRIDE = 4096


@dataclass(frozen=True)
class Kernel:
    """A basis in blocks, one for each parameter: the monomials of a degree, or a bump at each landmark for a γ."""

    kind: Literal["polynomial", "radial"]
    inputs: int
    parameters: tuple[float, ...]
    landmarks: tuple[tuple[float, ...], ...] = ()

    @property
    def sizes(self) -> list[int]:
        if self.kind == "radial":
            return [len(self.landmarks)] * len(self.parameters)
        return [comb(self.inputs + int(degree) - 1, int(degree)) for degree in self.parameters]

    @property
    def products(self) -> list[tuple[int, ...]]:
        return [own for d in self.parameters for own in combinations_with_replacement(range(self.inputs), int(d))]

    def basis(self, z: Array) -> Array:
        if self.kind == "polynomial":
            return np.stack([prod(z[:, j] for j in product) for product in self.products], axis=1)
        points = np.array(self.landmarks)
        distance = (z**2).sum(axis=1)[:, None] - 2 * z @ points.T + (points**2).sum(axis=1)
        return np.hstack([np.exp(-gamma * distance) for gamma in self.parameters])

    def scores(self, z: Array, coef: Array) -> Array:
        """The curved part (m, n) of each of the rules `coef` (m, basis)."""
        parts = [coef @ self.basis(z[start : start + _STRIDE]).T for start in range(0, len(z), _STRIDE)]
        return np.hstack([np.zeros((len(coef), 0)), *parts])

    def only(self, blocks: Sequence[bool]) -> tuple[Kernel, Array]:
        """The kernel with only these blocks, and a mark on the basis functions that it keeps."""
        kept = tuple(own for own, keep in zip(self.parameters, blocks, strict=True) if keep)
        return replace(self, parameters=kept), np.repeat(blocks, self.sizes)

    def feature_map(self, parameter: float) -> FeatureMap:
        if self.kind == "polynomial":
            own, used = self.only([degree <= parameter for degree in self.parameters])
            weights = [_monomial_weight(product, int(parameter), self.inputs) for product in own.products]
            return FeatureMap(own, used, np.diag(np.sqrt(weights)))
        own, used = self.only([gamma == parameter for gamma in self.parameters])
        strength, directions = np.linalg.eigh(own.basis(np.array(self.landmarks)))
        strong = strength > _WEAKEST * strength[-1]
        return FeatureMap(own, used, directions[:, strong] * np.sqrt(self.inputs / strength[strong]))


@dataclass(frozen=True)
class FeatureMap:
    """The features basis·mixing, whose inner product is the kernel. `used` marks their basis in the whole one."""

    kernel: Kernel
    used: Array
    mixing: Array

    def expand(self, x: Design) -> Design:
        linear = x.to_array()
        return Design(np.hstack([linear, self.kernel.basis(linear[:, 1:]) @ self.mixing]))

    def on_basis(self, coef: Array) -> Array:
        """Coefficients on `expand`'s columns, as coefficients on the linear terms and the whole basis."""
        linear = self.kernel.inputs + 1
        whole = np.zeros(linear + len(self.used))
        whole[np.append(np.ones(linear, bool), self.used)] = block_diag(np.eye(linear), self.mixing) @ coef
        return whole


def monomial_count(inputs: int, degree: int) -> int:
    return comb(inputs + degree, degree) - inputs - 1


def polynomial(inputs: int, degree: int) -> Kernel:
    return Kernel("polynomial", inputs, tuple(map(float, range(2, degree + 1))))


def radial(inputs: int, gammas: Sequence[float], seed: int) -> Kernel:
    points = np.random.default_rng(seed).normal(size=(int(np.clip(15 * inputs, 60, 150)), inputs)).round(4)
    return Kernel("radial", inputs, tuple(gammas), tuple(map(tuple, points.tolist())))


def _monomial_weight(product: tuple[int, ...], degree: int, inputs: int) -> float:
    orderings = factorial(len(product)) / prod(map(factorial, Counter(product).values()))
    return comb(degree, len(product)) * orderings / inputs ** (len(product) - 1) / degree
