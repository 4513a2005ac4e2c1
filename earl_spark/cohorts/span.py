"""The span of the data: the days on which both the arms and the outcome could be seen.

Enrollment often reaches beyond the claims that were extracted. Before they start, a long-time user would pass for a
new one. After they end, every patient would seem to be free of events.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from earl_spark.cohorts.calendar import ENOUGH_LINES, Calendar
from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.lists import Lists
from earl_spark.cohorts.matching import Matches
from earl_spark.cohorts.tables.claims import Slot
from earl_spark.cohorts.tables.dates import day_number
from earl_spark.config.code_lists import plain_domain
from earl_spark.config.cohort import CohortSettings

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

    def goes_on_in(self, later: Feed) -> bool:
        overlap = self.last_day - later.first_day
        shorter = min(feed.last_day - feed.first_day for feed in (self, later))
        return self.domain == later.domain and -LONGEST_SILENCE <= overlap <= shorter / 2

    def joined(self, later: Feed) -> Feed:
        tables, last_day = self.tables + later.tables, max(self.last_day, later.last_day)
        return Feed(self.domain, tables, self.first_day, last_day, self.is_broad and later.is_broad)


@dataclass(frozen=True)
class Span:
    """The first and last days of the study, and which of the `feeds` set them, unless the settings do."""

    first_day: int
    last_day: int
    latest_to_start: Feed | None
    first_to_end: Feed | None
    feeds: list[Feed]


def find_span(
    settings: CohortSettings,
    lists: Lists,
    slots: Sequence[Slot],
    entries: Sequence[Entry],
    matches: Matches,
    calendar: Calendar,
) -> Span:
    """The days that the feeds of the arms and the outcome have in common, unless the settings state others."""
    by_arm = [[entries[at] for at in matches.by_list[arm.number]] for arm in lists.arms]
    of_outcome = [] if lists.outcome is None else [entries[at] for at in matches.by_list[lists.outcome.number]]
    feeds = _find_feeds(entries, set(of_outcome).union(*by_arm), slots, calendar)
    if lists.outcome is None and settings.total is not None:
        is_summed = [slot.is_first and (slot.has_amounts or settings.total.sum == "count") for slot in slots]
        of_outcome = [entry for entry in entries if is_summed[entry.slot]]
    with_arms = [feed for of_arm in by_arm for feed in _feeds_holding(of_arm, feeds, slots)]
    with_outcome = _feeds_holding(of_outcome, feeds, slots)
    # By intention to treat no refill is looked for, so follow-up can outlast the arms' tables.
    for_end = with_outcome + with_arms if settings.is_on_treatment else with_outcome
    latest_to_start = max(with_arms + with_outcome, key=lambda feed: feed.first_day, default=None)
    first_to_end = min(for_end, key=lambda feed: feed.last_day, default=None)
    first_day, last_day = (latest_to_start or calendar.overall).first_day, (first_to_end or calendar.overall).last_day
    return Span(
        first_day=first_day if settings.data_start is None else day_number(settings.data_start),
        last_day=last_day if settings.data_end is None else day_number(settings.data_end),
        latest_to_start=latest_to_start,
        first_to_end=first_to_end,
        feeds=feeds,
    )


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
        parts.append(Feed(domain, (table,), covered.first_day, covered.last_day, is_in_broad_table))
    return _chained(parts)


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
    """Those that have a fair share of these entries' lines."""
    feed_of = {(table, feed.domain): feed for feed in feeds for table in feed.tables}
    lines: dict[Feed, int] = defaultdict(int)
    for entry in entries:
        if entry.lines:
            lines[feed_of[slots[entry.slot].column.table, entry.domain]] += entry.lines
    total = sum(lines.values())
    return [feed for feed in feeds if feed in lines and lines[feed] >= _LEAST_SHARE * total]
