"""Which column plays which part, checked against the table's schema before any row is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from earl_spark.data.columns import NUMERIC, Kind
from earl_spark.errors import listing, refuse, suggest

if TYPE_CHECKING:
    from earl_spark.settings import Settings


@dataclass(frozen=True)
class Roles:
    """`numbers` and `labels` say how columns are read. One column can be in both."""

    kinds: dict[str, Kind]
    id: str | None
    covariates: tuple[str, ...]
    categories: tuple[str, ...]
    by: tuple[str, ...]
    treatment: str
    outcome: str
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    drop_incomplete: bool


def named_columns(settings: Settings) -> dict[str, tuple[str, ...]]:
    """The columns that each setting names."""
    single = {
        "id": settings.id,
        "treatment": settings.treatment,
        "outcome": settings.outcome,
        "sample_weight": settings.sample_weight,
        "propensity.column": settings.propensity.column,
    }
    lists = {
        "covariates": settings.covariates,
        "rule_covariates": settings.rule_covariates or (),
        "by": settings.by,
    }
    return {setting: (name,) for setting, name in single.items() if name is not None} | lists


def find_columns(wanted: Mapping[str, Sequence[str]], present: Sequence[str]) -> list[str]:
    """The wanted columns, each once. `wanted` is keyed by what asks for them."""
    problems, counts = [], dict.fromkeys(present, 0)
    for name in present:
        counts[name] += 1
    for asker, names in wanted.items():
        for name in names:
            if name not in counts:
                hint = suggest(name, present) or f" It has {listing(present, 20)}."
                problems.append(f"The table has no column {name!r}, which {asker} needs.{hint}")
            elif counts[name] > 1:
                problems.append(f"The table has {counts[name]} columns named {name!r}. Rename all but one.")
    refuse(problems)
    return list(dict.fromkeys(name for names in wanted.values() for name in names))


def assign_roles(settings: Settings, kinds: dict[str, Kind]) -> Roles:
    covariates = tuple(dict.fromkeys([*settings.covariates, *settings.rule_columns]))
    categories = [name for name in covariates if name in settings.categorical or kinds[name] not in NUMERIC]
    categories += [name for name in settings.by if name not in covariates]
    amounts = [name for name in (settings.sample_weight, settings.propensity.column) if name is not None]
    refuse(_clashes(settings, covariates) + _unreadable(settings, kinds, covariates, amounts))
    labelled = [settings.outcome] if settings.outcome_label is not None or kinds[settings.outcome] == "text" else []
    numbers = [name for name in (*covariates, settings.outcome, *amounts) if name not in categories + labelled]
    return Roles(
        kinds=kinds,
        id=settings.id,
        covariates=covariates,
        categories=tuple(dict.fromkeys(categories)),
        by=tuple(dict.fromkeys(settings.by)),
        treatment=settings.treatment,
        outcome=settings.outcome,
        numbers=tuple(dict.fromkeys(numbers)),
        labels=tuple(dict.fromkeys([*categories, *settings.by, settings.treatment, *labelled])),
        drop_incomplete=settings.missing == "drop",
    )


def _clashes(settings: Settings, covariates: Sequence[str]) -> list[str]:
    named = named_columns(settings)
    problems = [
        f"Column {name!r} is the {role}, so it cannot be in {setting} too. Remove it from {setting}."
        for role in ("treatment", "outcome", "id")
        for name in named.get(role, ())
        for setting in named
        if name in named[setting] and setting not in (role, "treatment") and (role, setting) != ("id", "outcome")
    ]
    used = {*covariates, *settings.by, settings.treatment, settings.id}
    return problems + [
        f"Column {name!r} is in categorical but not in covariates.{suggest(name, covariates) or ' Add it there.'}"
        for name in settings.categorical
        if name not in used
    ]


def _unreadable(settings: Settings, kinds: dict[str, Kind], covariates: Sequence[str], amounts: list[str]) -> list[str]:
    problems = []
    for name, kind in kinds.items():
        if kind == "other":
            problems.append(f"Column {name!r} holds neither numbers, text nor booleans. Convert it, or leave it out.")
        elif kind == "date" and name in (*covariates, settings.outcome) and name not in settings.categorical:
            problems.append(f"Column {name!r} holds dates. Turn it into a number, such as an age or a year.")
        elif name in amounts and kind not in NUMERIC:
            problems.append(f"Column {name!r} must hold numbers, but holds {kind}. Convert it.")
    return problems
