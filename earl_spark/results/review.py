"""What a reviewer asks of a run: who was studied, what happened to them, and how the rule treats each kind.

A list that is by arm is in the order of `Data.labels`. docs/interface.md says what each field holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.labels import LabelValue
from earl_spark.results.record import Omittable, Record, Shared, SharedCount

CharacteristicKind = Literal["mean", "label", "flag"]
"""A number's mean; a label, of which each patient has just one; or a flag, such as a code, that stands alone."""
OutcomeKind = Literal["risk", "time", "amount"]


@dataclass(frozen=True, kw_only=True)
class Moments(Record):
    """In one arm. Of a label or a flag, `n` have it and the `mean` is their share. Of a number, `n` are not 0."""

    n: SharedCount
    mean: Shared[float | None]
    sd: Shared[Omittable[float | None]] = None


@dataclass(frozen=True, kw_only=True)
class Characteristic(Record):
    """By the arm `received`, the same once `weighted`, and by the arm `recommended` if the rule may use it.

    The standardized differences are between the arms received.
    """

    covariate: Shared[str]
    kind: Shared[CharacteristicKind]
    label: Shared[str | None]
    received: Shared[list[Moments] | None]
    weighted: Shared[list[Moments] | None]
    difference_before: Shared[float | None]
    difference_after: Shared[float | None]
    recommended: Shared[Omittable[list[Moments] | None]] = None


@dataclass(frozen=True, kw_only=True)
class SurvivalPoint(Record):
    """`event_free` is one minus the event's weighted cumulative incidence, and `competing` that of competing events.

    Of the rows that count, some have had `events` or `competing_events`, and some are `left`.
    """

    time: Shared[float]
    event_free: Shared[float]
    competing: Shared[Omittable[float | None]] = None
    events: int
    competing_events: Omittable[int | None] = None
    left: int


@dataclass(frozen=True, kw_only=True)
class ArmDeaths(Record):
    """By the horizon, `n` of an arm died or had another competing event. The risk allows for who was lost."""

    n: SharedCount
    weighted_risk: Shared[float | None]


@dataclass(frozen=True, kw_only=True)
class ArmOutcome(Record):
    """As observed among the `n` who got the `arm`. With a time, `events` and the `mean` stop at the horizon.

    Any other outcome is known for `n_seen` of them.
    """

    arm: Shared[LabelValue]
    n: SharedCount
    n_seen: Omittable[SharedCount] = None
    events: Omittable[SharedCount] = None
    mean: Shared[float | None]
    survival: Shared[Omittable[list[SurvivalPoint] | None]] = None
    deaths: Shared[Omittable[ArmDeaths | None]] = None


@dataclass(frozen=True, kw_only=True)
class Subgroup(Record):
    """The patients with one `label` in a column of report_by. The `gain` is the rule's over care as observed.

    Two arms have an average `effect`.
    """

    column: Shared[str]
    label: Shared[str]
    is_band: Shared[bool]
    n: SharedCount
    received: Shared[list[Moments] | None]
    recommended: Shared[list[Moments] | None]
    gain: Shared[Estimate | None]
    effect: Shared[Estimate | None]


@dataclass(frozen=True, kw_only=True)
class Review(Record):
    """Of several decisions it describes the first, but a subgroup's gain is that of them all.

    The covariates that are `not_listed` have no characteristics: they have too many labels, or came too late.
    """

    outcome_kind: Shared[OutcomeKind]
    outcomes: Shared[list[ArmOutcome]]
    n_compared: SharedCount
    characteristics: Shared[list[Characteristic]]
    not_listed: Shared[list[str]]
    report_by: Shared[list[Subgroup]]
