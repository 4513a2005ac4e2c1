"""Tests a design that the user chose in place of the default. One that the data show to be biased fails a check."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.candidates import event_day
from earl_spark.cohorts.follow_up import days_followed, is_whole, sum_outcome
from earl_spark.cohorts.span import LONGEST_SILENCE
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.dates import date_of
from earl_spark.config.code_lists import LONGEST_WINDOW
from earl_spark.core.inference.selection_bias import SelectionBias, by_first_day, by_log_rank, by_means
from earl_spark.errors import listing

# A bias fails if it is clear, at the level of 0.5%, and moves an arm's outcome by this share.
_CLEAR_Z, _LEAST_BIAS = 2.8, 0.05
_FIRST_WEEK = 7
_REMEDIES = {"both_arms": "Set both_arms: first", "min_follow_up_days": "Remove min_follow_up_days"}


def design_faults(study: Study, selection: Selection, horizon: float | None) -> list[str]:
    """A sentence for each, with its remedy. What happens after any `horizon` does not count."""
    if study.as_of is not None or selection.extent is None:
        return []
    last_day = LONGEST_WINDOW if horizon is None else int(min(horizon, LONGEST_WINDOW))
    faults = list(_of_span(study, selection, last_day))
    if study.settings.outcome is None:
        return faults
    for setting, query in selection.with_dropped.items():
        people = study.database.view(query)
        by_events = _by_events(study, people, "CASE WHEN is_dropped THEN 0 END", last_day)
        if _is_biased(by_events) or _is_biased(_by_totals(study, people)):
            faults.append(
                f"{setting} chooses people by what came after their index date, and those whom it leaves out fared "
                f"differently from the rest. {_REMEDIES[setting]}."
            )
    if study.settings.is_on_treatment:
        stopped_from = f"{days_followed('end_day', study.settings)} + 1"
        if _is_biased(_by_events(study, selection.view, stopped_from, last_day)):
            faults.append(
                "Follow-up ends when a treatment does, but stopping or switching predicts the outcome, so those who "
                "go on cannot stand for the others. Set follow_up.kind: intention_to_treat."
            )
    if _is_biased(_on_index_date(study, selection)):
        faults.append(
            "The outcome is coded far more often on the index date than on the next days, so it probably prompted "
            "the treatment. Set follow_up.start_day: 1."
        )
    return faults


def _is_biased(by_arm: Iterable[SelectionBias]) -> bool:
    return any(abs(bias.z) > _CLEAR_Z and abs(bias.share) > _LEAST_BIAS for bias in by_arm)


def _of_span(study: Study, selection: Selection, last_day: int) -> Iterator[str]:
    """Where several feeds hold a list's codes, each may be of other members, so one is enough for a stated span."""
    span, extent = study.span, selection.extent
    assert extent is not None
    first_needed = extent.first_index_day - study.settings.washout_days
    last_needed = min(extent.last_followed_day, extent.last_index_day + last_day)
    earliest = [min(feeds, key=lambda feed: feed.first_day) for feeds in span.for_start]
    if late := [feed for feed in earliest if feed.is_broad and feed.first_day > first_needed + LONGEST_SILENCE]:
        yield (
            f"data_start is more than {LONGEST_SILENCE} days before the claims of {listing(late[0].tables)} start, so "
            "long-time users pass for new ones. Remove data_start."
        )
    latest = [max(feeds, key=lambda feed: feed.last_day) for feeds in span.for_end]
    if early := [feed for feed in latest if feed.is_broad and feed.last_day < last_needed - LONGEST_SILENCE]:
        yield (
            f"data_end is more than {LONGEST_SILENCE} days after the claims of {listing(early[0].tables)} end, so "
            "people are followed when no outcome could be seen. Remove data_end."
        )
    for blind in filter(span.is_unseen_by, span.blind_lists):
        stated = "data_start" if blind.lacks == "ICD-9" else "data_end"
        yield f"{blind.cause}. Add its {blind.lacks} codes, or remove {stated}."
    for feed in chain(*span.for_start):
        if feed.hole is not None and feed.hole[0] < last_needed and feed.hole[1] > first_needed:
            yield (
                f"The claims of {listing(feed.tables)} have no line from {date_of(feed.hole[0])} to "
                f"{date_of(feed.hole[1])}. Add them, or study one side with data_start or data_end."
            )
            return


def _by_events(study: Study, people: str, dropped_from: str, last_day: int) -> Iterator[SelectionBias]:
    """Of the first event or death, in each arm. `dropped_from` is the day of follow-up that the design first misses."""
    first = f"least({event_day(study)}, death_day)"
    followed = study.database.view(f"""
        SELECT arm, {dropped_from} AS dropped_from,
            least({days_followed(f"least({first}, observed_to)", study.settings)}, {last_day}) AS exit_day,
            CASE WHEN {first} <= observed_to AND {days_followed(first, study.settings)} <= {last_day} THEN 1 ELSE 0 END
                AS had_event
        FROM {people}
    """)
    was_dropped = "CASE WHEN dropped_from <= exit_day THEN 1 ELSE 0 END"
    exits = study.database.rows(
        f"SELECT arm, {was_dropped}, exit_day, count(*), sum(had_event) FROM {followed} GROUP BY 1, 2, 3"
    )
    drops = study.database.rows(
        f"SELECT arm, dropped_from, count(*) FROM {followed} WHERE dropped_from <= exit_day GROUP BY 1, 2"
    )
    arms, days = len(study.lists.arms), 1 + max(day for _, _, day, _, _ in exits)
    dropped, (leaving, events) = np.zeros((arms, days)), np.zeros((2, arms, 2, days))
    for arm, day, count in drops:
        dropped[arm, day] = count
    for arm, group, day, count, with_event in exits:
        leaving[arm, group, day], events[arm, group, day] = count, with_event
    return map(by_log_rank, dropped, leaving, events)


def _by_totals(study: Study, people: str) -> Iterable[SelectionBias]:
    """Of a summed outcome, in each arm, where it is whole."""
    if study.settings.total is None:
        return []
    total = "CAST(coalesce(total, 0) AS DOUBLE)"
    rows = study.database.rows(f"""
        SELECT arm, CAST(is_dropped AS INT), count(*), sum({total}), sum({total} * {total})
        FROM {people} LEFT JOIN {sum_outcome(study, people, study.members.rows)} USING (id)
        WHERE {is_whole(study.settings)} GROUP BY 1, 2
    """)
    sums = np.zeros((len(study.lists.arms), 3, 2))
    for arm, group, *of_group in rows:
        sums[arm, :, group] = of_group
    return [by_means(*of_arm) for of_arm in sums]


def _on_index_date(study: Study, selection: Selection) -> list[SelectionBias]:
    """Of the days with the outcome's codes, in each arm, if follow-up starts on the index date."""
    if study.settings.follow_up.start_day or study.lists.outcome is None:
        return []
    rows = study.database.rows(f"""
        SELECT count(CASE WHEN days = 0 THEN 1 END), count(CASE WHEN days BETWEEN 1 AND {_FIRST_WEEK} THEN 1 END),
            count(DISTINCT id)
        FROM (
            SELECT DISTINCT id, arm, day - index_day AS days FROM {study.marked} JOIN {selection.view} USING (id)
            WHERE list_number = {study.lists.outcome.number} AND day BETWEEN index_day AND end_day
        ) AS coded_days
        GROUP BY arm
    """)
    return [by_first_day(first, following, _FIRST_WEEK, people) for first, following, people in rows]
