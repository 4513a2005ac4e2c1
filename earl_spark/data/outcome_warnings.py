"""Tells the user where the reading of an outcome or an event rests on a choice that could be wrong."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from earl_spark.data.checks import nameable
from earl_spark.data.columns import Level
from earl_spark.data.encoding import Encoding
from earl_spark.data.events import EventColumn
from earl_spark.data.profile import Profile, Tally
from earl_spark.errors import Problem

MAYBE_CENSORING_CODE = "event_may_be_censoring"


def outcome_warnings(profile: Profile, encoding: Encoding) -> Iterator[Problem]:
    roles = encoding.roles
    if roles.follow_up is not None:
        yield from _event_warnings(profile, roles.follow_up.event, encoding)
    elif encoding.event_level is not None:
        counts = profile.labels[roles.outcome].counts
        others = counts.copy()
        del others[None], others[encoding.event_level]
        if len(others) > 1:
            message = (
                f"In the outcome {roles.outcome!r}, every label but outcome_label counts as 0: "
                f"{nameable(Tally(others))}. If one means unknown, list it in missing_values."
            )
            yield Problem("labels_count_as_zero", roles.outcome, message)


def _event_warnings(profile: Profile, event: EventColumn, encoding: Encoding) -> Iterator[Problem]:
    name = event.name
    if name in profile.labels:
        kind = encoding.roles.kinds[name]
        counts = profile.labels[name].counts
        censored: Counter[Level] = Counter(
            {level: rows for level, rows in counts.items() if event.meaning(level, kind) == 0}
        )
        if event.label is not None and len(censored) > 1:
            message = (
                f"In the event {name!r}, every label but event_label counts as censoring: {nameable(Tally(censored))}. "
                "If one is a competing event, such as death, the result describes a world without it."
            )
            yield Problem("labels_count_as_censoring", name, message)
    elif event.name_suggests_censoring:
        message = (
            f"The name {name!r} suggests that 1 means no event, as in CDISC's CNSR. But 1 was read as the event. "
            "If it means censored, the results are upside down: set event_label: 0. If it does mean an event, "
            "event_label: 1 ends this warning."
        )
        yield Problem(MAYBE_CENSORING_CODE, name, message)
