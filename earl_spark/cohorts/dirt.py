"""Counts the flaws of the tables, and says how each was read."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.candidates import OLDEST
from earl_spark.cohorts.history import History
from earl_spark.cohorts.study import Study
from earl_spark.data.counts import counted
from earl_spark.errors import Problem
from earl_spark.results.cohorts import Dirt


@dataclass(frozen=True)
class _Kind:
    """One that is `usual` in claims, and loses nothing, gets no warning."""

    what: str
    reading: str
    usual: bool = False
    advice: str = ""


_KINDS = {
    "lines_without_id": _Kind("lines without an id", "left out"),
    "lines_without_date": _Kind("lines without a real date", "left out"),
    "lines_of_strangers": _Kind(
        "lines whose id is not among the members", "left out", advice="Check that the tables write ids alike."
    ),
    "unreadable_dates": _Kind("dates that cannot be read", "taken for missing"),
    "lines_without_code": _Kind("lines without a code or a domain", "no code is taken from them", usual=True),
    "lines_ending_early": _Kind("lines that end before they start", "they last one day"),
    "lines_without_amount": _Kind("lines without an amount", "they add 0"),
    "respelled_codes": _Kind("codes written in several ways", "dots and case are ignored", usual=True),
    "reversed_lines": _Kind("lines that were reversed", "left out, with their reversals", usual=True),
    "duplicate_lines": _Kind("duplicate lines, in the look-back or a sum", "counted once", usual=True),
    "history_outside_enrollment": _Kind("lines of the look-back outside enrollment", "kept", usual=True),
    "history_past_index": _Kind(
        "stays of the look-back that last to the index date",
        "their amounts are no features",
        usual=True,
    ),
    "lines_after_enrollment": _Kind("listed lines after the index date, outside enrollment", "no event", usual=True),
    "exposures_without_end": _Kind("exposures without an end or a supply", "they last one day"),
    "spans_without_start": _Kind("enrollment spans without an id or a start", "left out"),
    "spans_ending_early": _Kind("enrollment spans that end before they start", "left out"),
    "open_spans": _Kind("enrollment spans without an end", "they last until the data end", usual=True),
    "overlapping_spans": _Kind("enrollment spans that overlap another", "joined", usual=True),
    "members_without_id": _Kind("rows of members without an id", "left out"),
    "repeated_members": _Kind("members with several rows", "they are one person", usual=True),
    "conflicting_members": _Kind("members whose rows disagree", "that value is missing, and the first death holds"),
    "deaths_by_month": _Kind("deaths dated to the first of a month, as nearly all are", "moved to its end", usual=True),
    "impossible_ages": _Kind(f"ages below 0 or above {OLDEST}", "taken for missing"),
}


def count_dirt(study: Study, selection: Selection, history: History, totals: str | None) -> list[Dirt]:
    """Every kind, found or not. `totals` is the view of a summed outcome."""
    counts = _in_tables(study) | _in_cohort(study, selection, history, totals)
    readings = {code: kind.reading for code, kind in _KINDS.items()}
    if study.settings.duplicate_lines == "keep":
        readings["duplicate_lines"] = "counted each time"
    return [
        Dirt(code=code, what=kind.what, count=counts[code], reading=readings[code]) for code, kind in _KINDS.items()
    ]


def dirt_warnings(dirt: list[Dirt]) -> list[Problem]:
    unusual = [flaw for flaw in dirt if flaw.count and not _KINDS[flaw.code].usual]
    if not unusual:
        return []
    listed = "; ".join(f"{counted(flaw.count or 0)} {flaw.what} ({flaw.reading})" for flaw in unusual)
    advice = "".join(f" {_KINDS[flaw.code].advice}" for flaw in unusual if _KINDS[flaw.code].advice)
    message = f"The tables have {listed}. Correct them if that is not what they mean.{advice}"
    return [Problem("dirty_claims", None, message)]


def _in_tables(study: Study) -> dict[str, int]:
    slots, enrollment, members = study.claims.slots, study.enrollment, study.members
    lines = [entry for entry in study.entries if slots[entry.slot].is_first]
    exposures = {entry for arm in study.lists.arms for entry in study.entries_of(arm.number)}
    uses_supply = study.settings.is_on_treatment and study.as_of is None
    spellings = defaultdict(set)
    for entry in study.entries:
        if entry.code:
            spellings[entry.domain, entry.code].add(entry.written_code)
    return {
        "lines_without_id": sum(entry.without_id for entry in lines),
        "lines_without_date": sum(entry.without_date for entry in lines),
        "lines_of_strangers": study.calendar.of_strangers,
        "unreadable_dates": study.claims.unreadable_dates,
        "lines_without_code": sum(entry.lines for entry in lines if not entry.code),
        "lines_ending_early": sum(entry.ending_early for entry in lines),
        "lines_without_amount": sum(entry.without_amount for entry in lines if slots[entry.slot].has_amounts),
        "respelled_codes": sum(len(written) > 1 for written in spellings.values()),
        "reversed_lines": study.reversed_pairs,
        "exposures_without_end": sum(entry.without_end for entry in exposures) if uses_supply else 0,
        "spans_without_start": enrollment.without_start,
        "spans_ending_early": enrollment.ending_early,
        "open_spans": enrollment.still_open,
        "overlapping_spans": enrollment.overlapping,
        "members_without_id": members.without_id,
        "repeated_members": members.repeated,
        "conflicting_members": members.conflicting,
        "deaths_by_month": members.dated_by_month,
    }


def _in_cohort(study: Study, selection: Selection, history: History, totals: str | None) -> dict[str, int]:
    """Among the lines that the cohort uses. Counting these over whole tables would take as long as the rest."""
    database = study.database
    # One query each, since the time that Spark takes to plan a union grows faster than its parts.
    ((duplicates, outside, unfinished),) = database.rows(
        f"SELECT sum(duplicates), sum(outside), sum(unfinished) FROM {history.view}"
    )
    ((impossible_ages,),) = database.rows(f"SELECT count(stated_age) - count(age) FROM {selection.view}")
    summed_duplicates = after_enrollment = 0
    if totals is not None:
        ((summed_duplicates,),) = database.rows(f"SELECT sum(duplicates) FROM {totals}")
    if study.as_of is None:
        ((after_enrollment,),) = database.rows(f"""
            SELECT count(*) FROM (
                SELECT DISTINCT lines.id, line FROM {study.marked} AS lines
                JOIN {selection.view} AS cohort ON cohort.id = lines.id
                LEFT JOIN {study.enrollment.periods} AS periods
                    ON periods.id = lines.id AND day BETWEEN periods.first_day AND periods.last_day
                WHERE day > enrolled_to AND periods.id IS NULL
            ) AS outside
        """)
    counts = {
        "duplicate_lines": (duplicates or 0) + (summed_duplicates or 0),
        "history_outside_enrollment": outside,
        "history_past_index": unfinished,
        "impossible_ages": impossible_ages,
        "lines_after_enrollment": after_enrollment,
    }
    return {code: int(count or 0) for code, count in counts.items()}
