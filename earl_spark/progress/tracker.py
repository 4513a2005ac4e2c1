"""A workflow opens `tracking` with its plan, and each step says when it begins."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from earl_spark.progress.bars import Bar, Status, open_bar
from earl_spark.progress.forecast import Forecast, Planned, Step, duration_in_words

log = logging.getLogger("earl_spark")
_REDRAW_SECONDS = 0.25
# A log gets a line this often within one step, so that a long one is not taken for a hang.
_HEARTBEAT_SECONDS = 60
_current: ContextVar[_Tracker | None] = ContextVar("progress", default=None)
_is_silent = ContextVar("progress is silent", default=False)


def begin(step: Step, doing: str) -> None:
    """`doing` goes to logs, so it must hold no small count."""
    if _is_silent.get():
        return
    if (tracker := _current.get()) is None:
        log.info("%s", doing)
    else:
        tracker.begin(step, doing)


@contextmanager
def tracking(plan: Sequence[Planned]) -> Iterator[None]:
    """Within another, the work is part of that one's plan."""
    if _current.get() is not None or _is_silent.get():
        yield
        return
    tracker = _Tracker(Forecast(plan), open_bar())
    token = _current.set(tracker)
    try:
        yield
    finally:
        _current.reset(token)
        tracker.close()


@contextmanager
def silence() -> Iterator[None]:
    """For many small runs within one step."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


class _Tracker:
    """A thread of its own redraws the bar, since one Spark job can hold the caller for many minutes."""

    def __init__(self, forecast: Forecast, bar: Bar | None) -> None:
        self._forecast = forecast
        self._bar = bar
        self._doing = "Starting"
        self._done = 0.0
        self._started = self._last_line = time.monotonic()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._tick, name="earl-spark progress", daemon=True)
        self._thread.start()

    def begin(self, step: Step, doing: str) -> None:
        with self._lock:
            self._forecast.begin(step, time.monotonic())
            self._doing = doing
            self._log(self._status(), prefix="")

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        if self._bar is not None:
            self._bar.close()

    def _tick(self) -> None:
        while not self._closing.wait(_REDRAW_SECONDS):
            with self._lock:
                status = self._status()
                if self._bar is not None:
                    self._bar.show(status)
                elif time.monotonic() - self._last_line >= _HEARTBEAT_SECONDS:
                    self._log(status, prefix="Still at it: ")

    def _status(self) -> Status:
        now = time.monotonic()
        seconds, left = now - self._started, self._forecast.seconds_left(now)
        if left is None:
            return Status(self._doing, seconds, done=None, left="")
        # A longer forecast holds the bar still, and never moves it back.
        self._done = max(self._done, seconds / (seconds + left + 1e-9))
        return Status(self._doing, seconds, self._done, f"about {duration_in_words(left)} left in all")

    def _log(self, status: Status, prefix: str) -> None:
        self._last_line = time.monotonic()
        log.info("%s%s%s", prefix, status.doing, f" ({status.left})" if status.left and self._bar is None else "")
