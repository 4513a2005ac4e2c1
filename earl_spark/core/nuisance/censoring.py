"""Outcomes that were not seen to the end, replaced by a stand-in Y* with the same mean given X and A.

With m(t) the expected outcome given what is known at time t, and G(t) the chance of still being followed,

    Y* = m(0) + Σₜ (m(t) − m(t − 1)) / G(t − 1),   summed over the steps in which the row is followed.

This is the inverse-probability-of-censoring weight with its augmentation, summed by parts. It is unbiased if
either G or m is right, and equals Y where nobody is censored. A missing outcome is the case of one step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from earl_spark.core.arms import of_arm
from earl_spark.core.blocks import Columns, Sums, strides
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Constant, Model, NuisanceRows
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.hazard import FEWEST_FAILURES, Hazard, fit_hazard
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks

LEAST_CHANCE_FOLLOWED = 0.02
"""The floor that a run uses: no row stands for more than 50 like it that were lost."""
_MAX_STEPS = 100
STRIDE = 4096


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


def outcome_at(time: Array, had_event: Array, horizon: float, event_free: bool) -> tuple[Array, Array]:
    """The outcome of rows that were followed to an event or to the horizon, and a mark on those rows."""
    outcome = ~(had_event & (time <= horizon)) if event_free else np.minimum(time, horizon)
    return outcome.astype(float), had_event | (time >= horizon)


@dataclass(frozen=True)
class Survival:
    """Learns the hazards of the event and of censoring. The response is (n, 2): the time, and the event as 0 or 1."""

    arms: int
    horizon: float
    event_free: bool

    def fit(self, rows: NuisanceRows) -> SurvivalModel:
        time, had_event = _time_and_event(rows)
        grid = time_grid(time, self.horizon)
        failed = had_event & (time <= self.horizon)
        censored = ~had_event & (time < self.horizon)
        last_step = step_of(grid, time, censored)
        ranks = choose_ranks(rows.x)
        rows = replace(rows, x=ranks.apply(rows.x), sample_weight=rows.sample_weight / rows.sample_weight.mean())
        events = fit_hazard(replace(rows, response=failed.astype(float)), last_step, self.arms, len(grid))
        # Within a step events come first, so a row that has one is not at risk of censoring in it.
        censoring = fit_hazard(replace(rows, response=censored.astype(float)), last_step - failed, self.arms, len(grid))
        if self.event_free:
            outcome_of_event = np.zeros(len(grid))
        else:
            failures = np.bincount(last_step[failed], minlength=len(grid))
            failure_times = np.bincount(last_step[failed], time[failed], len(grid))
            outcome_of_event = np.where(failures > 0, failure_times / np.maximum(failures, 1), grid)
        return SurvivalModel(self, ranks, grid, outcome_of_event, events, censoring)


def time_grid(time: Array, horizon: float) -> Array:
    """The ends of the steps: every time before the horizon, or their quantiles if there are many."""
    early = time[time < horizon]
    ends = np.unique(early)
    if len(ends) > _MAX_STEPS:
        ends = np.quantile(early, np.linspace(0, 1, _MAX_STEPS), method="lower")
    return np.unique([0, *ends, horizon])


def _time_and_event(rows: NuisanceRows) -> tuple[Array, Array]:
    return rows.response[:, 0], rows.response[:, 1] > 0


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
    censoring: Hazard

    def complete(self, rows: NuisanceRows, floor: float) -> Completed:
        rows = replace(rows, x=self.ranks.apply(rows.x))
        return Completed.stack([self._complete(rows[part], floor) for part in strides(len(rows), STRIDE)])

    def _complete(self, rows: NuisanceRows, floor: float) -> Completed:
        time, had_event = _time_and_event(rows)
        outcome, seen = outcome_at(time, had_event, self.learner.horizon, self.learner.event_free)
        last_step = step_of(self.grid, time, censored=~seen)
        each_row = np.arange(len(rows))
        survives = self.events.survives(rows.x, rows.arm)
        expected = self._expected_outcomes(survives)
        followed = chances_followed(self.censoring, rows)
        # What each step adds to what is known. In the last step of a row that is seen, that is the outcome itself.
        news = np.diff(expected, axis=0)
        news[last_step[seen], each_row[seen]] = (outcome - expected[last_step, each_row])[seen]
        weighted_news = np.cumsum(news / np.maximum(followed, floor), axis=0)
        is_rare = followed < floor
        still_open = is_rare[-1] * np.prod(survives, axis=0, where=~is_rare)
        return Completed(
            outcome=expected[0] + weighted_news[last_step, each_row],
            chance_followed=followed[-1],
            unsupported=np.maximum(is_rare[last_step, each_row], still_open),
        )

    def _expected_outcomes(self, survives: Array) -> Array:
        """(steps + 1, n): the outcome expected of a row that enters each step, or gets through them all."""
        outcome_of_no_event = 1.0 if self.learner.event_free else self.learner.horizon
        expected = np.full((len(self.grid) + 1, survives.shape[1]), outcome_of_no_event)
        for step in reversed(range(len(self.grid))):
            if_event = self.outcome_of_event[step]
            expected[step] = if_event + survives[step] * (expected[step + 1] - if_event)
        return expected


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
