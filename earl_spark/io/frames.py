"""Tables that the caller holds in this process: those of pandas, Polars and pyarrow."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earl_spark.core.design import Array
from earl_spark.data.columns import ArrowColumn
from earl_spark.data.request import Request
from earl_spark.errors import InputError, Problem, refuse
from earl_spark.io.pandas_columns import pandas_column
from earl_spark.io.typed_columns import as_requested

if TYPE_CHECKING:
    import polars as pl


class HeldFrame(ABC):
    """Each library's table behind the same few methods."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def headings(self) -> list[Hashable]:
        """The columns' names, as the table has them."""

    @property
    def names(self) -> list[str]:
        """As text, with any that can be read besides."""
        return [str(heading) for heading in self.headings]

    @property
    def index(self) -> pd.Index | None:
        """What the rows are known by, if not by their order."""
        return None

    @abstractmethod
    def column(self, index: int, name: str, request: Request) -> ArrowColumn:
        """The column at this index of `names`, which the `request` knows by this `name`."""

    @abstractmethod
    def extended(self, new_names: Mapping[Hashable, str], added: Mapping[str, Array]) -> object:
        """A table of the caller's own kind, with some columns renamed and others added."""

    def columns(self, indices: Mapping[str, int], request: Request) -> dict[str, ArrowColumn]:
        """The columns at these indices, under these names."""
        columns = {}
        problems: list[Problem] = []
        for name, index in indices.items():
            try:
                columns[name] = _nan_as_null(as_requested(self.column(index, name, request), name, request))
            except InputError as error:
                problems += error.details
        refuse(problems)
        return columns


def _nan_as_null(column: ArrowColumn) -> ArrowColumn:
    """As pandas has it. To SQL a NaN is larger than any number, and would pass a filter."""
    has_nan = pa.types.is_floating(column.type) and pc.any(pc.is_nan(column)).as_py()
    return pc.if_else(pc.is_nan(column), None, column) if has_nan else column


def held_frame(data: object) -> HeldFrame | None:
    """None if it is no such table. Looking does not import Polars."""
    if isinstance(data, HeldFrame):
        return data
    if isinstance(data, pd.DataFrame):
        return _Pandas(data)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _Arrow(data)
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame):
        # A lazy frame is run once, since it may give its rows in another order each time.
        return _Polars(data.lazy().collect(), is_lazy=isinstance(data, polars.LazyFrame))
    return None


def not_a_frame(data: object, what: str) -> InputError:
    """Many libraries call their table DataFrame, so the error names the library too."""
    kind = type(data)
    library = kind.__module__.partition(".")[0]
    name = kind.__name__ if library == "builtins" else f"{library} {kind.__name__}"
    return InputError(
        f"{what} must be a table of pandas, Polars, pyarrow or Spark, not a {name}. Convert it to one of those.",
        code="not_a_data_frame",
    )


@dataclass(frozen=True)
class _Pandas(HeldFrame):
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def headings(self) -> list[Hashable]:
        return list(self.frame.columns)

    @property
    def names(self) -> list[str]:
        """An id is often the index."""
        return [str(name) for name in (*self.headings, *self._named_levels)]

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def _named_levels(self) -> list[Hashable]:
        taken = {str(heading).casefold() for heading in self.headings}
        return [name for name in self.frame.index.names if name is not None and str(name).casefold() not in taken]

    def column(self, index: int, name: str, request: Request) -> ArrowColumn:
        width = self.frame.shape[1]
        if index < width:
            values = self.frame.iloc[:, index]
        else:
            values = pd.Series(self.frame.index.get_level_values(self._named_levels[index - width]))
        return pandas_column(values, name, request.missing.of(name), as_text=name in request.as_text)

    def extended(self, new_names: Mapping[Hashable, str], added: Mapping[str, Array]) -> pd.DataFrame:
        return self.frame.rename(columns=new_names).assign(**added)


@dataclass(frozen=True)
class _Arrow(HeldFrame):
    table: pa.Table | pa.RecordBatch

    def __len__(self) -> int:
        return len(self.table)

    @property
    def headings(self) -> list[Hashable]:
        return list(self.table.schema.names)

    def column(self, index: int, name: str, request: Request) -> ArrowColumn:
        return self.table.column(index)

    def extended(self, new_names: Mapping[Hashable, str], added: Mapping[str, Array]) -> pa.Table | pa.RecordBatch:
        columns = [pa.array(values, from_pandas=True) for values in added.values()]
        fields = [field.with_name(new_names.get(field.name, field.name)) for field in self.table.schema]
        fields += [pa.field(name, column.type) for name, column in zip(added, columns, strict=True)]
        schema = pa.schema(fields, None if new_names else self.table.schema.metadata)
        return type(self.table).from_arrays([*self.table.columns, *columns], schema=schema)


@dataclass(frozen=True)
class _Polars(HeldFrame):
    frame: pl.DataFrame
    is_lazy: bool

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def headings(self) -> list[Hashable]:
        return list(self.frame.columns)

    def column(self, index: int, name: str, request: Request) -> ArrowColumn:
        import polars as pl

        values = self.frame.to_series(index)
        if values.dtype == pl.Object:
            objects = pd.Series(values.to_list(), dtype=object)
            return pandas_column(objects, name, request.missing.of(name), as_text=name in request.as_text)
        if str(values.dtype).endswith("Int128"):
            # Arrow has no integers so long.
            shorter = values.cast(pl.Int64, strict=False)
            values = shorter if shorter.null_count() == values.null_count() else values.cast(pl.String)
        return values.to_arrow()

    def extended(self, new_names: Mapping[Hashable, str], added: Mapping[str, Array]) -> pl.DataFrame | pl.LazyFrame:
        import polars as pl

        columns = [pl.Series(name, pa.array(values, from_pandas=True)) for name, values in added.items()]
        frame = self.frame.rename({str(name): new for name, new in new_names.items()}).with_columns(columns)
        return frame.lazy() if self.is_lazy else frame
