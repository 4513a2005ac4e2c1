"""Takes a DataFrame's rows to the workers, as blocks.

Spark hands rows to Arrow one at a time, at a cost for each column. So columns of one numeric type cross as one array.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from earl_spark.data.code_lists import entry_count
from earl_spark.data.records import block_rows
from earl_spark.engines.spark.streaming import Batches
from earl_spark.io.tables import cut_into_blocks

_FEWEST_IN_AN_ARRAY = 4
# A batch of arrays is then at most 80 MB.
_MOST_IN_AN_ARRAY = 1000


@dataclass(frozen=True)
class Crossing:
    """Each of the `bundles` crosses as one column, and has the indices of the `names` that are in it."""

    names: list[str]
    bundles: list[list[int]]

    @staticmethod
    def of(schema: T.StructType) -> Crossing:
        by_type = defaultdict(list)
        for index, column in enumerate(schema):
            by_type[column.dataType].append(index)
        bundles = []
        for dtype, indices in by_type.items():
            is_plain_number = isinstance(dtype, T.IntegralType | T.FloatType | T.DoubleType)
            size = _MOST_IN_AN_ARRAY if is_plain_number and len(indices) >= _FEWEST_IN_AN_ARRAY else 1
            bundles += [indices[start : start + size] for start in range(0, len(indices), size)]
        return Crossing(schema.names, bundles)

    def bundled(self, frame: DataFrame) -> DataFrame:
        # UDFs resolve names unquoted, so the columns cross under plain ones.
        aliased = frame.toDF(*(f"c{index}" for index in range(len(self.names))))
        columns = []
        for first, *others in self.bundles:
            listed = ", ".join(f"c{index}" for index in (first, *others))
            columns.append(f"array({listed}) AS c{first}" if others else listed)
        return aliased.selectExpr(*columns)

    def blocks(self, batches: Batches) -> Iterator[pa.Table]:
        """The batches of the `bundled` frame, joined into blocks."""
        waiting: list[pa.RecordBatch] = []
        for batch in batches:
            waiting.append(self._unbundled(batch))
            rows = sum(map(len, waiting))
            if rows >= block_rows(len(self.names), sum(map(entry_count, waiting)) / max(rows, 1)):
                yield from cut_into_blocks(pa.Table.from_batches(waiting))
                waiting = []
        if waiting:
            yield from cut_into_blocks(pa.Table.from_batches(waiting))

    def _unbundled(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        by_index: dict[int, pa.Array] = {}
        for bundle, column in zip(self.bundles, batch.columns, strict=True):
            columns = _columns_of(column, len(bundle)) if len(bundle) > 1 else [column]
            by_index.update(zip(bundle, columns, strict=True))
        return pa.RecordBatch.from_arrays([by_index[index] for index in range(len(self.names))], self.names)


def _columns_of(arrays: pa.ListArray, width: int) -> list[pa.Array]:
    cells = arrays.flatten()
    if not cells.null_count:
        return [pa.array(values) for values in _transposed(cells, width)]
    pairs = zip(_transposed(cells.fill_null(0), width), _transposed(cells.is_null(), width), strict=True)
    return [pa.array(values, mask=is_null) for values, is_null in pairs]


def _transposed(cells: pa.Array, width: int) -> np.ndarray:
    return np.ascontiguousarray(cells.to_numpy(zero_copy_only=False).reshape(-1, width).T)
