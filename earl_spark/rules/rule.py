"""A treatment rule as users hold it."""

from __future__ import annotations

import os
import warnings
from functools import partial

from earl_spark.data.columns import Level
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.session import is_pandas_on_spark, is_spark_frame
from earl_spark.errors import DataWarning
from earl_spark.io.frames import held_frame, not_a_frame
from earl_spark.rules.columns import rename_warnings
from earl_spark.rules.definition import RuleDefinition
from earl_spark.rules.describing import rule_in_words
from earl_spark.rules.dialects import Dialect, dialect_sql
from earl_spark.rules.explaining import explain_rows, why_columns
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
        return _scored(self.at_stage(stage), df, reasons=None)

    def explain(self, df: Frame, stage: int = 1, reasons: int = 3) -> Frame:
        """As `recommend`, with each row's main reasons in words: `why_1`, `why_2` and so on, up to `reasons`.

        Eligibility comes first. A tree then gives the answers on the row's path. Any other form gives the covariates
        that do most to bring the row's treatment about, and in `why_1_score` and so on, what each adds to its lead.
        They tell how the rule works, and not what would cause a better outcome.
        """
        return _scored(self.at_stage(stage), df, reasons)

    def describe(self) -> str:
        """The rule in words, with a line for each condition, term or leaf. Of a boosted rule, the largest parts."""
        return rule_in_words(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the rule as JSON, to this file or to rule.json in this folder."""
        write_rule(self, os.fspath(path))

    def to_sql(self, dialect: Dialect = "spark", stage: int = 1) -> str:
        """The recommendation as one SQL expression, for spark, ansi (DuckDB), snowflake, bigquery, postgres or tsql."""
        return dialect_sql(self.at_stage(stage), dialect)


def _scored(rule: Rule, df: Frame, reasons: int | None) -> Frame:
    why = [] if reasons is None else why_columns(reasons)
    if (held := held_frame(df)) is not None:
        explain = None if reasons is None else partial(explain_rows, rule, count=reasons)
        scored, problems = score_held(rule, held, explain)
    elif is_pandas_on_spark(df) or is_spark_frame(df):
        from earl_spark.engines.spark.pandas_api import through_spark
        from earl_spark.rules.spark_scoring import score_frame

        score = partial(score_frame, rule, reasons=reasons)
        scored = through_spark(df, score) if is_pandas_on_spark(df) else score(df)
        problems = rename_warnings(rule, df.columns, why)
    else:
        raise not_a_frame(df, f"What {'explain' if why else 'recommend'} is given")
    for problem in problems:
        warnings.warn(DataWarning(problem.message, code=problem.code, column=problem.column), stacklevel=3)
    return scored
