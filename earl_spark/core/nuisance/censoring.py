"""Outcomes that were not seen to the end, replaced by a stand-in Y* with the same mean given X and A.

With m(t) the expected outcome given what is known at time t, and G(t) the chance of still being followed,

    Y* = m(0) + Σₜ (m(t) − m(t − 1)) / G(t − 1),   summed over the steps in which the row is followed.

This is the inverse-probability-of-censoring weight with its augmentation, summed by parts. It is unbiased if
either G or m is right, and equals Y where nobody is censored. A missing outcome is the case of one step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Constant, Examples, Model
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.hazard import Hazard, fit_hazard

_STEPS = 100
_STRIDE = 4096


def outcome_at(time: Array, event: Array, horizon: float, event_free: bool) -> tuple[Array, Array]:
    """The outcome of rows that were followed to an event or to the horizon, and which rows those are."""
    outcome = ~(event & (time <= horizon)) if event_free else np.minimum(time, horizon)
    return outcome.astype(float), event | (time >= horizon)


@dataclass(frozen=True)
class Survival:
    """Learns the hazards of the event and of censoring. `y` has two columns: the time, and the event as 0 or 1."""

    horizon: float
    event_free: bool

    def fit(self, rows: Examples) -> SurvivalModel:
        time, event = rows.y[:, 0], rows.y[:, 1] > 0
        grid = np.unique(time[time < self.horizon])
        if len(grid) > _STEPS:
            grid = np.unique(np.quantile(time[time < self.horizon], np.linspace(0, 1, _STEPS), method="lower"))
        grid = np.unique([0, *grid, self.horizon])
        failed, lost = event & (time <= self.horizon), ~event & (time < self.horizon)
        step, weight = _step_of(grid, time, lost), rows.weight / rows.weight.mean()
        events = fit_hazard(replace(rows, y=failed.astype(float), weight=weight), step, len(grid))
        # Within a step events come first, so a row that has one is not at risk of censoring in it.
        losses = fit_hazard(replace(rows, y=lost.astype(float), weight=weight), step - failed, len(grid))
        count, total = (np.bincount(step[failed], own, len(grid)) for own in (None, time[failed]))
        when = np.where(count > 0, total / np.maximum(count, 1), grid)
        return SurvivalModel(self, grid, when * (not self.event_free), events, losses)


def _step_of(grid: Array, time: Array, lost: Array) -> Array:
    """Step k ends at grid[k]. Censoring goes to the nearest end, so that rounding it favours neither side."""
    step = np.minimum(np.searchsorted(grid, time), len(grid) - 1)
    return np.where(lost, np.searchsorted((grid[1:] + grid[:-1]) / 2, time), step)


@dataclass(frozen=True)
class SurvivalModel:
    """`payoff` is the outcome of a row that has its event in each step."""

    learner: Survival
    grid: Array
    payoff: Array
    events: Hazard
    losses: Hazard

    def complete(self, rows: Examples, floor: float) -> Array:
        """Y*, and the least chance of being followed that it used, before that was raised to `floor`."""
        return np.hstack([self._complete(rows[at : at + _STRIDE], floor) for at in range(0, len(rows), _STRIDE)])

    def _complete(self, rows: Examples, floor: float) -> Array:
        time, event, everyone = rows.y[:, 0], rows.y[:, 1] > 0, np.arange(len(rows))
        outcome, seen = outcome_at(time, event, self.learner.horizon, self.learner.event_free)
        last, survives = _step_of(self.grid, time, ~seen), self.events.survives(rows.x, rows.treated)
        # expected[k] is the outcome expected of a row that enters step k.
        expected = np.full((len(self.grid) + 1, len(rows)), 1.0 if self.learner.event_free else self.learner.horizon)
        for step in reversed(range(len(self.grid))):
            expected[step] = self.payoff[step] + survives[step] * (expected[step + 1] - self.payoff[step])
        followed = np.ones_like(survives)
        np.cumprod(self.losses.survives(rows.x, rows.treated)[:-1], axis=0, out=followed[1:])
        news = np.diff(expected, axis=0)
        news[last[seen], everyone[seen]] = (outcome - expected[last, everyone])[seen]
        gathered = np.cumsum(news / np.maximum(followed, floor), axis=0)
        return np.stack([expected[0] + gathered[last, everyone], followed[last, everyone]])


@dataclass(frozen=True)
class Response:
    """Learns who has an outcome, and what it is for those who do. `y` is NaN for the others."""

    sign: float
    seed: int

    def fit(self, rows: Examples) -> ResponseModel:
        seen = ~np.isnan(rows.y)
        chance = Flexible(True, 2, 1.0, self.seed).fit(replace(rows, y=seen.astype(float)))
        outcome = Flexible(True, 2, self.sign, self.seed).fit(rows[seen]) if seen.any() else Constant((0.0, 0.0))
        return ResponseModel(chance, outcome)


@dataclass(frozen=True)
class ResponseModel:
    chance: Model
    outcome: Model

    def complete(self, rows: Examples, floor: float) -> Array:
        chance, expected = (np.choose(rows.treated, model.predict(rows.x)) for model in (self.chance, self.outcome))
        return np.stack([expected + np.nan_to_num(rows.y - expected) / np.maximum(chance, floor), chance])
