"""Why a row gets its treatment. A later reason overrides an earlier one, so `never_treat` always wins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.inference.value import FREE
from earl_spark.data.conditions import UNKNOWN, Condition


class Reason(IntEnum):
    SCORE = 0
    USUALLY_TREATED = 1
    USUALLY_UNTREATED = 2
    MUST_TREAT = 3
    NEVER_TREAT = 4
    NEVER_TREAT_UNKNOWN = 5


REASONS = tuple(reason.name.lower() for reason in Reason)
FORCED = np.array([FREE, 1, 0, 1, 0, 0], np.int8)
"""The treatment that each reason leaves."""


def flag_name(setting: str) -> str:
    """Eligibility steers treatment, so the nuisance models see it as a covariate of this name."""
    return f"({setting})"


def limits(conditions: Sequence[Condition], read: Callable[[str], Any], size: int) -> Array:
    """Each row's Reason, by `must_treat` and `never_treat`. A contraindication that is unknown counts as present."""
    truth = {own.setting == "never_treat": own.truth(read, size) for own in conditions}
    never, must = (truth.get(which, np.zeros(size)) for which in (True, False))
    reasons = [Reason.NEVER_TREAT, Reason.NEVER_TREAT_UNKNOWN, Reason.MUST_TREAT]
    return np.select([never == 1, never == UNKNOWN, must == 1], reasons).astype(np.int8)


def with_usual_care(reason: Array, log_odds: Array, bound: float) -> Array:
    """Where the log odds of treatment pass ±`bound`, the usual treatment stays."""
    usual = np.select([log_odds > bound, log_odds < -bound], [Reason.USUALLY_TREATED, Reason.USUALLY_UNTREATED])
    return np.where(reason == Reason.SCORE, usual, reason).astype(np.int8)
