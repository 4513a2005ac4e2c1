"""Weighted curves of cumulative incidence up to a horizon, from sums over a fine grid of times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from earl_spark.core.blocks import Sums, count_by
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import Status

# The grid has from half this many steps to all of them. Whole days are exact on it for over forty years.
_MOST_STEPS = 2**14


@dataclass(frozen=True)
class TimeGrid:
    horizon: float

    @property
    def step(self) -> float:
        """A power of two, so that whole numbers lie on the grid."""
        return float(2.0 ** np.ceil(np.log2(self.horizon / _MOST_STEPS)))

    @property
    def size(self) -> int:
        """Its last point stands for every time after the horizon."""
        return int(np.ceil(self.horizon / self.step)) + 2

    def index(self, times: Array) -> Array:
        within = np.ceil(np.minimum(times, self.horizon) / self.step)
        return np.where(times > self.horizon, self.size - 1, within).astype(int)

    def even_times(self, most: int) -> Array:
        """About so many points of the grid, or as few as half, from 0 to the horizon."""
        spacing = 2.0 ** np.ceil(np.log2(self.horizon / most))
        return np.append(np.arange(0, self.horizon, spacing), self.horizon)


@dataclass(frozen=True)
class ExitSums(Sums):
    """By arm and point of the grid (K, size): the weight of all who leave there, and of those with each event."""

    exits: Array
    events: Array
    competing: Array

    @staticmethod
    def of(grid: TimeGrid, arm: Array, arms: int, time: Array, status: Array, weight: Array) -> ExitSums:
        """All are (n,). No event counts after the horizon."""
        keys, shape = (arm, grid.index(time)), (arms, grid.size)
        in_time = weight * (time <= grid.horizon)
        amounts = weight, in_time * (status == Status.EVENT), in_time * (status == Status.COMPETING)
        return ExitSums(*(count_by(keys, shape, amount) for amount in amounts))

    @property
    def at_risk(self) -> Array:
        """(K, size). A row that is censored at a time is still at risk of that time's events."""
        return np.cumsum(self.exits[:, ::-1], axis=1)[:, ::-1]

    def cumulative_incidences(self) -> tuple[Array, Array]:
        """Aalen and Johansen's estimates (K, size), of the event and of competing events: F(t) = Σ S(u−)·h(u).

        Without competing events, the first is one minus Kaplan and Meier's.
        """
        at_risk = self.at_risk
        of_event, of_competing = (
            np.divide(ends, at_risk, out=np.zeros(at_risk.shape), where=at_risk > 0)
            for ends in (self.events, self.competing)
        )
        free_before = np.ones(at_risk.shape)
        np.cumprod(np.maximum(1 - of_event - of_competing, 0)[:, :-1], axis=1, out=free_before[:, 1:])
        return np.cumsum(free_before * of_event, axis=1), np.cumsum(free_before * of_competing, axis=1)
