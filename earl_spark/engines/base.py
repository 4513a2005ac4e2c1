"""What the stages ask of an engine. The local engine and the Spark engine both provide it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import pyarrow as pa

from earl_spark.data.columns import Kind

if TYPE_CHECKING:
    from earl_spark.config.settings import Source

T = TypeVar("T")
B_co = TypeVar("B_co", covariant=True)
Route = Callable[[Any], Iterable[tuple[int, Any]]]


class Blocks(Protocol[B_co]):
    """A table as blocks of rows. A block is any Python object."""

    def map(self, function: Callable[[B_co], T]) -> Blocks[T]:
        """Lazy: `function` runs again in every pass, until the result is kept."""

    def sum(self, function: Callable[[B_co], T], /) -> T:
        """One pass, with the results added by `core.blocks.add`. None if there are no blocks."""

    def keep(self, names: Sequence[str], split: Callable[[B_co], Sequence[Any]]) -> dict[str, Blocks[Any]]:
        """One pass, which stores the parts of each block so that a later pass reads only the one it needs."""

    def regroup(self, route: Route, gather: Callable[[int, list[Any]], Any], keys: int) -> Blocks[Any]:
        """Cuts blocks into pieces, by `keys` different keys, and makes a block of each key's pieces, in parallel."""

    def union(self, other: Any) -> Blocks[Any]: ...


@dataclass(frozen=True)
class Request:
    """The columns to read, keyed by what asks for them, and how to type those of a text file."""

    columns: Mapping[str, Sequence[str]]
    as_text: frozenset[str] = frozenset()
    as_numbers: frozenset[str] = frozenset()
    filter: str | None = None
    passed_on: frozenset[str] = frozenset()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.columns.values() for name in names))

    def needs(self, name: str) -> bool:
        """A column that is only passed on stays text where it is in doubt."""
        return name not in self.passed_on

    def __or__(self, other: Request) -> Request:
        as_numbers = self.as_numbers | other.as_numbers
        as_text = self.as_text | (other.as_text - set(self.names))
        return Request({**self.columns, **other.columns}, as_text, as_numbers, self.filter)


@dataclass(frozen=True)
class Opened:
    blocks: Blocks[pa.Table]
    kinds: dict[str, Kind]


class Engine(Protocol):
    name: str
    parallel: bool

    def open(self, data: Source | Any, request: Request) -> Opened:
        """Reads a source or a DataFrame as Arrow blocks."""

    def write_weights(self, blocks: Blocks[pa.Table], id_column: str | None, path: str) -> None:
        """Writes Parquet, partitioned by fold."""

    def append_weights(self, path: str, table: str, run: str) -> None:
        """Adds the weights at `path` to a catalog table, with the run's name in a column."""

    def weights_frame(self, blocks: Blocks[pa.Table], id_column: str | None, path: str | None) -> Any:
        """The weights as a DataFrame that outlives the run. `path` is where they were written, if anywhere."""


WEIGHT_COLUMNS = ("propensity", "q_treated", "q_control", "w_treated", "w_control")
STORED_SCHEMA = pa.schema(
    [
        ("fold", pa.int32()),
        *((name, pa.float64()) for name in (*WEIGHT_COLUMNS, "unclipped_propensity")),
        ("row_key", pa.int64()),
    ]
)
"""The weights table after its `id`. The last two columns let `train --weights` match it to the rows."""
