"""A treatment rule as users hold it."""

from __future__ import annotations

import os
import warnings

from earl_spark.data.columns import Level
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.session import is_pandas_on_spark, is_spark_frame
from earl_spark.errors import DataWarning
from earl_spark.io.frames import held_frame, not_a_frame
from earl_spark.rules.columns import rename_warnings
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.describing import rule_in_words
from earl_spark.rules.dialects import Dialect, dialect_sql
from earl_spark.rules.forms.linear import LinearFunction
from earl_spark.rules.scoring import score_held
from earl_spark.rules.stored import write_rule


class Rule(RuleDefinition):
    """Recommends `treated` where the score is 0 or more, and `control` elsewhere, unless eligibility decides.

    Of several `arms`, it recommends the one with the highest score. It may have a rule for each of several `stages`.
    It comes from `Result.rule` or `load_rule`, and holds no patient's row.
    """

    @staticmethod
    def of(definition: RuleDefinition) -> Rule:
        return Rule(**vars(definition))

    @property
    def groups(self) -> dict[tuple[Level, ...], tuple[float, ...]]:
        """A linear or kernel rule's coefficients, by subpopulation. The whole population's are under ()."""
        return {
            key: tuple(function.coef.tolist())
            for key, function in self.functions.items()
            if isinstance(function, LinearFunction)
        }

    def recommend(self, df: Frame, stage: int = 1) -> Frame:
        """`df` with `score` and `recommended`. A table of pandas, Polars, pyarrow or Spark gives one of its own kind.

        A rule with subpopulations also adds `fallback`, and one with eligibility `reason`. Stages count from 1.
        """
        rule = self.at_stage(stage)
        if (held := held_frame(df)) is not None:
            scored, problems = score_held(rule, held)
        elif is_pandas_on_spark(df) or is_spark_frame(df):
            from earl_spark.rules.spark_scoring import score_frame, score_pandas_on_spark

            scored = score_pandas_on_spark(rule, df) if is_pandas_on_spark(df) else score_frame(rule, df)
            problems = rename_warnings(rule, df.columns)
        else:
            raise not_a_frame(df, "What recommend is given")
        for problem in problems:
            warnings.warn(DataWarning(problem.message, code=problem.code, column=problem.column), stacklevel=2)
        return scored

    def describe(self) -> str:
        """The rule in words, with a line for each condition, term or leaf. Of a boosted rule, the largest parts."""
        return rule_in_words(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the rule as JSON, to this file or to rule.json in this folder."""
        write_rule(self, os.fspath(path))

    def to_sql(self, dialect: Dialect = "spark", stage: int = 1) -> str:
        """The recommendation as one SQL expression, for spark, ansi (DuckDB), snowflake, bigquery, postgres or tsql."""
        return dialect_sql(self.at_stage(stage), dialect)
