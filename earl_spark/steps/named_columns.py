"""From a design back to the user's own columns, for a learner that picks them by name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from earl_spark.core.design import Array, Design
from earl_spark.data.encoding import Encoding
from earl_spark.data.features import Category, Codes, Feature

# Undoing the standardization leaves an error far below this share of a column's spread.
_DIGITS = 10


@dataclass(frozen=True)
class _Column:
    """A feature, with each of its terms' `positions` in the design, and how those were standardized."""

    feature: Feature
    positions: Array
    center: Array
    scale: Array
    is_declared: bool

    @property
    def names(self) -> list[str]:
        return [self.feature.name] if isinstance(self.feature, Category) else self.feature.terms

    def values(self, design: Array) -> list[object]:
        """One column for each of its `names`."""
        terms = design[:, self.positions] * self.scale + self.center
        if not isinstance(self.feature, Category):
            decimals = _DIGITS - np.ceil(np.log10(self.scale)).astype(int)
            return [np.round(term, places) for term, places in zip(terms.T, decimals, strict=True)]
        # The first label has no term.
        indices = np.rint(terms) @ np.arange(1, len(self.positions) + 1)
        labels = np.array(self.feature.labels or ["(other)"], object)
        cells = labels[indices.astype(int)]
        return [pd.Categorical(cells, pd.unique(labels)) if self.is_declared else pd.Series(cells, dtype=object)]


@dataclass(frozen=True)
class NamedColumns:
    """Numbers are in their own units, filled in, with a column `NAME=(missing)` where any was. Labels are text."""

    columns: tuple[_Column, ...]

    @staticmethod
    def of(encoding: Encoding, names: Sequence[str]) -> NamedColumns:
        """For a design of `encoding.design_columns(names)`."""
        selected = encoding.design_columns(names)
        columns = []
        for feature in encoding.features_of(names):
            terms = np.array(encoding.spans[feature.name], int)
            column = _Column(
                feature=feature,
                positions=np.searchsorted(selected, encoding.design_column[terms]),
                center=encoding.center[terms],
                scale=encoding.scale[terms],
                is_declared=feature.name in encoding.roles.declared_categories,
            )
            columns.append(column)
        return NamedColumns(tuple(columns))

    @property
    def names(self) -> list[str]:
        return [name for column in self.columns for name in column.names]

    @property
    def terms(self) -> list[str]:
        by_position: dict[int, str] = {}
        for column in self.columns:
            by_position.update(zip(column.positions.tolist(), column.feature.terms, strict=True))
        return [by_position[position] for position in sorted(by_position)]

    @property
    def labels(self) -> set[str]:
        features = [column.feature for column in self.columns]
        return {label for feature in features if isinstance(feature, Category | Codes) for label in feature.labels}

    def table(self, x: Design) -> pd.DataFrame:
        design = x.to_array()
        values = [each for column in self.columns for each in column.values(design)]
        return pd.DataFrame(dict(enumerate(values))).set_axis(self.names, axis="columns")
