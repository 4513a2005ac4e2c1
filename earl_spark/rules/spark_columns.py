"""Reads the columns of a Spark DataFrame as a rule's features, with Spark's own expressions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from earl_spark.data.columns import Kind, Level
from earl_spark.data.features import Category, Codes, Feature
from earl_spark.data.labels import LabelValue, caseless, index_by_spelling, typed
from earl_spark.data.missing import Markers
from earl_spark.data.numerals import PATTERNS
from earl_spark.data.sql import Spelling
from earl_spark.engines.spark.column_types import blanked, in_days, spark_kind
from earl_spark.engines.spark.failures import tagged
from earl_spark.errors import Problem

# Up to this many labels are compared one by one. More are looked up in a broadcast table.
_FEW_LEVELS = 24
_COMPARED_AS = {"integer": T.LongType(), "real": T.DoubleType(), "boolean": T.BooleanType()}
# Spark writes the decimal 1.50 as 1.50, and 0 as 0E-10.
_DECIMAL_PADDING = r"(\.[0-9]*[1-9])0+$|\.0+$|E-[0-9]+(?<=^0E-[0-9]{1,2})$"


class ScoredFrame:
    """A DataFrame under plain column names, so that none can clash. A lookup or a test adds a column to `frame`."""

    def __init__(self, frame: DataFrame, indices: Mapping[str, int]) -> None:
        """`indices` say where the rule's columns are."""
        self.all_aliases = [f"c{index}" for index in range(len(frame.columns))]
        self.frame = frame.toDF(*self.all_aliases)
        self.aliases = {name: self.all_aliases[index] for name, index in indices.items()}
        columns = frame.schema.fields
        self.types = {name: columns[index].dataType for name, index in indices.items()}
        for name, dtype in self.types.items():
            if isinstance(dtype, T.DayTimeIntervalType):
                self._read_as(name, in_days(F.col(self.aliases[name])))
                self.types[name] = T.DoubleType()
        self.kinds = {name: spark_kind(dtype) for name, dtype in self.types.items()}
        self._lookups = 0

    def blank(self, name: str, markers: Markers, expects_numbers: bool) -> None:
        """Reads the column without its markers. Where some are words, its numbers may come as text."""
        self._read_as(name, blanked(self.aliases[name], self.kinds[name], markers))
        if expects_numbers and self.kinds[name] == "text" and markers.only_words:
            cells = F.trim(F.col(self.aliases[name]))
            message = f"The rule reads column {name!r} as numbers, but here it holds other text too. Convert it."
            error = F.raise_error(tagged([Problem("wrong_type", name, message)])).cast("double")
            self._read_as(name, F.when(cells.rlike(PATTERNS["number"]), cells.cast("double")).when(cells != "", error))
            self.kinds[name], self.types[name] = "real", T.DoubleType()
            self.blank(name, markers, expects_numbers)

    def values(self, feature: Feature) -> Column:
        """A number's value, the index of a category's label, or those of a list's codes. Null where there is none."""
        name = feature.name
        if isinstance(feature, Codes):
            return self._code_indices(feature)
        if not isinstance(feature, Category):
            number = f"double({self.aliases[name]})"
            return F.expr(f"nanvl({number}, double(NULL))" if self.kinds[name] == "real" else number)
        indices = index_by_spelling(feature.levels, self.kinds[name], name)
        if len(indices) > _FEW_LEVELS:
            return self.look_up([name], {(level,): index for level, index in indices.items()}, T.IntegerType())
        labels = self._labels(name)
        chain = F.when(F.lit(False), 0)
        for level, index in indices.items():
            matches = labels.caseless.isNull() if level is None else labels.caseless == F.lit(labels.value(level))
            chain = chain.when(matches, index)
        return chain

    def first_infinite(self, names: Sequence[str]) -> Column:
        """Which of these columns is infinite, counting from 1, or 0.

        One test serves them all. A test for each makes a method too long for the JVM to compile.
        """
        sizes = ", ".join(f"abs(double({self.aliases[name]}))" for name in names)
        position = f"int(array_position(array({sizes}), double('Infinity')))"
        self.frame = self.frame.selectExpr("*", f"{position} AS first_infinite")
        return F.col("first_infinite")

    def look_up(self, by: Sequence[str], entries: Mapping[tuple[Level, ...], object], dtype: T.DataType) -> Column:
        """The entry for each row's caseless labels in the columns `by`, or null."""
        self._lookups += 1
        name = f"lookup{self._lookups}"
        keys = {f"{name}_{position}": self._labels(column) for position, column in enumerate(by)}
        schema = T.StructType([T.StructField(key, labels.dtype) for key, labels in keys.items()]).add(name, dtype)
        rows = []
        for levels, entry in entries.items():
            key_values = [labels.value(level) for labels, level in zip(keys.values(), levels, strict=True)]
            rows.append((*key_values, entry))
        table = self.frame.sparkSession.createDataFrame(rows, schema)
        matches = reduce(and_, [labels.caseless.eqNullSafe(F.col(key)) for key, labels in keys.items()])
        self.frame = self.frame.join(F.broadcast(table), matches, "left")
        return F.col(name)

    def _code_indices(self, feature: Codes) -> Column:
        if self.kinds[feature.name] == "empty" or not feature.codes:
            return F.lit(None).cast("array<int>")
        spelling = Spelling(name=str)
        known = f"array({', '.join(spelling.string(str(caseless(code))) for code in feature.codes)})"
        codes = f"transform({self.aliases[feature.name]}, code -> lower(trim(string(code))))"
        indices = f"transform(array_intersect({codes}, {known}), code -> int(array_position({known}, code)) - 1)"
        # As a column of its own, it is worked out once however many terms read it.
        alias = f"{self.aliases[feature.name]}_codes{len(self.frame.columns)}"
        self.frame = self.frame.selectExpr("*", f"{indices} AS {alias}")
        return F.when(F.size(alias) > 0, F.col(alias))

    def _read_as(self, name: str, values: Column) -> None:
        """The rule reads these values for the column, which itself goes to the output as it came."""
        self.aliases[name] += "_read"
        self.frame = self.frame.select("*", values.alias(self.aliases[name]))

    def _labels(self, name: str) -> _Labels:
        return _Labels(F.col(self.aliases[name]), self.kinds[name], isinstance(self.types[name], T.DecimalType))


@dataclass(frozen=True)
class _Labels:
    """A column of labels, and a rule's levels, as values that Spark can compare."""

    cells: Column
    kind: Kind
    is_decimal: bool

    @property
    def dtype(self) -> T.DataType:
        """Decimals are compared as text, because a double would merge long codes."""
        return T.StringType() if self.is_decimal else _COMPARED_AS.get(self.kind, T.StringType())

    @property
    def caseless(self) -> Column:
        cells = self.cells.cast(self.dtype)
        if self.is_decimal:
            return F.regexp_replace(cells, _DECIMAL_PADDING, "$1")
        if self.kind == "real":
            return F.nanvl(cells, F.lit(None))
        if self.kind == "date":
            return F.regexp_replace(cells, r" 00:00:00$", "")
        if self.kind == "text":
            return F.when(F.trim(self.cells) != "", F.lower(F.trim(self.cells)))
        return cells

    def value(self, level: Level) -> LabelValue | None:
        if level is None:
            return None
        return format(Decimal(level), "f") if self.is_decimal else typed(level, self.kind)
