"""Lists of codes by domain, and what a cohort's definition asks of each."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from earl_spark.config.base import Section, Text

LONGEST_WINDOW = 50_000
Days = Annotated[int, Field(ge=0, le=LONGEST_WINDOW)]
SomeDays = Annotated[int, Field(ge=1, le=LONGEST_WINDOW)]


def plain_code(code: str) -> str:
    """The same for e11.9 and E119."""
    return code.replace(".", "").strip().upper()


def plain_domain(domain: str) -> str:
    return domain.strip().lower()


def _as_codes(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    codes = value if isinstance(value, list | tuple | range) else [value]
    if not codes:
        raise ValueError("it lists no code")
    return [_as_code(code) for code in codes]


def _as_code(code: object) -> str:
    if hasattr(code, "item"):
        code = code.item()
    if isinstance(code, float):
        raise ValueError(f"the code {code} is a number, which loses zeros at its end. Write it in quotes")
    if isinstance(code, bool) or not isinstance(code, str | int):
        raise ValueError("a key that is no setting names a domain, and takes a list of codes. Check its spelling")
    if not re.fullmatch(r"[^*]+\*?|\*", plain_code(str(code))):
        raise ValueError(f"the code {code!r} is blank, or has a * before its end")
    return str(code)


_CODE: dict[str, object] = {"type": ["string", "integer"]}
Codes = Annotated[
    tuple[str, ...], BeforeValidator(_as_codes), WithJsonSchema({"anyOf": [{"type": "array", "items": _CODE}, _CODE]})
]


class CodeList(Section):
    """Each key that is no setting names a domain, such as drug, and lists codes of it."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Codes] = Field(init=False)

    @property
    def by_domain(self) -> dict[str, tuple[str, ...]]:
        return self.model_extra or {}

    @property
    def spelled(self) -> str:
        """The same for two lists of the same codes, however they are written and ordered."""
        codes = {f"{plain_domain(key)}:{plain_code(code)}" for key, codes in self.by_domain.items() for code in codes}
        return " ".join(sorted(codes))

    @property
    def needs_codes(self) -> bool:
        return True

    @model_validator(mode="after")
    def _has_codes(self) -> Self:
        if self.needs_codes and not self.by_domain:
            raise ValueError("it lists no code. Write it like {condition: [E11*, I10]}")
        return self


class Recent(CodeList):
    """For a feature. It looks at the days before the index date."""

    within_days: SomeDays | None = Field(default=None, description="How far back. By default, lookback_days.")


class Criterion(CodeList):
    name: Text | None = Field(default=None, description="What the attrition table calls it.")
    within_days: Days | None = Field(default=None, description="How far before the index date. By default, ever.")
    at_least: SomeDays = Field(default=1, description="On how many different days the codes must appear.")
    index_day: bool = Field(default=False, description="Whether the index date itself counts.")

    @model_validator(mode="after")
    def _has_days(self) -> Self:
        if self.within_days == 0 and not self.index_day:
            raise ValueError("within_days: 0 leaves no day to look at. Raise it, or set index_day: true")
        return self


class Control(CodeList):
    days: SomeDays = Field(default=365, description="For how long after the index date its days are counted.")


class CohortOutcome(CodeList):
    """The first of these codes during follow-up, or with `sum` a total over a window."""

    death: bool = Field(default=True, description="Whether death counts as the event. Otherwise it competes with it.")
    sum: Literal["amount", "count"] | None = Field(
        default=None, description="Add up the lines' amounts, or count the lines. Without codes, every line is taken."
    )
    days: SomeDays | None = Field(default=None, description="With sum: the length of the window.")
    name: Text = Field(default="outcome", description="What the report calls it, and the column of a sum.")

    @property
    def asks_for_deaths(self) -> bool:
        """By default, deaths count only if the tables have them."""
        return self.death and "death" in self.model_fields_set

    @property
    def needs_codes(self) -> bool:
        return not self.asks_for_deaths and self.sum is None

    @model_validator(mode="before")
    @classmethod
    def _sums_have_no_event(cls, given: object) -> object:
        return {"death": False, **given} if isinstance(given, Mapping) and given.get("sum") else given

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.sum is None) != (self.days is None):
            raise ValueError("sum and days go together. To limit the time to an event, set follow_up.days")
        if self.sum is not None and self.death:
            raise ValueError("a sum has no event, so leave out death")
        return self
