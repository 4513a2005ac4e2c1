"""Finds the codes of the tables that each list means. It is done here, so no code is ever written into a query."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.lists import Listed, Lists
from earl_spark.cohorts.tables.claims import Claims
from earl_spark.config.code_lists import CodeList, plain_code, plain_domain
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.errors import InputError, Problem, listing, refuse, suggest

Descendants = Mapping[str, Sequence[str]]
_MOST_DOMAINS = 50
_AFTER_ANY_CODE = chr(0x10FFFF)
_ERAS_HOLD_INGREDIENTS = " drug_era holds ingredients: for a product, set tables.drugs: drug_exposure."


@dataclass(frozen=True)
class Matches:
    """By a list's number, the positions in the census of its entries."""

    by_list: dict[int, set[int]]
    warnings: list[Problem]


@dataclass
class CodeIndex:
    """The codes that have usable lines. `domains` are those that a message may name."""

    positions: dict[tuple[str, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    ordered: list[tuple[str, str]] = field(default_factory=list)
    lines: Counter[str] = field(default_factory=Counter)
    domains: list[str] = field(default_factory=list)

    @staticmethod
    def of(entries: Sequence[Entry], claims: Claims) -> CodeIndex:
        index = CodeIndex()
        for position, entry in enumerate(entries):
            if entry.code and entry.lines:
                index.positions[entry.domain, entry.code].append(position)
                index.lines[entry.domain] += entry.lines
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

    def about(self, domain: str, settings: Sequence[str] = ()) -> str:
        """A sentence to append, if no line has this domain. It may be a misspelling of one of the `settings`."""
        if domain in self.lines:
            return ""
        hint = suggest(domain, [name for name in (*self.domains, *settings) if name != domain])
        known = f" The domains are {listing(self.domains, _MOST_DOMAINS)}." if self.domains else ""
        return f" No line has the domain {domain!r}.{hint or known}"


def match_lists(lists: Lists, index: CodeIndex, descendants: Descendants, as_of: bool, has_eras: bool) -> Matches:
    """Members `as_of` a date have not started, so their tables need hold no exposure."""
    by_list = {}
    problems = []
    warnings = []
    for listed in [*lists.marked, *filter(None, [lists.no_features])]:
        by_list[listed.number], unmatched = _match(listed.codes, index, descendants)
        domains = [plain_domain(domain) for domain in listed.codes.by_domain]
        hint = "".join(index.about(domain, list(type(listed.codes).model_fields)) for domain in domains)
        if has_eras and "drug" in domains:
            hint += _ERAS_HOLD_INGREDIENTS
        is_unknown = any(domain not in index.lines and domain not in index.domains for domain in domains)
        may_be_empty = as_of and listed in lists.arms
        if not by_list[listed.number] and not may_be_empty:
            message = f"The code list {listed.setting} matches no line. Check its codes, and their domain.{hint}"
            problems.append(Problem("empty_code_list", None, message))
        elif is_unknown and not may_be_empty:
            message = f"The code list {listed.setting} has a key that is neither a domain nor a setting.{hint}"
            problems.append(Problem("unknown_domain", None, message))
        elif unmatched:
            message = f"In the code list {listed.setting}, no line has {listing(unmatched)}. Check the spelling."
            warnings.append(Problem("unmatched_codes", None, message))
    refuse([*_shared_by_arms(lists.arms), *problems])
    return Matches(by_list, warnings)


def _match(codes: CodeList, index: CodeIndex, descendants: Descendants) -> tuple[set[int], list[str]]:
    """The entries, and the codes that match none."""
    positions: set[int] = set()
    unmatched = []
    for domain, written_codes in codes.by_domain.items():
        for written in written_codes:
            code = plain_code(written)
            meant = [code, *descendants.get(code, ())]
            matches = [position for each in meant for position in index.matching(plain_domain(domain), each)]
            positions.update(matches)
            if not matches:
                unmatched.append(written)
    return positions, unmatched


def _shared_by_arms(arms: Sequence[Listed[CodeList]]) -> list[Problem]:
    first, second = (
        {(plain_domain(domain), plain_code(code)) for domain, codes in arm.codes.by_domain.items() for code in codes}
        for arm in arms
    )
    if shared := sorted(code for _, code in first & second):
        return [Problem("shared_codes", None, f"Both arms list {listing(shared)}. Keep each code in one arm.")]
    return []
