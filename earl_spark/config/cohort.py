"""The definition of a new-user cohort with an active comparator. docs/cohorts.md says how each setting is read."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from earl_spark.config.arms import MOST_ARMS
from earl_spark.config.base import Names, Section, Text
from earl_spark.config.code_lists import (
    CodeList,
    CohortOutcome,
    Control,
    Criterion,
    Days,
    Recent,
    SomeDays,
    plain_domain,
)
from earl_spark.config.cohort_tables import CohortTables
from earl_spark.config.describing import with_lists, without_literals
from earl_spark.config.locations import EngineChoice, Source, TrackingSwitch
from earl_spark.config.periods import check_date_format

ID, INDEX_DATE, TREATMENT, TIME, EVENT = "id", "index_date", "treatment", "time", "event"
DIED, DEATH_TIME, CALENDAR_TIME, INDEX_YEAR = "died", "death_time", "calendar_time", "index_year"
COMPETING_DEATH = 2
"""In the column of the event: a death that came first, where death does not count as the event."""
ALL_FEATURES = "*"
"""In the covariates of a run with a cohort, this stands for the cohort's features."""
_OUTCOME_ROLES = ("outcome", "missing_outcome", "followed", "time", "event")


def _as_date(value: object) -> object:
    """pydantic would take a number for seconds since 1970."""
    if isinstance(value, datetime):
        return value.date()
    try:
        return value if isinstance(value, date) else date.fromisoformat(str(value))
    except ValueError:
        raise ValueError("write it as 2024-01-31") from None


def _as_criteria(value: object) -> object:
    if value is None:
        return ()
    return [value] if isinstance(value, Mapping) else value


Date = Annotated[date, BeforeValidator(_as_date)]
Criteria = Annotated[tuple[Criterion, ...], BeforeValidator(_as_criteria), Field(max_length=100)]


class FollowUp(Section):
    kind: Literal["on_treatment", "intention_to_treat"] = Field(
        default="intention_to_treat", description="Whether follow-up ends when the treatment does."
    )
    start_day: Days = Field(default=1, description="Follow-up starts so many days after the index date.")
    gap_days: Days = Field(default=30, description="On treatment: the most days without supply between refills.")
    grace_days: Days = Field(default=30, description="On treatment: how long it goes on after the last supply.")
    death_grace_days: Days | None = Field(
        default=None, description="A death so soon after enrollment ends still counts. By default, up to 62 days."
    )
    days: SomeDays | None = Field(default=None, description="The longest follow-up. By default there is no limit.")

    @model_validator(mode="before")
    @classmethod
    def _grace_covers_gaps(cls, given: object) -> object:
        """With a shorter grace, the end of a gap would count only for those who live to refill."""
        if isinstance(given, Mapping) and isinstance(gap_days := given.get("gap_days"), int):
            return {"grace_days": max(gap_days, cls.model_fields["grace_days"].default), **given}
        return given

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        if self.kind == "intention_to_treat" and self.model_fields_set & {"gap_days", "grace_days"}:
            raise ValueError("gap_days and grace_days are for kind: on_treatment. Set that, or leave them out")
        return self


class Features(Section):
    lookback_days: SomeDays = Field(default=365, description="How many days before the index date are looked at.")
    domains: Names | None = Field(
        default=None, description="Whose codes are features. By default all, or OMOP's condition, drug and procedure."
    )
    diagnoses: Names | None = Field(
        default=None, description="The domains whose codes on the index date are features. By default, by their names."
    )
    exclude: CodeList | None = Field(default=None, description="Codes that are no features.")
    flags: dict[Text, Recent] = Field(default={}, max_length=200, description="By name: 1 if any of its codes is seen.")
    values: dict[Text, Recent] = Field(default={}, max_length=200, description="By name: its codes' latest value.")


class CohortSettings(Section):
    tables: CohortTables = Field(
        description="omop, or members, enrollment and events. Each is a source, or {source: ..., columns: {id: ...}}."
    )
    arms: dict[Text, CodeList] = Field(
        description="Each arm's codes, by its name. Of two, the first is treated. Of more, it is the reference."
    )
    washout_days: Days = Field(default=183, description="Days of enrollment needed before the first exposure.")
    enrollment_gap_days: Days = Field(default=0, description="Spans are joined across this many uncovered days.")
    both_arms: Literal["first", "exclude"] = Field(
        default="first", description="Whether those who ever use a second arm stay in their first, or leave."
    )
    common_period: bool = Field(default=False, description="Keep only index dates when every arm was in use.")
    min_age: int | None = Field(default=None, ge=0, le=150, description="The lowest age at the index date.")
    max_age: int | None = Field(default=None, ge=0, le=150, description="The highest age at the index date.")
    require: Criteria = Field(default=(), description="Code lists, each of which a member must have had.")
    exclude: Criteria = Field(default=(), description="Code lists, none of which a member may have had.")
    outcome: CohortOutcome | None = Field(default=None, description="The codes of the event, or a sum over a window.")
    follow_up: FollowUp = Field(default=FollowUp(), description="How long the event is looked for.")
    min_follow_up_days: Days = Field(default=0, description="Those who could be followed for fewer days leave.")
    features: Features = Field(default=Features(), description="What is taken from before the index date.")
    negative_controls: dict[Text, Control] = Field(
        default={}, max_length=100, description="By name: codes that the treatment cannot cause."
    )
    member_columns: Names = Field(default=(), description="Columns of the members to carry along, such as a region.")
    index_columns: Names = Field(default=(), description="Columns of the first exposure's line, such as a prescriber.")
    duplicate_lines: Literal["once", "keep"] = Field(
        default="once", description="Whether identical lines count once in sums, or each time."
    )
    data_start: Date | None = Field(default=None, description="The first day of complete claims. By default, found.")
    data_end: Date | None = Field(default=None, description="The last day of complete claims. By default, found.")
    date_format: Text | None = Field(default=None, description='Of dates that are text, such as "%m/%d/%Y".')

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = {name.strip().casefold() for name in self.arms}
        if len(names) < len(self.arms) or not 2 <= len(names) <= MOST_ARMS:
            raise ValueError(f"arms must name two arms, the treated one and then its comparator, or up to {MOST_ARMS}")
        if self.min_age is not None and self.max_age is not None and self.min_age > self.max_age:
            raise ValueError("min_age is above max_age")
        if self.data_start is not None and self.data_end is not None and self.data_start > self.data_end:
            raise ValueError("data_start is after data_end")
        if self.total is not None and "follow_up" in self.model_fields_set:
            same_window = self.follow_up.kind == "intention_to_treat" and self.follow_up.days in (None, self.total.days)
            if not same_window:
                raise ValueError("a summed outcome is followed for its own days. Leave out follow_up's kind and days")
        check_date_format(self.date_format, "date_format")
        return self

    @property
    def total(self) -> CohortOutcome | None:
        """The outcome, if it is a sum."""
        return self.outcome if self.outcome is not None and self.outcome.sum is not None else None

    @property
    def is_on_treatment(self) -> bool:
        return self.total is None and self.follow_up.kind == "on_treatment"

    @property
    def compares_drugs(self) -> bool:
        return all(plain_domain(domain) == "drug" for codes in self.arms.values() for domain in codes.by_domain)

    @property
    def follow_up_days(self) -> int | None:
        """The longest follow-up."""
        return self.follow_up.days if self.total is None else self.total.days

    @property
    def roles(self) -> dict[str, object]:
        """The settings of `fit` that say what the cohort's columns are, but for those that depend on the tables."""
        roles: dict[str, object] = {"id": ID, "treatment": TREATMENT}
        roles |= {"treated": next(iter(self.arms))} if len(self.arms) == 2 else {"arms": list(self.arms)}
        if self.total is not None:
            roles |= {"outcome": self.total.name, "missing_outcome": "reweight", "followed": TIME}
        elif self.outcome is not None:
            roles |= {"time": TIME, "event": EVENT}
        if self.negative_controls:
            roles["negative_controls"] = list(self.negative_controls)
        return roles

    def outcome_roles(self, has_deaths: bool) -> dict[str, object]:
        """The settings of `fit` that name the outcome, and say how death bears on it."""
        outcome = self.outcome
        if outcome is None:
            return {}
        if outcome.sum is not None:
            return {"death": DIED} if has_deaths else {}
        roles: dict[str, object] = {"death": DIED, "death_time": DEATH_TIME} if has_deaths else {}
        if has_deaths and not outcome.death:
            roles["competing_labels"] = [COMPETING_DEATH]
        is_named = "name" in outcome.model_fields_set
        names = [outcome.name if is_named else "the event"] if outcome.by_domain else []
        names += ["death"] if has_deaths and outcome.death else []
        return roles | ({} if names == ["the event"] else {"outcome_name": " or ".join(names)})

    @property
    def feature_settings(self) -> dict[str, str]:
        """By setting, in words, what decides the meaning of the features."""
        features = self.features
        settings = {
            "tables.drugs": self.tables.drugs or "default",
            "duplicate_lines": self.duplicate_lines,
            "features.lookback_days": str(features.lookback_days),
            "features.domains": _domains_in_words(features.domains),
            "features.diagnoses": _domains_in_words(features.diagnoses) if self.follow_up.start_day else "",
            "features.exclude": "" if features.exclude is None else features.exclude.spelled,
        }
        for kind, lists in (("flags", features.flags), ("values", features.values)):
            for name, codes in lists.items():
                days = codes.within_days or features.lookback_days
                settings[f"features.{kind}.{name}"] = f"{codes.spelled} within {days} days"
        return settings

    def describe(self) -> object:
        """As JSON that may be shared."""
        return with_lists({"tables": _shareable(self.tables)} | self.model_dump(mode="json", exclude={"tables"}))


def _domains_in_words(domains: tuple[str, ...] | None) -> str:
    return "default" if domains is None else " ".join(sorted(map(plain_domain, domains)))


def with_cohort_roles(given: Mapping[str, object]) -> dict[str, object]:
    """The settings of a run that has a `cohort`, with its columns in the roles that they do not fill themselves."""
    try:
        cohort = CohortSettings.model_validate(given["cohort"])
    except ValidationError:
        # The setting's own validation says what is wrong, and these keep other complaints from joining in.
        return {"treatment": TREATMENT, "outcome": TIME, "covariates": ALL_FEATURES, **given}
    roles = cohort.roles
    if given.get("outcome") is not None or given.get("time") is not None:
        names_same_outcome = all(given.get(role) in (None, roles.get(role)) for role in ("outcome", "time"))
        if not names_same_outcome:
            roles = {role: name for role, name in roles.items() if role not in _OUTCOME_ROLES}
    elif cohort.outcome is None:
        raise ValueError("the cohort needs an outcome, such as outcome: {condition: [I21*]}")
    return {**roles, "covariates": ALL_FEATURES, **given, "cohort": cohort}


def _shareable(value: object) -> object:
    """Of the tables. A reader's options may hold passwords, and a query may list patients."""
    if isinstance(value, Source):
        return value.model_dump(exclude={"options"}, exclude_none=True) | (
            {} if value.sql is None else {"sql": without_literals(value.sql)}
        )
    if isinstance(value, Section):
        return {name: _shareable(item) for name, item in value if name in value.model_fields_set}
    if isinstance(value, dict):
        return {name: _shareable(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_shareable(item) for item in value]
    return value if value is None or isinstance(value, str) else "a DataFrame"


class CohortJob(Section):
    """What building a cohort takes, where nothing is fitted. With `as_of`, it is of the members on that date."""

    cohort: CohortSettings
    as_of: Date | None = None
    engine: EngineChoice = "auto"
    output: Text | None = None
    mlflow: TrackingSwitch = None
