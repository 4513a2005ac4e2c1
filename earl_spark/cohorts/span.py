"""The span of the data: the days on which both the arms and the outcome could be seen.

Enrollment often reaches beyond the claims that were extracted. Before they start, a long-time user would pass for a
new one. After they end, every patient would seem to be free of events.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from earl_spark.cohorts.calendar import ENOUGH_LINES, Calendar, Covered
from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.tables.claims import Slot
from earl_spark.config.code_lists import plain_domain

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
    """The first and last days of the study, and the feeds that would set them if the settings did not."""

    first_day: int
    last_day: int
    latest_to_start: Feed | None
    first_to_end: Feed | None


def find_feeds(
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


def feeds_holding(entries: Iterable[Entry], feeds: Sequence[Feed], slots: Sequence[Slot]) -> list[Feed]:
    """Those that have a fair share of these entries' lines."""
    feed_of = {(table, feed.domain): feed for feed in feeds for table in feed.tables}
    lines: dict[Feed, int] = defaultdict(int)
    for entry in entries:
        if entry.lines:
            lines[feed_of[slots[entry.slot].column.table, entry.domain]] += entry.lines
    total = sum(lines.values())
    return [feed for feed in feeds if feed in lines and lines[feed] >= _LEAST_SHARE * total]


def find_span(
    for_start: Sequence[Feed], for_end: Sequence[Feed], overall: Covered, stated: tuple[int | None, int | None]
) -> Span:
    """The days that the feeds have in common, where the settings have not `stated` the first or the last."""
    latest_to_start = max(for_start, key=lambda feed: feed.first_day, default=None)
    first_to_end = min(for_end, key=lambda feed: feed.last_day, default=None)
    first_day, last_day = stated
    return Span(
        first_day=(latest_to_start or overall).first_day if first_day is None else first_day,
        last_day=(first_to_end or overall).last_day if last_day is None else last_day,
        latest_to_start=latest_to_start,
        first_to_end=first_to_end,
    )
