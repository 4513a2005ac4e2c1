"""Who died, or had another competing event, wherever a table tells it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.encoding import Encoding
from earl_spark.data.profile import Profile
from earl_spark.data.records import numbers
from earl_spark.errors import InputError

# Windows differ a little in length, as years and months do.
_WINDOW_SLACK = 0.03
_LEAST_AT_WINDOW = 0.2


@dataclass(frozen=True)
class Deaths:
    """Reads the deaths up to a `horizon`: from the setting `death`, from the competing events, or from `followed`."""

    encoding: Encoding
    followed: str | None
    horizon: float

    @staticmethod
    def of(profile: Profile, encoding: Encoding, settings: Settings) -> Deaths | None:
        """None if the table tells of none. Refuses a time followed that has no clear window."""
        roles, followed = encoding.roles, settings.followed
        if roles.follow_up is not None:
            is_told = roles.death is not None or profile.statuses[Status.COMPETING] > 0
            return Deaths(encoding, None, roles.follow_up.horizon) if is_told else None
        if roles.death is not None:
            return Deaths(encoding, followed, 1.0 if followed is None else float(profile.numbers[followed].high))
        if followed is None:
            return None
        sample = profile.sample.records
        times = numbers(sample, followed)[~np.isnan(encoding.seen_outcomes(sample))]
        window = float(np.quantile(times, 0.9, method="higher")) if len(times) else 0.0
        if np.all(times >= (1 - _WINDOW_SLACK) * window):
            return None
        if np.mean(np.abs(times - window) <= _WINDOW_SLACK * window) < _LEAST_AT_WINDOW:
            raise InputError(
                f"Few whole outcomes share the longest time in {followed!r}, so it does not tell who died sooner. "
                "Cut it at the end of the outcome's window, or set death to a column that marks the deaths.",
                code="ambiguous_outcome",
                column=followed,
            )
        # A total that was whole before the window's end stopped at death.
        return Deaths(encoding, followed, (1 - _WINDOW_SLACK) * window)

    def read(self, records: pa.Table) -> tuple[Array, Array]:
        """The time (n,) for which each row was followed for death, and its Status then, in which death is the event.

        Where the table does not tell who died after the outcome's own event, that event competes with death.
        """
        roles = self.encoding.roles
        died = np.zeros(len(records), bool) if roles.death is None else numbers(records, roles.death) == 1
        if roles.follow_up is None:
            time = np.full(len(records), self.horizon) if self.followed is None else numbers(records, self.followed)
            if roles.death is None:
                died = (time < self.horizon) & ~np.isnan(self.encoding.seen_outcomes(records))
            return time, np.where(died, Status.EVENT, Status.CENSORED)
        time, status = numbers(records, roles.outcome), numbers(records, roles.follow_up.event.name)
        competed = status == Status.COMPETING
        if roles.death_time is None:
            return time, np.select(
                [competed, status == Status.EVENT], [Status.EVENT, Status.COMPETING], Status.CENSORED
            )
        time = np.where(competed, time, numbers(records, roles.death_time))
        return time, np.where(competed | died, Status.EVENT, Status.CENSORED)
