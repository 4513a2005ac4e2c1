"""Where the long tables of a cohort are, and what their columns are called."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from earl_spark.config.base import Names, Section, Text
from earl_spark.config.locations import Source

ANY_DOMAIN = ""
"""The domain of a column of codes whose lines say their own, in the column `domain`."""


def _as_source(value: object) -> object:
    """What is no location is taken for a DataFrame, and checked when it is opened."""
    return Source.model_validate(value) if isinstance(value, str | os.PathLike | Mapping) else value


Location = Annotated[object, BeforeValidator(_as_source)]


class MemberColumns(Section):
    """A column that is not mapped is read under its own name, if the table has it."""

    id: Text = "id"
    birth_date: Text | None = "birth_date"
    birth_year: Text | None = "birth_year"
    sex: Text | None = "sex"
    death_date: Text | None = "death_date"


class EnrollmentColumns(Section):
    id: Text = "id"
    start: Text = "start"
    end: Text = "end"


_CODE_COLUMNS: dict[str, object] = {"type": ["string", "array", "object"]}


def _by_domain(value: object) -> object:
    return value if isinstance(value, Mapping) else {ANY_DOMAIN: value}


class EventColumns(Section):
    """A column that is not mapped is read under its own name, if the table has it."""

    id: Text = "id"
    date: Text = "date"
    code: Annotated[dict[str, Names], BeforeValidator(_by_domain), WithJsonSchema(_CODE_COLUMNS)] = Field(
        default={ANY_DOMAIN: ("code",)}, description="A column, a list of columns, or columns by domain."
    )
    domain: Text | None = "domain"
    end_date: Text | None = "end_date"
    days_supply: Text | None = "days_supply"
    amount: Text | None = "amount"
    value: Text | None = "value"
    line_id: Text | None = "line_id"

    @model_validator(mode="after")
    def _has_codes(self) -> Self:
        if not any(self.code.values()):
            raise ValueError("code must name a column")
        return self


class NameColumns(Section):
    code: Text = "code"
    name: Text = "name"
    domain: Text | None = "domain"


class _Table(Section):
    source: Location = Field(description="A path, table:NAME, a source's settings, or a DataFrame.")

    @model_validator(mode="before")
    @classmethod
    def _from_source(cls, value: object) -> object:
        """A table can be given as its source alone, or as a source's settings with `columns` among them."""
        if not isinstance(value, Mapping):
            return {"source": value}
        if "source" in value or not set(value) & set(Source.model_fields):
            return value
        source = {key: item for key, item in value.items() if key in Source.model_fields}
        return {"source": source} | {key: item for key, item in value.items() if key not in source}


class MemberTable(_Table):
    columns: MemberColumns = MemberColumns()


class EnrollmentTable(_Table):
    columns: EnrollmentColumns = EnrollmentColumns()


class EventTable(_Table):
    columns: EventColumns = EventColumns()


class NameTable(_Table):
    columns: NameColumns = NameColumns()


def _one_or_several(value: object) -> object:
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else [value]


def _as_omop(value: object) -> object:
    if isinstance(value, Mapping) and not set(value) & set(Source.model_fields):
        return {str(name).lower(): _as_source(table) for name, table in value.items()}
    return _as_source(value)


class CohortTables(Section):
    omop: Annotated[object, BeforeValidator(_as_omop)] = Field(
        default=None, description="A folder of OMOP tables, table:SCHEMA, or each table by its name."
    )
    drugs: Literal["drug_era", "drug_exposure"] | None = Field(
        default=None, description="With omop: the table of drugs. By default drug_era, if there is one."
    )
    members: MemberTable | None = Field(
        default=None, description="A row for each member: id, birth_date or birth_year, sex, death_date."
    )
    enrollment: EnrollmentTable | None = Field(
        default=None, description="A row for each span of coverage: id, start, end."
    )
    events: Annotated[tuple[EventTable, ...], BeforeValidator(_one_or_several)] = Field(
        default=(),
        max_length=20,
        description="One table, or a list: id, date, code, domain, end_date, days_supply, amount, value, line_id.",
    )
    names: NameTable | None = Field(default=None, description="What the report calls each code: code, name, domain.")

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        plain = [self.members is not None, self.enrollment is not None, bool(self.events)]
        if self.omop is None and not all(plain):
            raise ValueError("give omop, or all of members, enrollment and events")
        if self.omop is not None and (any(plain) or self.names is not None):
            raise ValueError("with omop, leave out members, enrollment, events and names")
        if self.omop is None and self.drugs is not None:
            raise ValueError("drugs chooses among OMOP's tables, so it needs omop")
        return self
