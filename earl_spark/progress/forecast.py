"""The time that is left, judged by how long the finished steps took beside their usual shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

# A step that has outlasted its share is taken to need this much of its time so far again.
_OVERRUN = 0.25
# A quicker start, as on a small table, says little about the fitting that follows.
LEAST_SECONDS = 3.0


class Step(Enum):
    TABLES = auto()
    SELECTION = auto()
    FEATURES = auto()
    READING = auto()
    NUISANCES = auto()
    WEIGHTS = auto()
    RULES = auto()
    VALUE = auto()
    PUBLISHING = auto()
    SCORING = auto()
    REPLICATES = auto()


@dataclass(frozen=True)
class Planned:
    """Only the ratios between the `share`s of a plan matter."""

    step: Step
    share: float = 1.0


class Forecast:
    """Times are in seconds, on any one clock."""

    def __init__(self, plan: Sequence[Planned]) -> None:
        self._waiting = list(plan)
        self._current: Planned | None = None
        self._since = 0.0
        self._finished_share = 0.0
        self._finished_seconds = 0.0

    def begin(self, step: Step, now: float) -> None:
        """Any steps that were planned before it are passed over. One that was not planned is part of the current."""
        steps = [planned.step for planned in self._waiting]
        if step not in steps:
            return
        if self._current is not None:
            self._finished_share += self._current.share
            self._finished_seconds += now - self._since
        self._current, *self._waiting = self._waiting[steps.index(step) :]
        self._since = now

    def seconds_left(self, now: float) -> float | None:
        """None until the finished steps have taken long enough to tell the pace."""
        if self._current is None or self._finished_seconds < LEAST_SECONDS:
            return None
        spent, share = now - self._since, self._current.share
        pace = self._finished_seconds / self._finished_share
        pace = max(pace, (self._finished_seconds + spent) / (self._finished_share + share))
        return max(pace * share - spent, _OVERRUN * spent) + pace * sum(planned.share for planned in self._waiting)


def duration_in_words(seconds: float) -> str:
    """No finer than a forecast can be."""
    if seconds < 57.5:
        return f"{max(5 * round(seconds / 5), 5)} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes / 60:.1f} h"
