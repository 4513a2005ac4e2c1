"""A treatment rule: what scoring needs, and no patient's row."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from earl_spark.core.design import Array
from earl_spark.core.policy.kernels import Kernel
from earl_spark.data.columns import Kind, Level
from earl_spark.data.conditions import Condition
from earl_spark.data.features import Feature
from earl_spark.data.sql import Dialect
from earl_spark.engines.spark.session import is_spark_frame
from earl_spark.errors import DataWarning, InputError

Label = bool | int | float | str


@dataclass(frozen=True)
class Curve:
    """A kernel's part of the score. Its j-th input is (term `order[j]` − `center[j]`) / `unit[j]`."""

    kernel: Kernel
    order: tuple[int, ...]
    center: tuple[float, ...]
    unit: tuple[float, ...]

    def scores(self, terms: Array, coef: Array) -> Array:
        """`terms` (n, p) leaves out the intercept, and `coef` is one rule's on the kernel's basis."""
        return self.kernel.scores((terms[:, [term - 1 for term in self.order]] - self.center) / self.unit, coef[None])[
            0
        ]


@dataclass(frozen=True)
class UsualCare:
    """The log odds of treatment in the cohort, linear in the terms of `features`. Past ±`bound` they decide."""

    features: tuple[Feature, ...]
    coefficients: tuple[float, ...]
    bound: float


@dataclass(frozen=True)
class Rule:
    """Recommends `treated` where the score is 0 or more, and `control` elsewhere, unless eligibility decides.

    `groups` holds the score's coefficients for each combination of the `by` columns that has its own, and under ()
    the whole population's: the intercept, the terms of `features`, and then the basis of `curve`.
    """

    treatment: str
    treated: Label
    control: Label
    features: tuple[Feature, ...]
    by: tuple[str, ...]
    groups: dict[tuple[Level, ...], tuple[float, ...]]
    kinds: dict[str, Kind]
    curve: Curve | None = None
    conditions: tuple[Condition, ...] = ()
    usual_care: UsualCare | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that scoring needs."""
        tested = (name for condition in self.conditions for name in condition.columns)
        return list(dict.fromkeys([*(feature.name for feature in all_features(self)), *self.by, *tested]))

    def recommend(self, df: Any) -> Any:
        """`df`, pandas or Spark, with `score` and `recommended`.

        A rule with subpopulations also adds `fallback`, and one with eligibility `reason`.
        """
        from earl_spark.rules import scoring

        if is_spark_frame(df):
            from earl_spark.rules.spark_scoring import score_frame

            scored, notes = score_frame(self, df), scoring.rename_notes(self, df.columns)
        elif isinstance(df, pd.DataFrame):
            scored, notes = scoring.score_pandas(self, df)
        else:
            raise InputError(f"recommend takes a pandas or Spark DataFrame, not a {type(df).__name__}.")
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        return scored

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the rule as JSON, to this file or to rule.json in this folder."""
        from earl_spark.rules.stored import save_rule

        save_rule(self, os.fspath(path))

    def to_sql(self, dialect: Dialect = "spark") -> str:
        """The recommendation as a SQL expression. The dialects differ only in how they quote an odd column name."""
        from earl_spark.rules.sql import rule_sql

        if dialect not in ("spark", "ansi"):
            raise InputError(f"The dialect must be 'spark' or 'ansi', not {dialect!r}.")
        return rule_sql(self, dialect)


def all_features(rule: Rule) -> list[Feature]:
    return list(dict.fromkeys([*rule.features, *(rule.usual_care.features if rule.usual_care else ())]))


def coefficient_tables(rule: Rule) -> tuple[Array, Array]:
    """Coefficients on the terms and on the curve's basis, with a row for each group, the whole population first."""
    table = np.array(list(rule.groups.values()))
    linear = 1 + sum(len(own.terms) for own in rule.features)
    return table[:, :linear], table[:, linear:]
