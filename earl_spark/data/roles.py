"""Which column plays which part, checked against the table's schema before any row is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from earl_spark.data.columns import NUMERIC, Kind
from earl_spark.data.conditions import Condition, parse_condition
from earl_spark.data.eligibility import flag_name
from earl_spark.engines.base import Request
from earl_spark.errors import refuse, suggest

if TYPE_CHECKING:
    from earl_spark.config.settings import Settings

_OWN_ROLES = ("treatment", "outcome", "event", "id")


@dataclass(frozen=True)
class FollowUp:
    """The outcome is a time, which ends in the `event` or in censoring."""

    event: str
    horizon: float
    event_free: bool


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
    conditions: tuple[Condition, ...]
    follow_up: FollowUp | None

    @property
    def flags(self) -> list[str]:
        return [flag_name(own.setting) for own in self.conditions]


def _conditions(settings: Settings) -> tuple[Condition, ...]:
    given = {"must_treat": settings.must_treat, "never_treat": settings.never_treat}
    return tuple(parse_condition(text, setting) for setting, text in given.items() if text is not None)


def _amounts(settings: Settings) -> dict[str, str]:
    """The columns besides the outcome that must hold numbers, by setting."""
    named = {
        "sample_weight": settings.sample_weight,
        "propensity.column": settings.propensity.column,
        "event": settings.event,
        "treatment_cost": settings.treatment_cost,
    }
    return {setting: name for setting, name in named.items() if isinstance(name, str)}


def request_for(settings: Settings) -> Request:
    single = {"id": settings.id, "treatment": settings.treatment, "outcome": settings.outcome} | _amounts(settings)
    columns = {setting: (name,) for setting, name in single.items() if name is not None}
    lists = {"covariates": settings.covariates, "rule_covariates": settings.rule_covariates or (), "by": settings.by}
    conditions = _conditions(settings)
    as_text = [settings.id, *settings.categorical, *settings.by, *(name for own in conditions for name in own.labels)]
    as_numbers = [*_amounts(settings).values(), *(name for own in conditions for name in own.numbers)]
    return Request(
        {**columns, **lists, **{own.setting: own.columns for own in conditions}},
        as_text=frozenset(filter(None, as_text)) - set(as_numbers),
        as_numbers=frozenset(as_numbers + [settings.outcome] * (settings.outcome_label is None)),
        filter=settings.filter,
    )


def assign_roles(settings: Settings, kinds: dict[str, Kind]) -> Roles:
    covariates = tuple(dict.fromkeys([*settings.covariates, *settings.rule_columns]))
    categories = [name for name in covariates if name in settings.categorical or kinds[name] not in NUMERIC]
    categories += [name for name in settings.by if name not in covariates]
    amounts, conditions = list(_amounts(settings).values()), _conditions(settings)
    misfits = [problem for own in conditions for problem in own.misfits(kinds)]
    refuse(_clashes(settings, covariates) + _unreadable(settings, kinds, covariates, amounts) + misfits)
    labelled = [settings.outcome] if settings.outcome_label is not None or kinds[settings.outcome] == "text" else []
    flags = [flag_name(own.setting) for own in conditions]
    numbers = [name for name in (*covariates, settings.outcome) if name not in categories + labelled]
    follow_up = None
    if settings.event is not None and settings.horizon is not None:
        follow_up = FollowUp(settings.event, settings.horizon, settings.measure == "event_free")
    return Roles(
        kinds=kinds | dict.fromkeys(flags, "boolean"),
        id=settings.id,
        covariates=(*covariates, *flags),
        categories=tuple(dict.fromkeys(categories)),
        by=tuple(dict.fromkeys(settings.by)),
        treatment=settings.treatment,
        outcome=settings.outcome,
        numbers=tuple(dict.fromkeys([*numbers, *amounts, *flags])),
        labels=tuple(dict.fromkeys([*categories, *settings.by, settings.treatment, *labelled])),
        drop_incomplete=settings.missing == "drop",
        conditions=conditions,
        follow_up=follow_up,
    )


def _clashes(settings: Settings, covariates: Sequence[str]) -> list[str]:
    named = request_for(settings).columns
    problems = [
        f"Column {name!r} is the {role}, so it cannot be in {setting} too. Remove it from {setting}."
        for place, role in enumerate(_OWN_ROLES)
        for name in named.get(role, ())
        for setting in named
        if name in named[setting] and setting not in _OWN_ROLES[: place + 1]
    ]
    used = {*covariates, *settings.by, settings.treatment, settings.id}
    return problems + [
        f"Column {name!r} is in {setting} but not in covariates.{suggest(name, covariates) or ' Add it there.'}"
        for setting, names in {"categorical": settings.categorical, "trusted": settings.trusted}.items()
        for name in names
        if name not in used
    ]


def _unreadable(settings: Settings, kinds: dict[str, Kind], covariates: Sequence[str], amounts: list[str]) -> list[str]:
    problems = []
    for name, kind in kinds.items():
        if kind == "other":
            problems.append(f"Column {name!r} holds neither numbers, text nor booleans. Convert it, or leave it out.")
        elif kind == "date" and name in (*covariates, settings.outcome) and name not in settings.categorical:
            problems.append(f"Column {name!r} holds dates. Turn it into a number, such as an age or a year.")
        elif name in (*amounts, settings.time) and kind not in NUMERIC:
            problems.append(f"Column {name!r} must hold numbers, but holds {kind}. Convert it.")
    return problems
