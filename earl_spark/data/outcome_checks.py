"""Refuses an outcome that is missing, constant or ambiguous. `checks.py` says how such a check is written."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from earl_spark.config.settings import Settings
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.columns import Level
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.events import EventColumn, means_death
from earl_spark.data.labels import caseless, find_label
from earl_spark.data.profile import Profile, Tally
from earl_spark.data.records import numbers
from earl_spark.data.roles import Roles
from earl_spark.data.tallies import keep_known, misread, nameable, present
from earl_spark.errors import Problem, listing

_MAX_ARMS_NAMED = 4
_SLIPS = 0.01
_MEANS_UNKNOWN = re.compile(
    r"unknown|unk|missing|not (known|recorded|assessed|done)|lost( to follow.?up)?|pending|\?", re.I
)
_SAY_WHAT_COMPETES = (
    "List those that end the chance of the event, such as death, in competing_labels. If all are censoring, "
    "set competing_labels: []."
)


def outcome_problems(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    if roles.follow_up is None:
        yield from _missing_outcomes(profile, roles, settings)
        yield from _outcome_values(profile, roles, settings)
    else:
        problems = [*_follow_up_time(profile, roles), *_events(profile, roles.follow_up.event, roles)]
        yield from problems or _nobody_event_free(profile, roles)
    yield from _deaths(profile, roles)


def event_level(profile: Profile, roles: Roles, settings: Settings) -> Level:
    """The outcome label that counts as 1, if the outcome has labels."""
    if settings.outcome_label is None:
        return None
    return find_label(settings.outcome_label, list(profile.labels[roles.outcome].counts), roles.kinds[roles.outcome])


def outcome_warnings(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    """For a profile that has passed its checks."""
    if (level := event_level(profile, roles, settings)) is None:
        return
    others = profile.labels[roles.outcome].counts.copy()
    del others[None], others[level]
    if len(others) > 1:
        message = (
            f"In the outcome {roles.outcome!r}, every label but outcome_label counts as 0: "
            f"{nameable(Tally(others))}. If one means unknown, list it in missing_values."
        )
        yield Problem("labels_count_as_zero", roles.outcome, message)


def _missing_outcomes(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    unseen = profile.unseen_outcomes.counts
    if not unseen:
        return
    arm_sizes = {arm: rows for arm, rows in profile.labels[roles.treatment].counts.items() if arm}
    an_arm_has_none = any(unseen[arm] == rows for arm, rows in arm_sizes.items())
    if settings.missing_outcome == "reweight" and not an_arm_has_none:
        return
    named = [arm for arm in sorted(arm_sizes) if arm_sizes[arm] >= MIN_REPORTABLE_COUNT][:_MAX_ARMS_NAMED]
    by_arm = "; ".join(f"{unseen[arm]:,} of {arm_sizes[arm]:,} with {roles.treatment} = {arm!r}" for arm in named)
    message = (
        f"The outcome {roles.outcome!r} is missing in {unseen.total():,} rows ({by_arm}). {keep_known(roles.outcome)} "
        "That biases the rule if patients with bad outcomes are the ones lost. Where every arm has outcomes, "
        "missing_outcome: reweight corrects for who is lost."
    )
    yield Problem("missing_values", roles.outcome, message)


def _outcome_values(profile: Profile, roles: Roles, settings: Settings) -> Iterator[Problem]:
    name = roles.outcome
    constant = f"The outcome {name!r} is the same in every row, so no treatment can be better. Check the column."
    if name in profile.numbers:
        if profile.numbers[name].count and profile.numbers[name].constant:
            yield Problem("constant_outcome", name, constant)
        return
    tally = profile.labels[name]
    if tally.overflow or (settings.outcome_label is None and misread(present(tally)) is not None):
        cause = f"The outcome {name!r} is read as labels, but seems to be a measurement."
        yield Problem("too_many_labels", name, f"{cause} Make it numeric, with no outcome_label.")
    elif len(present(tally)) == 1:
        yield Problem("constant_outcome", name, constant)
    elif (counts_as_one := event_level(profile, roles, settings)) is None:
        message = f"Set outcome_label to the label of {name!r} that counts as 1: {nameable(tally)}."
        yield Problem("unknown_label", name, message)
    elif not _MEANS_UNKNOWN.fullmatch(counts_as_one) and (
        unknown := [level for level in present(tally) if _MEANS_UNKNOWN.fullmatch(level)]
    ):
        cause = f"The outcome {name!r} has the label {listing(unknown)}, which would count as 0."
        yield Problem("ambiguous_outcome", name, f"{cause} List it in missing_values, or recode it.")


def _follow_up_time(profile: Profile, roles: Roles) -> Iterator[Problem]:
    assert roles.follow_up is not None
    name = roles.outcome
    time = profile.numbers[name]
    horizon = roles.follow_up.horizon
    if time.missing or time.low < 0:
        fault = f"missing in {time.missing:,} rows" if time.missing else "negative in some rows"
        message = f"The time {name!r} is {fault}. Correct them, or leave them out with a filter."
        yield Problem("bad_values", name if roles.follow_up.period is None else None, message)
    elif time.high < horizon and profile.unseen_outcomes.counts:
        message = f"Nobody is followed to the horizon, {horizon:g}. Choose a shorter one, in the units of {name!r}."
        yield Problem("bad_horizon", name, message)
    elif time.low > horizon or (time.low == horizon and not roles.follow_up.event_free):
        message = f"Nothing happens before the horizon, {horizon:g}. Choose a longer one, in the units of {name!r}."
        yield Problem("bad_horizon", name, message)


def _nobody_event_free(profile: Profile, roles: Roles) -> Iterator[Problem]:
    """Some tools have their users cut follow-up at the horizon, and mark those rows as events."""
    follow_up = roles.follow_up
    if follow_up is None or not follow_up.event_free or profile.past_horizon:
        return
    if profile.numbers[roles.outcome].high == follow_up.horizon or not profile.statuses[Status.COMPETING]:
        message = (
            f"Nobody is seen to be event-free at the horizon, {follow_up.horizon:g}. If follow-up was cut there, "
            f"mark those rows as censored in {follow_up.event.name!r}. Otherwise choose a shorter horizon."
        )
        yield Problem("constant_outcome", follow_up.event.name, message)


def _events(profile: Profile, event: EventColumn, roles: Roles) -> Iterator[Problem]:
    name, kind = event.name, roles.kinds[event.name]
    tally = profile.labels[name]
    if missing := tally.counts[None]:
        yield Problem("bad_values", name, f"The event {name!r} is missing in {missing:,} rows. {keep_known(name)}")
    elif event.label is None and profile.numbers[name].missing and event.name_suggests_censoring:
        message = (
            f"The name {name!r} suggests that 1 or yes means censored, as in CDISC's CNSR. Set event_label to the "
            f"label that means an event: {nameable(tally)}."
        )
        yield Problem("ambiguous_event", name, message)
    elif profile.numbers[name].missing or (event.is_spelled_out and not profile.statuses[Status.EVENT]):
        given = "" if event.label is None else f", not {event.label!r}"
        message = f"Set event_label to the label of {name!r} that means an event: {nameable(tally)}{given}."
        if len(tally.counts) > 2 and event.competing is None:
            message += f" Then say what the others are. {_SAY_WHAT_COMPETES}"
        yield Problem("unknown_label", name, message)
    elif not profile.statuses[Status.EVENT]:
        message = f"The event {name!r} is 0 in every row, so no treatment can be better. Check it, and event_label."
        yield Problem("constant_outcome", name, message)
    else:
        by_status: dict[float, Counter[Level]] = {status: Counter() for status in Status}
        for level, rows in tally.counts.items():
            by_status[event.meaning(level, kind)][caseless(level)] += rows
        yield from _unexplained_labels(event, by_status)


def _unexplained_labels(event: EventColumn, by_status: dict[float, Counter[Level]]) -> Iterator[Problem]:
    """A third value, or a death, may be a competing event. Taken for censoring, it would overstate the risk."""
    name, events, censored = event.name, by_status[Status.EVENT], by_status[Status.CENSORED]
    has_third_value = event.is_spelled_out and len(censored) > 1
    may_hide_deaths = has_third_value or any(map(means_death, censored))
    if event.label is None and len(set(map(means_death, events))) > 1:
        message = f"The event {name!r} tells deaths from other events: {nameable(Tally(events))}. Set event_label."
        yield Problem("ambiguous_event", name, f"{message} {_SAY_WHAT_COMPETES}")
    elif may_hide_deaths and event.competing is None:
        message = f"Besides the event, {name!r} has {nameable(Tally(censored))}. {_SAY_WHAT_COMPETES}"
        yield Problem("ambiguous_event", name, message)
    elif may_hide_deaths and len(by_status[Status.COMPETING]) < len(set(event.competing or ())):
        message = (
            f"No row of {name!r} has one of the competing_labels, and {nameable(Tally(censored))} would be censoring."
        )
        yield Problem("unknown_label", name, f"{message} Check their spelling, or remove that one.")


def _deaths(profile: Profile, roles: Roles) -> Iterator[Problem]:
    if roles.death is not None:
        spread = profile.numbers[roles.death]
        if spread.missing or not (spread.is_binary or not spread.nonzero or spread.low == spread.high == 1):
            message = (
                f"The column of deaths, {roles.death!r}, must be 1 for a death and 0 in every other row. Correct it."
            )
            yield Problem("bad_values", roles.death, message)
    if roles.death_time is not None:
        spread = profile.numbers[roles.death_time]
        sample = profile.sample.records
        if np.mean(numbers(sample, roles.death_time) < numbers(sample, roles.outcome)) > _SLIPS:
            cause = f"The death_time {roles.death_time!r} is often shorter than the time {roles.outcome!r}."
            yield Problem("bad_values", roles.death_time, f"{cause} Give both in one unit, from one start.")
        elif spread.missing or spread.low < 0:
            cause = f"The death_time {roles.death_time!r} is missing or negative in some rows."
            yield Problem("bad_values", roles.death_time, f"{cause} For the living, give the time when last seen.")
