"""The code lists of a definition, each with the number by which the queries know it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeVar

from earl_spark.config.code_lists import CodeList, CohortOutcome, Control, Criterion, Recent, plain_domain
from earl_spark.config.cohort import CohortSettings

ListT = TypeVar("ListT", bound=CodeList)
ListT_co = TypeVar("ListT_co", bound=CodeList, covariant=True)
_CODES_IN_A_NAME = 3


@dataclass(frozen=True)
class Listed(Generic[ListT_co]):
    """`name` is what the user calls it, and `setting` where a message finds it."""

    number: int
    name: str
    setting: str
    codes: ListT_co


@dataclass(frozen=True)
class Lists:
    """The arms have the first numbers, from 0. `outcome` is None unless it has codes."""

    arms: list[Listed[CodeList]]
    require: list[Listed[Criterion]]
    exclude: list[Listed[Criterion]]
    flags: list[Listed[Recent]]
    values: list[Listed[Recent]]
    controls: list[Listed[Control]]
    outcome: Listed[CohortOutcome] | None
    no_features: Listed[CodeList] | None

    @property
    def is_exposure(self) -> str:
        """A test of a marked line."""
        return f"list_number < {len(self.arms)}"

    @property
    def marked(self) -> list[Listed[CodeList]]:
        """Those whose lines are looked for."""
        outcome = [] if self.outcome is None else [self.outcome]
        return [*self.arms, *self.require, *self.exclude, *self.flags, *self.values, *self.controls, *outcome]

    @property
    def domains(self) -> list[str]:
        named = [domain for listed in self.marked for domain in listed.codes.by_domain]
        return list(dict.fromkeys(map(plain_domain, named)))


def lists_of(settings: CohortSettings, looks_ahead: bool) -> Lists:
    """Unless it `looks_ahead`, nothing after the index date is wanted."""
    numbers = count()

    def named(setting: str, lists: Mapping[str, ListT]) -> list[Listed[ListT]]:
        return [Listed(next(numbers), name, f"{setting}.{name}", codes) for name, codes in lists.items()]

    def criteria(setting: str, lists: tuple[Criterion, ...]) -> list[Listed[Criterion]]:
        return [
            Listed(next(numbers), codes.name or _in_words(codes), f"{setting} ({_in_words(codes)})", codes)
            for codes in lists
        ]

    def sole(setting: str, codes: ListT | None) -> Listed[ListT] | None:
        return None if codes is None or not codes.by_domain else Listed(next(numbers), setting, setting, codes)

    return Lists(
        arms=named("arms", settings.arms),
        require=criteria("require", settings.require),
        exclude=criteria("exclude", settings.exclude),
        flags=named("features.flags", settings.features.flags),
        values=named("features.values", settings.features.values),
        controls=named("negative_controls", settings.negative_controls if looks_ahead else {}),
        outcome=sole("outcome", settings.outcome if looks_ahead else None),
        no_features=sole("features.exclude", settings.features.exclude),
    )


def _in_words(codes: CodeList) -> str:
    parts = []
    for domain, entries in codes.by_domain.items():
        more = len(entries) - _CODES_IN_A_NAME
        parts.append(f"{domain} {', '.join(entries[:_CODES_IN_A_NAME])}" + (f" and {more:,} more" if more > 0 else ""))
    return " or ".join(parts)
