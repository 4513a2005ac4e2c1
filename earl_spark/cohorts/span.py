"""The span of the data: the days on which both the arms and the outcome could be seen.

Enrollment often reaches beyond the claims that were extracted. Before they start, a long-time user would pass for a
new one. After they end, every patient would seem to be free of events.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from earl_spark.cohorts.calendar import Calendar
from earl_spark.cohorts.census import ICD10_FIRST_DAY, Entry
from earl_spark.cohorts.deaths import DeathRecords
from earl_spark.cohorts.icd_revisions import BlindList, find_blind_lists
from earl_spark.cohorts.lists import Lists
from earl_spark.cohorts.matching import Matches
from earl_spark.cohorts.tables.claims import Slot
from earl_spark.cohorts.tables.dates import day_number
from earl_spark.config.code_lists import plain_domain
from earl_spark.config.cohort import CohortSettings
from earl_spark.core.completeness import ENOUGH_LINES
from earl_spark.errors import InputError

LONGEST_SILENCE = 90
"""A table can go so many days without a line by chance."""
# A feed that has less than this share of a list's lines cannot hide enough of them to cut the study short.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Feed:
    """The lines of one domain, in one table or in `tables` that follow each other, such as one for each year.

    It `is_broad` if it has many lines besides those of the arms and the outcome. Only then does silence prove a gap.
    """

    domain: str
    tables: tuple[str, ...]
    first_day: int
    last_day: int
    is_broad: bool
    hole: tuple[int, int] | None = None

    def goes_on_in(self, later: Feed) -> bool:
        overlap = self.last_day - later.first_day
        shorter = min(feed.last_day - feed.first_day for feed in (self, later))
        return -LONGEST_SILENCE <= overlap <= shorter / 2

    def joined(self, later: Feed) -> Feed:
        tables, last_day = tuple(dict.fromkeys(self.tables + later.tables)), max(self.last_day, later.last_day)
        return Feed(
            self.domain, tables, self.first_day, last_day, self.is_broad and later.is_broad, self.hole or later.hole
        )


@dataclass(frozen=True)
class Span:
    """The first and last days of the study, and all the `feeds`.

    For each arm and the outcome, `for_start` has the feeds that hold its codes. `for_end` has those of follow-up.
    The `blind_lists` lack a revision of ICD that the claims have between those days, or had until they were narrowed.
    """

    first_day: int
    last_day: int
    feeds: list[Feed]
    for_start: list[list[Feed]]
    for_end: list[list[Feed]]
    blind_lists: Sequence[BlindList] = ()

    def is_unseen_by(self, blind: BlindList) -> bool:
        return blind.misses(self.first_day, self.last_day)


def find_span(
    settings: CohortSettings,
    lists: Lists,
    slots: Sequence[Slot],
    entries: Sequence[Entry],
    matches: Matches,
    calendar: Calendar,
    deaths: DeathRecords | None,
) -> Span:
    """The days that the feeds of the arms, the outcome and deaths share, unless the settings state others."""
    by_arm = [[entries[at] for at in matches.by_list[arm.number]] for arm in lists.arms]
    of_outcome = [] if lists.outcome is None else [entries[at] for at in matches.by_list[lists.outcome.number]]
    feeds = _find_feeds(entries, set(of_outcome).union(*by_arm), slots, calendar)
    if lists.outcome is None and settings.total is not None:
        is_summed = [slot.is_first and (slot.has_amounts or settings.total.sum == "count") for slot in slots]
        of_outcome = [entry for entry in entries if is_summed[entry.slot]]
    with_arms = [_feeds_holding(of_arm, feeds, slots) for of_arm in by_arm]
    with_outcome = [_feeds_holding(of_outcome, feeds, slots)]
    for_start = [holding for holding in with_arms + with_outcome if holding]
    # By intention to treat no refill is looked for, so follow-up can outlast the arms' tables.
    for_end = for_start if settings.is_on_treatment else [holding for holding in with_outcome if holding]
    first_day = max((feed.first_day for feed in chain(*for_start)), default=calendar.overall.first_day)
    last_day = min((feed.last_day for feed in chain(*for_end)), default=calendar.overall.last_day)
    if deaths is not None and deaths.stop_before(last_day - LONGEST_SILENCE):
        last_day = deaths.last_day
    span = Span(
        first_day=first_day if settings.data_start is None else day_number(settings.data_start),
        last_day=last_day if settings.data_end is None else day_number(settings.data_end),
        feeds=feeds,
        for_start=for_start,
        for_end=for_end,
    )
    return _where_lists_see(span, find_blind_lists(lists, entries, matches), settings)


def _where_lists_see(span: Span, blind_lists: Iterable[BlindList], settings: CohortSettings) -> Span:
    """Only the side of the change to ICD-10 on which the cohort's lists find lines, unless the settings say more."""
    span = replace(span, blind_lists=[blind for blind in blind_lists if span.is_unseen_by(blind)])
    by_lacking = {blind.lacks: blind for blind in span.blind_lists}
    if "ICD-9" in by_lacking and settings.data_start is None:
        span = replace(span, first_day=ICD10_FIRST_DAY)
    if "ICD-10" in by_lacking and settings.data_end is None:
        span = replace(span, last_day=ICD10_FIRST_DAY - 1)
    if by_lacking and span.first_day > span.last_day:
        causes = ". ".join(blind.cause for blind in by_lacking.values())
        message = f"{causes}. No day of the study is left. Give each list the codes of both."
        raise InputError(message, code="one_icd_revision")
    return span


def _find_feeds(
    entries: Sequence[Entry], studied: Collection[Entry], slots: Sequence[Slot], days: Calendar
) -> list[Feed]:
    """`studied` are the entries of the arms and the outcome.

    A domain with few other lines tells only when those were used, so it is taken to cover what its table does.
    """
    other_lines: Counter[tuple[str, str]] = Counter()
    other_lines_by_table: Counter[str] = Counter()
    for entry in entries:
        if entry not in studied and slots[entry.slot].is_first:
            table = slots[entry.slot].column.table
            other_lines[table, plain_domain(entry.written_domain)] += entry.lines
            other_lines_by_table[table] += entry.lines
    parts = []
    for table, domain in {(slots[entry.slot].column.table, entry.domain) for entry in entries if entry.lines}:
        is_broad = other_lines[table, domain] >= ENOUGH_LINES
        covered = days.by_domain[table, domain] if is_broad else days.by_table[table]
        is_in_broad_table = other_lines_by_table[table] >= ENOUGH_LINES
        parts.append(Feed(domain, (table,), covered.first_day, covered.last_day, is_in_broad_table, covered.hole))
    domains = sorted({part.domain for part in parts})
    return [feed for domain in domains for feed in _chained(part for part in parts if part.domain == domain)]


def _chained(parts: Iterable[Feed]) -> list[Feed]:
    feeds: list[Feed] = []
    for part in sorted(parts, key=lambda part: (part.first_day, part.tables, part.domain)):
        earlier = next((at for at, feed in enumerate(feeds) if feed.goes_on_in(part)), None)
        if earlier is None:
            feeds.append(part)
        else:
            feeds[earlier] = feeds[earlier].joined(part)
    return feeds


def _feeds_holding(entries: Iterable[Entry], feeds: Sequence[Feed], slots: Sequence[Slot]) -> list[Feed]:
    """Those that have a fair share of these entries' lines. One domain may go on in another, as ICD-9 does."""
    feed_of = {(table, feed.domain): feed for feed in feeds for table in feed.tables}
    lines: dict[Feed, int] = defaultdict(int)
    for entry in entries:
        if entry.lines:
            lines[feed_of[slots[entry.slot].column.table, entry.domain]] += entry.lines
    total = sum(lines.values())
    return _chained(feed for feed in lines if lines[feed] >= _LEAST_SHARE * total)
