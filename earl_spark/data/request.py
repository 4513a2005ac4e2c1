"""What a step asks a source for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from earl_spark.data.events import EventColumn
from earl_spark.data.labels import LabelValue
from earl_spark.data.missing import NO_MISSING_VALUES, MissingValues


@dataclass(frozen=True)
class Request:
    """`columns` are keyed by what asks for them, which an error names if the table lacks one.

    The three sets say how to type the cells of a text file. A column that is only `passed_on` to the output stays
    text where it is in doubt.

    The labels that are `sought` in a column are those that a setting or a rule names. They stay labels even if they
    look like a missing value, as NA does. Where a file has both codes and value labels, they choose between the two,
    as the `event` does for its own column. In a column that is `one_by_default` no label is named, so a 1 decides.
    """

    columns: Mapping[str, Sequence[str]]
    as_text: frozenset[str] = frozenset()
    as_numbers: frozenset[str] = frozenset()
    passed_on: frozenset[str] = frozenset()
    filter: str | None = None
    missing: MissingValues = NO_MISSING_VALUES
    sought: Mapping[str, Sequence[LabelValue]] = field(default_factory=dict)
    one_by_default: frozenset[str] = frozenset()
    event: EventColumn | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.columns.values() for name in names))

    def joined(self, other: Request) -> Request:
        """Asks for the columns of both. This request's filter holds, and so does its reading of a shared column."""
        only_theirs = set(other.names) - set(self.names)
        markers = {**self.missing.by_column, **other.missing.within(only_theirs).by_column}
        return replace(
            self,
            columns={**self.columns, **other.columns},
            as_text=self.as_text | (other.as_text & only_theirs),
            as_numbers=self.as_numbers | other.as_numbers,
            missing=replace(self.missing, by_column=markers),
            sought={**other.sought, **self.sought},
        )
