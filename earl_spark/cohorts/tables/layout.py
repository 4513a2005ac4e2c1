"""Which table holds what, and under which names. `plain.py` and `omop.py` make a Layout from the settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from earl_spark.config.locations import Source
from earl_spark.engines.base import Frame
from earl_spark.engines.choice import as_data


@dataclass(frozen=True)
class Table:
    """`title` is what messages call it. Its columns are keyed by their roles, such as id or date."""

    title: str
    data: Source | Frame
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class CodeColumn:
    """The `role` of a column of codes, and their domain. Without one, each line says its own."""

    role: str
    domain: str | None


@dataclass(frozen=True)
class Events:
    table: Table
    codes: tuple[CodeColumn, ...]


@dataclass(frozen=True)
class Layout:
    """The codes of `feature_domains` are features, and None is all of them. `visits` is a domain that is only counted.

    OMOP keeps `deaths` apart from the members, and the `ancestors` of its concepts.
    """

    members: Table
    enrollment: Table
    events: tuple[Events, ...]
    names: Table | None
    feature_domains: tuple[str, ...] | None
    is_omop: bool = False
    visits: str | None = None
    deaths: Table | None = None
    ancestors: Table | None = None

    @property
    def tables(self) -> list[Table]:
        tables = [self.members, self.enrollment, self.names, self.deaths, self.ancestors]
        return [*filter(None, tables), *(events.table for events in self.events)]


def table_data(location: object, title: str) -> Source | Frame:
    return location if isinstance(location, Source) else as_data(location, f"The table {title}")


def carried(prefix: str, names: tuple[str, ...]) -> dict[str, str]:
    """Roles for the columns that are only carried along."""
    return {f"{prefix}{number}": name for number, name in enumerate(names)}
