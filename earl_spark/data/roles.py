"""Which column plays which part, checked against the table's schema before any row is read."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from earl_spark.config.arms import arm_key, by_number, in_number_order
from earl_spark.config.periods import Period
from earl_spark.config.settings import Settings
from earl_spark.data.columns import NUMERIC, Kind
from earl_spark.data.conditions import Condition, parse_condition
from earl_spark.data.eligibility import flag_name, ruling_out
from earl_spark.data.events import EventColumn
from earl_spark.data.labels import LabelValue
from earl_spark.data.missing import Markers, MissingValues
from earl_spark.data.request import Request
from earl_spark.errors import Problem, refuse, suggest

# A column with one of these roles can have no other.
_EXCLUSIVE_ROLES = (
    "treatment",
    "outcome",
    "time.end",
    "event",
    "followed",
    "death",
    "death_time",
    "negative_controls",
    "id",
)
_TAKE_LISTS = ("covariates", "rule_covariates")


@dataclass(frozen=True)
class FollowUp:
    """The outcome is a time, which ends in the `event` or in censoring. With a `period`, no column holds it."""

    event: EventColumn
    period: Period | None
    horizon: float
    event_free: bool


@dataclass(frozen=True)
class Roles:
    """The names of the columns in each role.

    `covariates` are those of the nuisances and the rule together, and then the `flags`. The `categories` among them
    and in `by` become indicators. Those that the user or the source declared so are labels, whatever they look like.
    `numbers`, `labels` and `code_lists` say how columns are read, and one column can be in both of the first two.
    Some of `report_by` are `only_reported`: nothing else reads them in either way.
    """

    kinds: dict[str, Kind]
    id: str | None
    cluster: str | None
    negative_controls: tuple[str, ...]
    covariates: tuple[str, ...]
    categories: tuple[str, ...]
    declared_categories: frozenset[str]
    by: tuple[str, ...]
    treatment: str
    outcome: str
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    code_lists: tuple[str, ...]
    drop_incomplete: bool
    conditions: tuple[Condition, ...]
    follow_up: FollowUp | None
    arm_count: int
    report_by: tuple[str, ...] = ()
    only_reported: frozenset[str] = frozenset()
    is_later_stage: bool = False
    death: str | None = None
    death_time: str | None = None
    calendar_time: str | None = None

    @property
    def flags(self) -> list[str]:
        """The covariates that the conditions add. No table has them."""
        return [flag_name(condition.setting) for condition in self.conditions]


def distinct(*names: str) -> tuple[str, ...]:
    """Each name once, in order."""
    return tuple(dict.fromkeys(names))


def request_for(settings: Settings) -> Request:
    """The columns that the settings name, keyed by setting."""
    amounts = _amounts(settings)
    outcome = settings.outcome if settings.period is None else None
    single = {
        "id": settings.id,
        "treatment": settings.treatment,
        "outcome": outcome,
        "event": settings.event,
        **amounts,
    }
    columns: dict[str, tuple[str, ...]] = {setting: (name,) for setting, name in single.items() if name is not None}
    columns["covariates"] = settings.covariates
    columns["rule_covariates"] = settings.rule_covariates or ()
    columns["by"] = settings.by
    columns["report_by"] = settings.report_by
    columns["negative_controls"] = settings.negative_controls

    as_text = {*columns.get("id", ()), *settings.categorical, *settings.by}
    if settings.cluster is not None and settings.cluster != settings.id:
        columns["cluster"] = (settings.cluster,)
        as_text |= {settings.cluster} - set(_covariates(settings))
    if settings.period is not None:
        columns |= {"time.start": (settings.period.start,), "time.end": (settings.period.end,)}
        as_text |= set(settings.outcome_columns) - set(_covariates(settings))
    as_numbers = {*amounts.values(), *settings.negative_controls}
    sought: dict[str, Sequence[LabelValue]] = {}
    for condition in conditions_of(settings):
        sought |= condition.texts
        columns[condition.setting] = condition.columns
        as_text.update(condition.labels)
        as_numbers.update(condition.numbers)
    as_text -= as_numbers
    if outcome is not None and settings.outcome_label is None:
        as_numbers.add(outcome)
    labels = {
        settings.treatment: settings.treated,
        settings.outcome: settings.outcome_label,
        settings.event: settings.event_label,
    }
    named = {name: [label] for name, label in labels.items() if name is not None and label is not None}
    if settings.arms:
        named[settings.treatment] = list(settings.arms)
    if settings.event is not None and settings.competing_labels:
        named[settings.event] = [*named.get(settings.event, ()), *settings.competing_labels]
    return Request(
        columns,
        as_text=frozenset(as_text),
        as_numbers=frozenset(as_numbers),
        filter=settings.filter,
        missing=missing_values_of(settings),
        sought=sought | named,
        one_by_default=frozenset(name for name, label in labels.items() if name is not None and name not in named),
        event=_event_column(settings),
    )


def _event_column(settings: Settings) -> EventColumn | None:
    if settings.event is None:
        return None
    return EventColumn(settings.event, settings.event_label, settings.competing_labels)


def missing_values_of(settings: Settings) -> MissingValues:
    """A list's numbers do not apply to ids: there is a patient 999."""
    if isinstance(settings.missing_values, dict):
        return MissingValues({name: Markers(values) for name, values in settings.missing_values.items()})
    markers = Markers(settings.missing_values)
    ids = [name for name in (settings.id, settings.cluster) if name is not None]
    return MissingValues(dict.fromkeys(ids, markers.only_words), elsewhere=markers)


def assign_roles(settings: Settings, kinds: dict[str, Kind], declared: Collection[str] = ()) -> Roles:
    """Refuses a column whose type or other roles do not go with a role. The source `declared` some to be labels."""
    may_be_labels = frozenset([*_covariates(settings), *settings.report_by])
    categorical = frozenset(settings.categorical) | (frozenset(declared) & may_be_labels)
    conditions = conditions_of(settings)
    if settings.period is not None:
        kinds = kinds | {settings.outcome: "real"}
    problems = [*_double_roles(settings), *_unused_names(settings), *_unreadable(settings, kinds, categorical)]
    for condition in conditions:
        problems += condition.misfits(kinds)
    refuse(problems)

    covariates = _covariates(settings)
    flags = [flag_name(condition.setting) for condition in conditions]
    code_lists = [name for name in covariates if kinds[name] == "codes"]
    plain = [name for name in covariates if kinds[name] != "codes"]
    categories = [name for name in plain if name in categorical or kinds[name] not in NUMERIC]
    categories += [name for name in settings.by if name not in covariates]
    numbers = [name for name in plain if name not in categories]
    labels = [*categories, *settings.by, settings.treatment]
    if settings.outcome_label is not None or kinds[settings.outcome] == "text":
        labels.append(settings.outcome)
    else:
        numbers.append(settings.outcome)
    follow_up = None
    if (event := _event_column(settings)) is not None and settings.horizon is not None:
        follow_up = FollowUp(event, settings.period, settings.horizon, event_free=settings.measure == "event_free")
        numbers.append(event.name)
        labels.append(event.name)
    numbers += [*_amounts(settings).values(), *flags, *settings.negative_controls]
    only_reported = [name for name in settings.report_by if name not in (*numbers, *labels)]
    for name in only_reported:
        (labels if name in categorical or kinds[name] not in NUMERIC else numbers).append(name)
    return Roles(
        kinds=kinds | dict.fromkeys(flags, "boolean"),
        id=settings.id,
        cluster=None if settings.cluster == settings.id else settings.cluster,
        negative_controls=distinct(*settings.negative_controls),
        covariates=(*covariates, *flags),
        categories=distinct(*categories),
        declared_categories=categorical | frozenset(settings.by),
        by=distinct(*settings.by),
        treatment=settings.treatment,
        outcome=settings.outcome,
        numbers=distinct(*numbers),
        labels=distinct(*labels),
        code_lists=tuple(code_lists),
        drop_incomplete=settings.missing == "drop",
        conditions=conditions,
        follow_up=follow_up,
        arm_count=max(len(settings.arms), 2),
        report_by=distinct(*settings.report_by),
        only_reported=frozenset(only_reported),
        death=settings.death,
        death_time=settings.death_time,
        calendar_time=settings.calendar_time,
    )


def _covariates(settings: Settings) -> tuple[str, ...]:
    return distinct(*settings.covariates, *settings.rule_columns)


def conditions_of(settings: Settings) -> tuple[Condition, ...]:
    if isinstance(settings.never_treat, dict):
        labels = in_number_order(settings.arms)
        by_arm = by_number(settings.never_treat, settings.arms)
        return tuple(ruling_out(arm, arm_key(labels[arm]), text) for arm, text in by_arm.items())
    given = {"must_treat": settings.must_treat, "never_treat": settings.never_treat}
    return tuple(parse_condition(text, setting) for setting, text in given.items() if text is not None)


def _amounts(settings: Settings) -> dict[str, str]:
    """The columns besides the outcome that must hold numbers, by setting."""
    named = {setting: getattr(settings, setting) for setting in ("followed", "sample_weight", "death", "death_time")}
    amounts = {setting: name for setting, name in named.items() if name is not None}
    return amounts | columns_in(settings, "propensity.column") | columns_in(settings, "treatment_cost")


def columns_in(settings: Settings, setting: str) -> dict[str, str]:
    """Those that a setting names, which may differ by arm. They are keyed by the setting, with any arm."""
    value = settings.may_differ_by_arm[setting]
    named = (
        {f"{setting}.{arm}": each for arm, each in value.items()} if isinstance(value, Mapping) else {setting: value}
    )
    return {key: name for key, name in named.items() if isinstance(name, str)}


def _double_roles(settings: Settings) -> Iterator[Problem]:
    unchecked = dict(request_for(settings).columns)
    for role in _EXCLUSIVE_ROLES:
        for name in unchecked.pop(role, ()):
            for setting, names in unchecked.items():
                if name in names:
                    cause = f"Column {name!r} is {_as_role(role)}, so it cannot be in {setting} too."
                    yield Problem("double_role", name, f"{cause} Remove it from {setting}.")


def _as_role(setting: str) -> str:
    return {"negative_controls": "a negative control", "followed": "the time followed"}.get(setting, f"the {setting}")


def _unused_names(settings: Settings) -> Iterator[Problem]:
    covariates = _covariates(settings)
    used = {*covariates, *settings.by, *settings.report_by, settings.treatment, settings.id, settings.cluster}
    for setting, names in {"categorical": settings.categorical, "trusted": settings.trusted}.items():
        for name in names:
            if name not in used:
                remedy = suggest(name, covariates) or " Add it there."
                yield Problem(
                    "not_a_covariate", name, f"Column {name!r} is in {setting} but not in covariates.{remedy}"
                )


def _unreadable(settings: Settings, kinds: Mapping[str, Kind], categorical: frozenset[str]) -> Iterator[Problem]:
    measured = {*_covariates(settings), *settings.report_by, settings.outcome} - categorical
    amounts = {*_amounts(settings).values(), *settings.negative_controls}
    time = None if settings.time is None else settings.outcome
    by_setting = request_for(settings).columns
    other_roles = {name for setting, names in by_setting.items() if setting not in _TAKE_LISTS for name in names}
    for name, kind in kinds.items():
        if name == time and kind not in NUMERIC:
            fault = "must hold numbers or durations to be the time. For dates, write time: {start: COLUMN, end: COLUMN}"
        elif kind == "other":
            fault = (
                "holds neither numbers, text, booleans, dates, durations nor code lists. Convert it, or leave it out"
            )
        elif kind == "codes" and name in other_roles:
            fault = "holds lists, which can only be in covariates and rule_covariates. Make a column of one code"
        elif kind == "date" and name == settings.event:
            fault = "holds dates, but must tell an event from censoring. Add a column that is 1 for an event"
        elif kind == "date" and name in measured:
            fault = "holds dates. Turn it into a number, such as an age or a year"
        elif name in amounts and kind not in NUMERIC:
            fault = f"must hold numbers, but holds {kind}. Convert it"
        else:
            continue
        yield Problem("wrong_type", name, f"Column {name!r} {fault}.")
