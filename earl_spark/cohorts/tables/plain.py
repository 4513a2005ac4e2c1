"""The layout of plain tables of members, enrollment and events."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from earl_spark.cohorts.tables.layout import CodeColumn, Events, Layout, Table, carried, table_data
from earl_spark.config.base import Section
from earl_spark.config.code_lists import plain_domain
from earl_spark.config.cohort import CohortSettings
from earl_spark.config.cohort_tables import ANY_DOMAIN, EventTable


def plain_layout(settings: CohortSettings) -> Layout:
    tables = settings.tables
    assert tables.members is not None
    assert tables.enrollment is not None
    members = _table("members", tables.members.source, tables.members.columns, needed={"id"})
    titles = ["events"] if len(tables.events) == 1 else [f"events {at + 1}" for at in range(len(tables.events))]
    names = tables.names
    domains = settings.features.domains
    return Layout(
        members=_with(members, required=carried("member", settings.member_columns)),
        enrollment=_table("enrollment", tables.enrollment.source, tables.enrollment.columns, {"id", "start", "end"}),
        events=tuple(_events(title, table, settings) for title, table in zip(titles, tables.events, strict=True)),
        names=None if names is None else _table("names", names.source, names.columns, needed={"code", "name"}),
        feature_domains=None if domains is None else tuple(dict.fromkeys(map(plain_domain, domains))),
    )


def _events(title: str, events: EventTable, settings: CohortSettings) -> Events:
    named = [(domain, column) for domain, columns in events.columns.code.items() for column in columns]
    codes = [CodeColumn(f"code{at}", plain_domain(domain) or None) for at, (domain, _) in enumerate(named)]
    unused = {"code"}
    if ANY_DOMAIN not in events.columns.code:
        unused.add("domain")
    if not settings.features.values:
        unused.add("value")
    table = _table(title, events.source, events.columns, needed={"id", "date"}, unused=unused)
    code_columns = {code.role: column for code, (_, column) in zip(codes, named, strict=True)}
    return Events(_with(table, code_columns, optional=carried("index", settings.index_columns)), tuple(codes))


def _table(
    title: str, source: object, columns: Section, needed: Collection[str], unused: Collection[str] = ()
) -> Table:
    """A column that the user has mapped must be there."""
    named = {role: name for role, name in columns if name is not None and role not in unused}
    required = {role: name for role, name in named.items() if role in needed or role in columns.model_fields_set}
    optional = {role: name for role, name in named.items() if name not in required.values()}
    return Table(title, table_data(source, title), required, optional)


def _with(table: Table, required: Mapping[str, str], optional: Mapping[str, str] | None = None) -> Table:
    return replace(table, required={**table.required, **required}, optional={**table.optional, **(optional or {})})
