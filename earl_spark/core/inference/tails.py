"""How far an estimate's error is from normal, told by the third and fourth powers of the clusters' influences.

A few large costs, a few events or a few large clusters can decide an estimate. Its standard error is then itself
unsure, and too small just when the estimate is far off. So the interval must reach farther.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy.special import stdtrit

from earl_spark.core.blocks import Sums, strides
from earl_spark.core.design import Array

_HIGHEST_POWER = 4
_STRIDE = 8192
# The first term of the Cornish-Fisher expansion of a studentized mean at 97.5%, for each unit of skew: (2z² + 1)/6.
_REACH_PER_SKEW = 1.447
# In standard errors. A smaller allowance moves coverage by under a point, so ordinary cohorts keep the plain interval.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Tails:
    """With ψ the clusters' influences: `skew` is Σψ³/(Σψ²)^1.5, and `heaviness` Σψ⁴/(Σψ²)².

    `even_clusters` is how many clusters of one size would be as good as the real ones.
    """

    even_clusters: float
    skew: float = 0.0
    heaviness: float = 0.0

    def turned(self, sign: float) -> Tails:
        return replace(self, skew=sign * self.skew)

    def diluted(self, share: float) -> Tails:
        """Where the influences make up only this share of the variance."""
        return replace(self, skew=self.skew * share**1.5, heaviness=self.heaviness * share**2)

    def at_most(self, even_clusters: float) -> Tails:
        """Where a part of the estimate rests on so few clusters."""
        return replace(self, even_clusters=min(self.even_clusters, even_clusters))

    def reaches(self, clusters: int) -> tuple[float, float]:
        """How many standard errors a 95% interval extends below the estimate, and above it."""
        plain = float(stdtrit(clusters - 1, 0.975))
        even = max(self.even_clusters, 2.0)
        # Satterthwaite's degrees of freedom, from the variance of the sum of squares.
        by_heaviness = 2 / max(self.heaviness - 1 / clusters, 1e-12)
        # The estimate leans toward a large cluster, whose residual is then too small.
        leverage = np.sqrt(even / (even - 1) * (clusters - 1) / clusters)
        both_ways = float(stdtrit(min(even - 1, by_heaviness), 0.975) * leverage) - _NEGLIGIBLE
        lean = _REACH_PER_SKEW * self.skew
        return max(plain, both_ways + max(-lean, 0)), max(plain, both_ways + max(lean, 0))


@dataclass(frozen=True)
class ArmSizes(Sums):
    """By arm (K,): the sums over clusters of their mass in it, and of its square."""

    mass: Array
    squared_mass: Array

    @staticmethod
    def of(masses: Array) -> ArmSizes:
        """`masses` is (K, clusters)."""
        return ArmSizes(masses.sum(axis=1), (masses**2).sum(axis=1))

    def of_arms(self, arms: list[int]) -> ArmSizes:
        return ArmSizes(self.mass[arms], self.squared_mass[arms])

    def even_clusters(self) -> Array:
        """(K,). Where whole clusters get one treatment, an arm can have far fewer than the cohort."""
        return self.mass**2 / np.maximum(self.squared_mass, 1e-300)


@dataclass(frozen=True)
class PowerSums(Sums):
    """For means of several terms: `powers[t, i, j]` sums over clusters the i-th power of term t times mass's j-th."""

    powers: Array

    @staticmethod
    def of(terms: Array, mass: Array) -> PowerSums:
        """`terms` (t, clusters) and `mass` (clusters,) are the clusters' own sums."""
        powers = np.zeros((len(terms), _HIGHEST_POWER + 1, _HIGHEST_POWER + 1))
        # Numbers too large for this get the plain interval.
        with np.errstate(over="ignore", invalid="ignore"):
            for part in strides(len(mass), _STRIDE):
                of_mass = np.stack(list(_powers_of(mass[part])))
                for power, of_terms in enumerate(_powers_of(terms[:, part])):
                    powers[:, power] += of_terms @ of_mass.T
        return PowerSums(powers)

    def joined(self, other: PowerSums) -> PowerSums:
        """Its terms, and then the other's, which may be means over another mass."""
        return PowerSums(np.concatenate([self.powers, other.powers]))

    def of_sizes(self, term: int) -> Tails:
        """What the clusters' sizes alone tell."""
        _, mass, squared_mass, *_ = self.powers[term, 0]
        return Tails(even_clusters=mass**2 / max(squared_mass, 1e-300))

    def tails(self, term: int) -> Tails:
        powers = self.powers[term]
        with np.errstate(all="ignore"):
            mean = powers[1, 0] / powers[0, 1]
            second, third, fourth = (
                sum(comb(order, j) * (-mean) ** j * powers[order - j, j] for j in range(order + 1))
                for order in (2, 3, 4)
            )
            skew, heaviness = third / second**1.5, fourth / second**2
        # Where a term hardly varies beside its mean, rounding is all that is left of the higher powers.
        if not (second > 1e-5 * powers[2, 0] and np.isfinite(skew) and np.isfinite(heaviness)):
            return self.of_sizes(term)
        return replace(self.of_sizes(term), skew=float(skew), heaviness=float(heaviness))


def _powers_of(values: Array) -> Iterator[Array]:
    """From the 0th to the highest. Multiplying is far quicker than `**`."""
    raised = np.ones_like(values)
    yield raised
    for _ in range(_HIGHEST_POWER):
        raised = raised * values
        yield raised
