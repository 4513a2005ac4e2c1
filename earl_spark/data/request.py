"""What a step asks a source for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """`columns` are keyed by what asks for them, which an error names if the table lacks one.

    The three sets say how to type the cells of a text file. A column that is only `passed_on` to the output stays
    text where it is in doubt.
    """

    columns: Mapping[str, Sequence[str]]
    as_text: frozenset[str] = frozenset()
    as_numbers: frozenset[str] = frozenset()
    passed_on: frozenset[str] = frozenset()
    filter: str | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.columns.values() for name in names))

    def joined(self, other: Request) -> Request:
        """Asks for the columns of both. This request's filter holds, and so does its reading of a shared column."""
        return Request(
            columns={**self.columns, **other.columns},
            as_text=self.as_text | (other.as_text - set(self.names)),
            as_numbers=self.as_numbers | other.as_numbers,
            filter=self.filter,
        )
