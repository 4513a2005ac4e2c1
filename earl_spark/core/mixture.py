"""Empirical Bayes: true values are taken to come from a mixture of normals around 0, whose shares are fitted by EM.

So a set of noise is shrunk away, many weak values are shrunk alike, and a few strong ones among hundreds stay.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array

_EM_ROUNDS = 19


@dataclass(frozen=True)
class Shrinkage:
    """The shares of each estimate that its posterior mean has `kept` and `lost`. Each is exact where it is tiny."""

    kept: Array
    lost: Array


def shrinkage(
    estimates: Array, errors: Array, parts: Array, families: Array | None = None, idle: float = 1.0
) -> Shrinkage:
    """The `estimates` and their `errors`, which are variances, are (k,) or (m, k) for m separate sets.

    `parts` are the variances of the mixture's parts, and the last stands for no effect. Each of the `families` (k,)
    has its own shares. `idle` imagined values without an effect keep a small family from fitting its noise.
    """
    families = np.zeros(estimates.shape[-1], int) if families is None else families
    spread = parts + errors[..., None]
    log_likelihood = -(np.log(spread) + estimates[..., None] ** 2 / spread) / 2
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    in_family = (families == np.arange(families.max() + 1)[:, None]).astype(float)
    shares = np.ones((len(in_family), len(parts)))
    for _ in range(_EM_ROUNDS):
        # The memberships are summed by matrix products, without forming them.
        density = (shares @ likelihood.swapaxes(-1, -2) * in_family).sum(axis=-2, keepdims=True)
        shares = shares * ((in_family / density) @ likelihood) + 1e-12
        shares[..., -1] += idle
    membership = likelihood * shares[..., families, :]
    membership /= membership.sum(axis=-1, keepdims=True)
    kept = (membership * parts / spread).sum(axis=-1)
    return Shrinkage(kept, lost=(membership * errors[..., None] / spread).sum(axis=-1))
