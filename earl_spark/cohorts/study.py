"""What every step of building a cohort starts from: the tidy tables, and the codes that each list means."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import pyarrow as pa

from earl_spark.cohorts.calendar import Calendar, read_calendar
from earl_spark.cohorts.census import USABLE, Entry, take_census
from earl_spark.cohorts.code_index import CodeIndex
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.deaths import with_dated_deaths
from earl_spark.cohorts.lists import Lists
from earl_spark.cohorts.matching import Matches, match_lists
from earl_spark.cohorts.members import Members, read_members
from earl_spark.cohorts.periods import Enrollment, read_enrollment
from earl_spark.cohorts.reversals import without_reversed
from earl_spark.cohorts.span import Span, find_span
from earl_spark.cohorts.tables.claims import Claims, open_claims
from earl_spark.cohorts.tables.dates import day_number
from earl_spark.cohorts.tables.layout import Layout, carried
from earl_spark.cohorts.vocabulary import find_descendants
from earl_spark.config.code_lists import plain_domain
from earl_spark.config.cohort import CohortSettings
from earl_spark.errors import InputError, Problem, refuse

SAME_ENTRY = "book.slot = lines.slot AND book.written_domain = lines.domain AND book.written_code = lines.code"
"""Joins `lines` to a `book` that has `entry_columns`."""
_NAME_OF_DIAGNOSES = re.compile("condition|diag|dgns|dx|problem")


@dataclass(frozen=True)
class Study:
    """With an `as_of` day, that is every member's index date, and nothing after it is looked at.

    `marked` is a view of the lines that any list has, once for each such list: id, day, last_day, list_number, slot,
    line, cancelled_copies, amount, value, is_diagnosis, index0, ... No last_day there is null, or before its day.
    Neither it nor the `claims` have the lines that were reversed, which make so many `reversed_pairs`.
    """

    database: Database
    settings: CohortSettings
    layout: Layout
    lists: Lists
    as_of: int | None
    claims: Claims
    entries: list[Entry]
    matches: Matches
    feature_domains: list[str]
    diagnosis_domains: set[str]
    members: Members
    calendar: Calendar
    span: Span
    reversed_pairs: int
    enrollment: Enrollment
    marked: str

    @property
    def is_index_feature(self) -> str:
        """A test of a line on the index date. If follow-up includes that day, nothing on it can be a feature."""
        return "is_diagnosis" if self.settings.follow_up.start_day else "false"

    def entries_of(self, list_number: int) -> list[Entry]:
        return [self.entries[position] for position in self.matches.by_list[list_number]]


def open_study(database: Database, settings: CohortSettings, layout: Layout, lists: Lists, as_of: date | None) -> Study:
    claims = open_claims(database, layout, settings)
    refuse(_lacking_columns(claims, settings, looks_ahead=as_of is None))
    entries = take_census(database, claims, layout.is_omop)
    if not any(entry.lines for entry in entries):
        raise InputError("The events have no line with an id and a date. Check their source.", code="no_rows")
    database.expect_lines(sum(entry.lines for entry in entries))
    index = CodeIndex.of(entries, claims)
    matches = match_lists(lists, index, find_descendants(database, layout, lists), layout, as_of is not None)
    members = read_members(database, claims, settings)
    members, deaths = with_dated_deaths(database, members) if claims.has_deaths else (members, None)
    calendar = read_calendar(database, claims, members)
    span = find_span(settings, lists, claims.slots, entries, matches, calendar, deaths)
    as_of_day = None if as_of is None else day_number(as_of)
    claims, reversed_pairs = without_reversed(database, claims, settings, entries, as_of_day)
    diagnosis_domains = _diagnosis_domains(settings, lists, index)
    return Study(
        database=database,
        settings=settings,
        layout=layout,
        lists=lists,
        as_of=as_of_day,
        claims=claims,
        entries=entries,
        matches=matches,
        feature_domains=_feature_domains(layout, index),
        diagnosis_domains=diagnosis_domains,
        members=members,
        calendar=calendar,
        span=span,
        reversed_pairs=reversed_pairs,
        enrollment=read_enrollment(database, claims, members, settings, span, looks_ahead=as_of is None),
        marked=_marked_lines(database, claims, settings, lists, entries, matches, diagnosis_domains),
    )


def entry_columns(entries: list[Entry]) -> dict[str, pa.Array]:
    return {
        "slot": pa.array([entry.slot for entry in entries], pa.int32()),
        "written_domain": pa.array([entry.written_domain for entry in entries], pa.string()),
        "written_code": pa.array([entry.written_code for entry in entries], pa.string()),
    }


def _lacking_columns(claims: Claims, settings: CohortSettings, looks_ahead: bool) -> list[Problem]:
    outcome = settings.outcome if looks_ahead else None
    lacking = []
    if (settings.min_age is not None or settings.max_age is not None) and not claims.has_age:
        lacking.append("min_age and max_age need birth_date or birth_year among the members' columns")
    if settings.features.values and not claims.has_values:
        lacking.append("features.values needs value among the events' columns, or OMOP's measurement")
    if outcome is not None and outcome.sum == "amount" and not claims.has_amounts:
        lacking.append("outcome.sum: amount needs amount among the columns of plain events")
    if outcome is not None and outcome.asks_for_deaths and not claims.has_deaths:
        lacking.append("outcome.death needs death_date among the members' columns, or OMOP's table death")
    return [Problem("missing_column", None, f"{cause}. Map it, or leave the setting out.") for cause in lacking]


def _feature_domains(layout: Layout, index: CodeIndex) -> list[str]:
    if layout.feature_domains is None:
        return sorted({*index.lines, *index.domains})
    return _known_domains(layout.feature_domains, "features.domains", index)


def _known_domains(domains: tuple[str, ...], setting: str, index: CodeIndex) -> list[str]:
    for domain in domains:
        if domain not in index.lines and domain not in index.domains:
            raise InputError(f"{setting} is not valid.{index.about(domain)}", code="unknown_domain")
    return list(domains)


def _diagnosis_domains(settings: CohortSettings, lists: Lists, index: CodeIndex) -> set[str]:
    """A diagnosis on the index date tells why a treatment was chosen. Other care on that day may follow from it."""
    if (stated := settings.features.diagnoses) is not None:
        return set(_known_domains(tuple(map(plain_domain, stated)), "features.diagnoses", index))
    domains = set(index.lines)
    of_treatment = {"drug", "procedure", *(plain_domain(name) for arm in lists.arms for name in arm.codes.by_domain)}
    by_name = {domain for domain in domains if _NAME_OF_DIAGNOSES.search(domain)}
    # Where all codes share one domain, the diagnoses are among them.
    return by_name or domains - of_treatment or domains - {"drug", "procedure"}


def _marked_lines(
    database: Database,
    claims: Claims,
    settings: CohortSettings,
    lists: Lists,
    entries: list[Entry],
    matches: Matches,
    diagnosis_domains: set[str],
) -> str:
    pairs = [(entries[at], listed.number) for listed in lists.marked for at in sorted(matches.by_list[listed.number])]
    columns = entry_columns([entry for entry, _ in pairs])
    columns["list_number"] = pa.array([number for _, number in pairs], pa.int32())
    columns["is_diagnosis"] = pa.array([entry.domain in diagnosis_domains for entry, _ in pairs], pa.bool_())
    book = database.upload(pa.table(columns))
    passed_on = ["list_number", "lines.slot", "line", "cancelled_copies", "amount", "value", "is_diagnosis"]
    passed_on += carried("index", settings.index_columns)
    # An adjustment that cancels no line is no care of its own. Only a sum of amounts takes it.
    is_care = "NOT is_reversal"
    if lists.outcome is not None and lists.outcome.codes.sum == "amount":
        is_care += f" OR list_number = {lists.outcome.number}"
    return database.keep(f"""
        SELECT id, day, CASE WHEN last_day > day THEN last_day ELSE day END AS last_day, {", ".join(passed_on)}
        FROM {claims.lines} AS lines JOIN {book} AS book ON {SAME_ENTRY}
        WHERE {USABLE} AND ({is_care})
    """)
