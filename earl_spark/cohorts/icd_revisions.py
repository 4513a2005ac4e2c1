"""Finds the code lists that have only ICD-9 or only ICD-10, in claims that changed from one to the other.

Such a list is blind on one side of the change, where every patient would seem to be free of what it stands for.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from earl_spark.cohorts.census import ICD10_FIRST_DAY, Entry
from earl_spark.cohorts.lists import Listed, Lists
from earl_spark.cohorts.matching import Matches
from earl_spark.cohorts.tables.dates import date_of
from earl_spark.config.code_lists import CodeList

_ICD9_CODE = re.compile(r"\d{2,5}|V\d{2,4}|E\d{3,4}")
# A rarer code can fall on one side of the change by chance.
_ENOUGH_LINES_OF_CODE = 20
# Other systems, such as CPT, may share the domain, so not all of its codes need have changed.
_LEAST_SHARE_CHANGED = 0.2
# Some claims are sent in the wrong revision, so a side with under this share of the lines counts as having none.
_STRAY_SHARE = 0.05
# Where so many lines are to be expected, the chance of none is under 1%.
_LEAST_EXPECTED = 5
# A definition has many flags, and a rare one's lines may all be those of a few patients, who cannot steer a rule.
_LEAST_EXPECTED_OF_FLAG = 100


@dataclass(frozen=True)
class BlindList:
    """An arm, a criterion, a flag or the outcome, whose list `lacks` one revision's codes."""

    listed: Listed[CodeList]
    lacks: Literal["ICD-9", "ICD-10"]

    def misses(self, first_day: int, last_day: int) -> bool:
        """Whether some of those days' claims are in the revision that it lacks."""
        return first_day < ICD10_FIRST_DAY if self.lacks == "ICD-9" else last_day >= ICD10_FIRST_DAY

    @property
    def cause(self) -> str:
        side = "before" if self.lacks == "ICD-9" else "from"
        return (
            f"The code list {self.listed.setting} finds nothing {side} {date_of(ICD10_FIRST_DAY)}, when the claims "
            "change from ICD-9 to ICD-10"
        )


def find_blind_lists(lists: Lists, entries: Sequence[Entry], matches: Matches) -> list[BlindList]:
    by_domain = defaultdict(list)
    for entry in entries:
        if entry.code:
            by_domain[entry.domain].append(entry)
    sides = {domain: _sides(of_domain) for domain, of_domain in by_domain.items() if _changes_revision(of_domain)}
    early_shares = {domain: early / (early + late) for domain, (early, late) in sides.items()}
    blind = []
    for listed in filter(None, [*lists.arms, *lists.require, *lists.exclude, *lists.flags, lists.outcome]):
        matched = [entries[at] for at in matches.by_list[listed.number]]
        in_icd = [entry for entry in matched if entry.domain in early_shares]
        early, late = _sides(in_icd)
        if early + late < _STRAY_SHARE * sum(_sides(matched)):
            continue
        expected_early = sum(entry.lines * early_shares[entry.domain] for entry in in_icd)
        least_expected = _LEAST_EXPECTED_OF_FLAG if listed in lists.flags else _LEAST_EXPECTED
        if _is_missing(early, expected_early, least_expected):
            blind.append(BlindList(listed, "ICD-9"))
        elif _is_missing(late, early + late - expected_early, least_expected):
            blind.append(BlindList(listed, "ICD-10"))
    return blind


def _sides(entries: Sequence[Entry]) -> tuple[int, int]:
    """Their lines before the change, and from it on."""
    early = sum(entry.before_icd10 for entry in entries)
    return early, sum(entry.lines for entry in entries) - early


def _is_missing(lines: int, expected: float, least_expected: int) -> bool:
    return expected >= least_expected and lines < _STRAY_SHARE * expected


def _changes_revision(of_domain: Sequence[Entry]) -> bool:
    """Whether many of a domain's lines have ICD-9 codes that end with the change, and many have codes that begin."""
    by_code = defaultdict(list)
    for entry in of_domain:
        by_code[entry.code].append(entry)
    ending = beginning = 0
    for code, of_code in by_code.items():
        early, late = _sides(of_code)
        if early + late >= _ENOUGH_LINES_OF_CODE:
            ending += early if late < _STRAY_SHARE * early and _ICD9_CODE.fullmatch(code) else 0
            beginning += late if early < _STRAY_SHARE * late else 0
    early, late = _sides(of_domain)
    return ending > _LEAST_SHARE_CHANGED * early and beginning > _LEAST_SHARE_CHANGED * late
