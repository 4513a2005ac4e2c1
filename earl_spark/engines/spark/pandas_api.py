"""pandas-on-Spark frames, as the Spark DataFrames that they wrap.

Such a frame keeps a categorical's labels on the driver, and `to_spark()` alone would give their positions instead.
"""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from earl_spark.data.columns import is_category, plain
from earl_spark.data.missing import Markers
from earl_spark.engines.base import Frame
from earl_spark.io.pandas_columns import pandas_column

CATEGORY_MARK = "earl_spark.category"
"""In the metadata of a column that was a categorical."""


def as_spark_frame(frame: Frame) -> DataFrame:
    """With its named index among the columns, since that is often the id."""
    levels = _index_columns(frame)
    unnamed = [column for column, name in zip(levels, frame.index.names, strict=True) if column != name]
    return _with_labels(frame, levels).drop(*unnamed)


def through_spark(frame: Frame, extend: Callable[[DataFrame], DataFrame]) -> Frame:
    """The frame with the columns that `extend` adds at the end. Its index and its categoricals stay as they are."""
    levels = _index_columns(frame)
    extended = extend(_with_labels(frame, levels))
    result = extended.pandas_api(index_col=extended.columns[: len(levels)])
    result.index.names = frame.index.names
    for name, dtype in zip(list(result.columns), frame.dtypes, strict=False):
        if isinstance(dtype, pd.CategoricalDtype):
            spelled = pd.CategoricalDtype(_labels(dtype, name), dtype.ordered)
            result[name] = result[name].astype(spelled).cat.rename_categories(list(dtype.categories))
    return result


def _index_columns(frame: Frame) -> list[str]:
    taken = {str(name).casefold() for name in frame.columns}
    return [
        name if isinstance(name, str) and name.casefold() not in taken else f"earl_index_{level}"
        for level, name in enumerate(frame.index.names)
    ]


def _with_labels(frame: Frame, levels: list[str]) -> DataFrame:
    rows = frame.to_spark(index_col=levels)
    names = rows.columns
    rows = rows.toDF(*(f"c{index}" for index in range(len(names))))
    index_types = frame.index.dtypes if len(levels) > 1 else [frame.index.dtype]
    columns = []
    for alias, name, dtype in zip(rows.columns, names, [*index_types, *frame.dtypes], strict=True):
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        columns.append(_decoded(F.col(alias), name, dtype) if is_categorical else F.col(alias).alias(name))
    return rows.select(columns)


def _decoded(positions: Column, name: str, dtype: pd.CategoricalDtype) -> Column:
    labels = F.when(positions >= 0, F.array(*map(F.lit, _labels(dtype, name)))[positions.cast("int")])
    empty = pandas_column(pd.Series([], dtype=dtype), name, Markers(), as_text=True)
    return labels.alias(name, metadata={CATEGORY_MARK: True} if is_category(empty.type) else {})


def _labels(dtype: pd.CategoricalDtype, name: str) -> list[object]:
    return list(plain(pandas_column(pd.Series(dtype.categories), name, Markers(), as_text=True)).to_pylist())
