"""The codes that the tables have, arranged for looking up."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.config.code_lists import CodeList, plain_code, plain_domain
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.errors import InputError, listing, suggest

_MOST_DOMAINS = 50
_AFTER_ANY_CODE = chr(0x10FFFF)


@dataclass
class CodeIndex:
    """The codes that have usable lines. `domains` are those that a message may name.

    A position is an entry's in the census. `spellings` has those that share each of the `loose_keys`.
    """

    positions: dict[tuple[str, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    ordered: list[tuple[str, str]] = field(default_factory=list)
    lines: Counter[str] = field(default_factory=Counter)
    domains: list[str] = field(default_factory=list)
    loose_keys: dict[int, tuple[str, str]] = field(default_factory=dict)
    spellings: dict[tuple[str, str], set[int]] = field(default_factory=lambda: defaultdict(set))

    @staticmethod
    def of(entries: Sequence[Entry], claims: Claims) -> CodeIndex:
        index = CodeIndex()
        for position, entry in enumerate(entries):
            if entry.code and entry.lines:
                index.positions[entry.domain, entry.code].append(position)
                index.lines[entry.domain] += entry.lines
                index.loose_keys[position] = _loose((entry.domain, entry.code))
                index.spellings[index.loose_keys[position]].add(position)
        if len(index.lines) > _MOST_DOMAINS:
            raise InputError(
                f"The events have more than {_MOST_DOMAINS} domains. Map domain to a column that says what kind of "
                "code a line has, such as drug or condition.",
                code="too_many_domains",
            )
        index.ordered = sorted(index.positions)
        common = {domain for domain, lines in index.lines.items() if lines >= MIN_REPORTABLE_COUNT}
        index.domains = sorted(common | {slot.domain for slot in claims.slots if slot.domain})
        return index

    def matching(self, domain: str, pattern: str) -> list[int]:
        if not pattern.endswith("*"):
            return self.positions.get((domain, pattern), [])
        prefix = pattern.removesuffix("*")
        start = bisect_left(self.ordered, (domain, prefix))
        stop = bisect_left(self.ordered, (domain, prefix + _AFTER_ANY_CODE))
        return [position for key in self.ordered[start:stop] for position in self.positions[key]]

    def look_alikes(self, codes: CodeList, matched: set[int]) -> int:
        """How many entries are not `matched`, but differ only by dashes or leading zeros from a code that is meant."""
        listed = {(plain_domain(domain), plain_code(code)) for domain, each in codes.by_domain.items() for code in each}
        meant = {_loose(key) for key in listed} | {self.loose_keys[position] for position in matched}
        return sum(len(self.spellings.get(key, set()) - matched) for key in meant)

    def about(self, domain: str, settings: Sequence[str] = ()) -> str:
        """A sentence to append, if no line has this domain. It may be a misspelling of one of the `settings`."""
        if domain in self.lines:
            return ""
        hint = suggest(domain, [name for name in (*self.domains, *settings) if name != domain])
        known = f" The domains are {listing(self.domains, _MOST_DOMAINS)}." if self.domains else ""
        return f" No line has the domain {domain!r}.{hint or known}"


def _loose(key: tuple[str, str]) -> tuple[str, str]:
    """The same for a drug's code with and without its dashes and leading zeros."""
    domain, code = key
    return domain, code.replace("-", "").lstrip("0")
