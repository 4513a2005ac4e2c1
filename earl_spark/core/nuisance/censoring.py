"""Outcomes that were not seen to the end, replaced by a stand-in Y* with the same mean given X and A.

With m(t) the expected outcome given what is known at time t, and G(t) the chance of still being followed,

    Y* = m(0) + Σₜ (m(t) − m(t − 1)) / G(t − 1),   summed over the steps in which the row is followed.

This is the inverse-probability-of-censoring weight with its augmentation, summed by parts. It is unbiased if
either G or m is right, and equals Y where nobody is censored. A missing outcome is the case of one step.

A competing event, such as death, is no censoring. The row can never have the event, so its outcome is whole at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import Columns, Sums, strides
from earl_spark.core.design import Array, Design
from earl_spark.core.nuisance.base import Constant, Model, NuisanceRows
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.hazard import FEWEST_FAILURES, Hazard, fit_hazard
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks

LEAST_CHANCE_FOLLOWED = 0.02
"""The floor that a run uses: no row stands for more than 50 like it that were lost."""
_MAX_STEPS, _ROUGH_STEPS = 100, 20
STRIDE = 4096


class Status(IntEnum):
    """How a row's follow-up ends."""

    CENSORED = 0
    EVENT = 1
    COMPETING = 2


@dataclass(frozen=True)
class Completed(Columns):
    """All are (n,). `outcome` is Y*, and `chance_followed` the chance that follow-up lasts as long as it needs to.

    `unsupported` is 1 where a row's chance was raised to the floor. Elsewhere it is the chance that the outcome is
    still open when follow-up becomes that rare, which counts the patients who were lost before then.
    Where Y* moves in step with an outcome that is seen or missing as a whole, `weight` is how far.
    """

    outcome: Array
    chance_followed: Array
    unsupported: Array
    weight: Array | None = None


@dataclass(frozen=True)
class FollowUpSums(Sums):
    """By arm (K,): the `rows` that have a weight, and the sums of what `Completed` says of them."""

    rows: Array
    chance_followed: Array
    unsupported: Array

    @staticmethod
    def of(completed: Completed, rows: NuisanceRows, arms: int) -> FollowUpSums:
        counts = rows.sample_weight > 0
        amounts = (1, completed.chance_followed, completed.unsupported)
        return FollowUpSums(*(np.bincount(rows.arm, counts * amount, arms) for amount in amounts))


class Completer(Protocol):
    def complete(self, rows: NuisanceRows, floor: float) -> Completed: ...


def outcome_at(time: Array, status: Array, horizon: float, event_free: bool) -> tuple[Array, Array]:
    """The outcome of rows that were followed to any kind of event or to the horizon, and a mark on those rows.

    Its mean is one minus the event's cumulative incidence at the horizon, or the integral of that up to there.
    """
    had_event = (status == Status.EVENT) & (time <= horizon)
    outcome = ~had_event if event_free else np.where(had_event, time, horizon)
    return outcome.astype(float), (status > Status.CENSORED) | (time >= horizon)


@dataclass(frozen=True)
class Survival:
    """Learns the hazards of the event, competing events and censoring. The response is (n, 2): time and Status.

    The hazard of censoring does not see the `calendar_columns`. Given the day of their start, the last patients had no
    chance of being followed to the horizon, so nobody could be weighted to stand for them.

    A model that `is_rough` has few steps and proportional hazards, and takes a fifth of the time.
    """

    arms: int
    horizon: float
    event_free: bool
    calendar_columns: tuple[int, ...] = ()
    is_rough: bool = False

    def fit(self, rows: NuisanceRows) -> SurvivalModel:
        time, status = rows.response.T
        grid = time_grid(time, self.horizon, _ROUGH_STEPS if self.is_rough else _MAX_STEPS)
        failed = (status == Status.EVENT) & (time <= self.horizon)
        competed = (status == Status.COMPETING) & (time <= self.horizon)
        censored = (status == Status.CENSORED) & (time < self.horizon)
        last_step = step_of(grid, time, censored)
        ranks = choose_ranks(rows.x)
        rows = replace(rows, x=ranks.apply(rows.x), sample_weight=rows.sample_weight / rows.sample_weight.mean())

        def hazard_of(ends: Array, ended_before: Array | int, x: Design = rows.x) -> Hazard:
            ending = replace(rows, x=x, response=ends.astype(float))
            return fit_hazard(ending, last_step - ended_before, self.arms, len(grid), is_proportional=self.is_rough)

        # Within a step events come first, then competing events, and censoring last.
        events = hazard_of(failed, 0)
        competing = hazard_of(competed, failed) if competed.any() else None
        censoring = hazard_of(censored, failed | competed, rows.x.zeroed(self.calendar_columns))
        if self.event_free:
            outcome_of_event = np.zeros(len(grid))
        else:
            failures = np.bincount(last_step[failed], minlength=len(grid))
            failure_times = np.bincount(last_step[failed], time[failed], len(grid))
            outcome_of_event = np.where(failures > 0, failure_times / np.maximum(failures, 1), grid)
        return SurvivalModel(self, ranks, grid, outcome_of_event, events, competing, censoring)


def time_grid(time: Array, horizon: float, most_steps: int = _MAX_STEPS) -> Array:
    """The ends of the steps: every time before the horizon, or their quantiles if there are many."""
    early = time[time < horizon]
    ends = np.unique(early)
    if len(ends) > most_steps:
        ends = np.quantile(early, np.linspace(0, 1, most_steps), method="lower")
    return np.unique([0, *ends, horizon])


def step_of(grid: Array, time: Array, censored: Array) -> Array:
    """Step k ends at grid[k]. Censoring goes to the nearest end, so that rounding it favours neither side."""
    containing = np.minimum(np.searchsorted(grid, time), len(grid) - 1)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, time)
    return np.where(censored, nearest, containing)


def chances_followed(censoring: Hazard, rows: NuisanceRows) -> Array:
    """(steps, n): G, the chance of still being followed as each step begins."""
    stays = censoring.survives(rows.x, rows.arm)
    followed = np.ones(stays.shape)
    np.cumprod(stays[:-1], axis=0, out=followed[1:])
    return followed


@dataclass(frozen=True)
class SurvivalModel:
    """`outcome_of_event` (steps,) is the outcome of a row that has its event in each step."""

    learner: Survival
    ranks: Ranks
    grid: Array
    outcome_of_event: Array
    events: Hazard
    competing: Hazard | None
    censoring: Hazard

    def predict(self, x: Design) -> Array:
        """(n, K): the mean outcome in each arm."""
        x = self.ranks.apply(x)
        means = np.empty((len(x), self.learner.arms))
        for part in strides(len(x), STRIDE):
            rows = x[part]
            for arm in range(self.learner.arms):
                expected, _ = self._expected_outcomes(rows, np.full(len(rows), arm))
                means[part, arm] = expected[0]
        return means

    def complete(self, rows: NuisanceRows, floor: float) -> Completed:
        rows = replace(rows, x=self.ranks.apply(rows.x))
        return Completed.stack([self._complete(rows[part], floor) for part in strides(len(rows), STRIDE)])

    def _complete(self, rows: NuisanceRows, floor: float) -> Completed:
        time, status = rows.response.T
        outcome, seen = outcome_at(time, status, self.learner.horizon, self.learner.event_free)
        last_step = step_of(self.grid, time, censored=~seen)
        each_row = np.arange(len(rows))
        expected, stays_open = self._expected_outcomes(rows.x, rows.arm)
        followed = chances_followed(self.censoring, replace(rows, x=rows.x.zeroed(self.learner.calendar_columns)))
        # What each step adds to what is known. In the last step of a row that is seen, that is the outcome itself.
        news = np.diff(expected, axis=0)
        news[last_step[seen], each_row[seen]] = (outcome - expected[last_step, each_row])[seen]
        weighted_news = np.cumsum(news / np.maximum(followed, floor), axis=0)
        is_rare = followed < floor
        still_open = is_rare[-1] * np.prod(stays_open, axis=0, where=~is_rare)
        return Completed(
            outcome=expected[0] + weighted_news[last_step, each_row],
            chance_followed=followed[-1],
            unsupported=np.maximum(is_rare[last_step, each_row], still_open),
        )

    def _expected_outcomes(self, x: Design, arm: Array) -> tuple[Array, Array]:
        """The outcome expected of a row that enters each step or gets through them all, (steps + 1, n), and the chance
        that the outcome is still open after each step that it enters, (steps, n)."""
        escapes_event = self.events.survives(x, arm)
        escapes_competing = None if self.competing is None else self.competing.survives(x, arm)
        if_never = 1.0 if self.learner.event_free else self.learner.horizon
        expected = np.full((len(self.grid) + 1, len(arm)), if_never)
        for step in reversed(range(len(self.grid))):
            if_event, if_no_event = self.outcome_of_event[step], expected[step + 1]
            if escapes_competing is not None:
                if_no_event = if_never + escapes_competing[step] * (if_no_event - if_never)
            expected[step] = if_event + escapes_event[step] * (if_no_event - if_event)
        return expected, escapes_event if escapes_competing is None else escapes_event * escapes_competing


@dataclass(frozen=True)
class MissingOutcomes:
    """Learns who has an outcome, and what it is for those who do. The response is NaN for the others."""

    arms: int
    sign: float
    seed: int

    def fit(self, rows: NuisanceRows) -> MissingOutcomesModel:
        seen = ~np.isnan(rows.response)
        chance_learner = Flexible(smooth=True, outputs=self.arms, sign=1.0, seed=self.seed)
        chance_seen: Model = Constant(tuple(np.full(self.arms, np.average(seen, weights=rows.sample_weight))))
        if np.count_nonzero(~seen) >= FEWEST_FAILURES:
            chance_seen = chance_learner.fit(replace(rows, response=seen.astype(float)))
        if not seen.any():
            return MissingOutcomesModel(chance_seen, Constant(tuple(np.zeros(self.arms))))
        return MissingOutcomesModel(chance_seen, replace(chance_learner, sign=self.sign).fit(rows[seen]))


@dataclass(frozen=True)
class MissingOutcomesModel:
    chance_seen: Model
    outcome: Model

    def complete(self, rows: NuisanceRows, floor: float) -> Completed:
        chance = of_arm(self.chance_seen.predict(rows.x), rows.arm)
        expected = of_arm(self.outcome.predict(rows.x), rows.arm)
        weight = ~np.isnan(rows.response) / np.maximum(chance, floor)
        outcome = expected + weight * np.nan_to_num(rows.response - expected)
        return Completed(outcome, chance_followed=chance, unsupported=(chance < floor).astype(float), weight=weight)
