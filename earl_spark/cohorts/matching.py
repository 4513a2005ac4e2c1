"""Finds the codes of the tables that each list means. It is done here, so no code is ever written into a query."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from earl_spark.cohorts.code_index import CodeIndex
from earl_spark.cohorts.lists import Listed, Lists
from earl_spark.cohorts.tables.layout import Layout
from earl_spark.config.code_lists import CodeList, plain_code, plain_domain
from earl_spark.errors import InputError, Problem, listing, refuse

Descendants = Mapping[str, Sequence[str]]
_LOOK_ALIKES = " Some have codes that differ from its own only by dashes or leading zeros. Write them all in one way."
_ERAS_HOLD_INGREDIENTS = " drug_era holds ingredients: for a product, set tables.drugs: drug_exposure."


@dataclass(frozen=True)
class Matches:
    """By a list's number, the positions in the census of its entries."""

    by_list: dict[int, set[int]]
    warnings: list[Problem]


def match_lists(lists: Lists, index: CodeIndex, descendants: Descendants, layout: Layout, as_of: bool) -> Matches:
    """Members `as_of` a date have not started, so their tables need hold no exposure."""
    has_eras = layout.is_omop and any(events.table.title == "drug_era" for events in layout.events)
    by_list = {}
    problems = []
    warnings = []
    for listed in [*lists.marked, *filter(None, [lists.no_features])]:
        by_list[listed.number], unmatched = _match(listed.codes, index, descendants)
        domains = [plain_domain(domain) for domain in listed.codes.by_domain]
        hint = "".join(index.about(domain, list(type(listed.codes).model_fields)) for domain in domains)
        if has_eras and "drug" in domains:
            hint += _ERAS_HOLD_INGREDIENTS
        if index.look_alikes(listed.codes, by_list[listed.number]):
            hint += _LOOK_ALIKES
            warnings.append(
                Problem("look_alike_codes", None, f"The code list {listed.setting} may miss lines.{_LOOK_ALIKES}")
            )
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
    return Matches(by_list, warnings + _overlap_warnings(lists, by_list, layout.is_omop))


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
    by_arm = [
        {(plain_domain(domain), plain_code(code)) for domain, codes in arm.codes.by_domain.items() for code in codes}
        for arm in arms
    ]
    if shared := sorted({code for first, second in combinations(by_arm, 2) for _, code in first & second}):
        return [Problem("shared_codes", None, f"Two arms list {listing(shared)}. Keep each code in one arm.")]
    return []


def _overlap_warnings(lists: Lists, by_list: Mapping[int, set[int]], is_omop: bool) -> list[Problem]:
    """In OMOP a product with both ingredients descends from both arms, and nothing is wrong. Elsewhere it is a slip."""
    if not any(by_list[first.number] & by_list[second.number] for first, second in combinations(lists.arms, 2)):
        return []
    cause = "Some codes belong to two arms, so whoever starts with one starts both on one day, and leaves."
    if not is_omop:
        raise InputError(f"{cause} Narrow the prefix that takes in the other arm's codes.", code="shared_codes")
    return [Problem("shared_codes", None, cause)]
