"""The Python interface: `build_cohort`, `fit`, `compare`, `evaluate` and `retrain`, and what they return."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from inspect import Parameter, cleandoc, signature
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from earl_spark.cohorts.build import build
from earl_spark.config.base import Section
from earl_spark.config.cohort import CohortJob, CohortSettings
from earl_spark.config.reference import settings_help, settings_reference
from earl_spark.config.settings import Settings, parse_settings
from earl_spark.config.validation import validated
from earl_spark.engines.base import Frame
from earl_spark.engines.spark.session import is_spark_frame
from earl_spark.errors import Problem
from earl_spark.report.frames import report_frames
from earl_spark.report.html import report_html
from earl_spark.report.terminal import account_text, summary_text
from earl_spark.results.cohorts import CohortAccount
from earl_spark.results.notes import warnings_and_notes
from earl_spark.results.record import JsonDict, from_dict, to_dict
from earl_spark.results.summary import Summary, summary_from_dict
from earl_spark.rules.rule import Rule
from earl_spark.workflows.compare import run_comparison
from earl_spark.workflows.evaluate import SavedRule, run_evaluation
from earl_spark.workflows.publish import Outcome
from earl_spark.workflows.retrain import run_retraining
from earl_spark.workflows.train import train

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FunctionT = TypeVar("FunctionT", bound=Callable[..., object])


@dataclass(frozen=True)
class Result:
    """What `fit`, `compare` and `evaluate` return. It prints as the command does, and a notebook shows the report.

    `summary` has the values, gains and diagnostics. `weights` is a DataFrame of the engine that ran, pandas or Spark,
    with each row's nuisance predictions and augmented weights. `warnings` are the summary's, each with its
    `code` and `column`. So are the `notes`, which say how the data were handled and ask for nothing.
    """

    summary: JsonDict = field(repr=False)
    weights: Frame = field(repr=False)
    rule: Rule = field(repr=False)
    warnings: Sequence[Problem] = field(default=(), repr=False)
    notes: Sequence[Problem] = field(default=(), repr=False)

    def __getstate__(self) -> dict[str, object]:
        """A Spark DataFrame belongs to its session, so a pickle has None in its place. `output` keeps the weights."""
        return vars(self) | {"weights": None} if is_spark_frame(self.weights) else vars(self)

    def __copy__(self) -> Result:
        return replace(self)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by name, such as `table_one`. What the report hides is NaN, so they are fit to share."""
        return report_frames(self._typed_summary())

    @property
    def figures(self) -> dict[str, Figure]:
        """The report's plots by name, such as `survival`, as new matplotlib figures."""
        from earl_spark.report.figures import report_figures

        return report_figures(self._typed_summary())

    def to_html(self) -> str:
        """The report as a whole page, as in a run's report.html."""
        return report_html(self._typed_summary())

    def __repr__(self) -> str:
        return summary_text(self._typed_summary())

    def _repr_html_(self) -> str:
        return report_html(self._typed_summary(), inline=True)

    def _typed_summary(self) -> Summary:
        summary = summary_from_dict(self.summary)
        return replace(summary, warnings=list(self.warnings or summary.warnings))


@dataclass(frozen=True, repr=False)
class BuiltCohort:
    """What `build_cohort` returns. It prints its attrition.

    `table` has one row a patient. It is a DataFrame of the engine that ran: pandas, or Spark, where it is cached.
    `settings` say what its columns are, as in `fit(cohort.table, **cohort.settings, horizon=90, better="higher")`.
    `attrition` has the people of each arm who are left after each step, and `dirt` the count and the reading of each
    kind of flaw in the tables. `data_start` and `data_end` are the span of the data that was studied.
    """

    table: Frame
    settings: JsonDict
    attrition: list[JsonDict]
    dirt: list[JsonDict]
    data_start: str
    data_end: str
    warnings: Sequence[Problem]

    def __repr__(self) -> str:
        return account_text(from_dict(CohortAccount, vars(self)))


def _takes_settings(function: FunctionT, section: type[Section] = Settings) -> FunctionT:
    """Spells out `**settings` in the function's signature and docstring, which is what `help()` and notebooks show."""
    written = signature(function)
    parameters = [parameter for parameter in written.parameters.values() if parameter.kind != Parameter.VAR_KEYWORD]
    settings = [setting for setting in settings_reference(section) if setting.name not in written.parameters]
    for setting in settings:
        default = Parameter.empty if setting.required else setting.default
        parameters.append(Parameter(setting.name, Parameter.KEYWORD_ONLY, default=default, annotation=setting.type))
    function.__signature__ = written.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = f"{cleandoc(function.__doc__ or '')}\n\nSettings\n--------\n{settings_help(settings)}"
    return function


@partial(_takes_settings, section=CohortSettings)
def build_cohort(*, engine: str = "auto", as_of: date | str | None = None, **settings: object) -> BuiltCohort:
    """Builds a cohort of new users from OMOP tables, or from tables of members, enrollment and events.

    With `as_of`, it has the features of the members who could start on that date, for a rule to score.
    """
    definition = validated(CohortSettings, settings)
    built = build(validated(CohortJob, {"cohort": definition, "engine": engine, "as_of": as_of}))
    warnings, _ = warnings_and_notes(built.warnings)
    _log(warnings)
    account = to_dict(built.account)
    table = built.table if is_spark_frame(built.table) else built.table.to_pandas()
    return BuiltCohort(table, built.fit_settings, **account, warnings=warnings)


@_takes_settings
def fit(df: Frame = None, **settings: object) -> Result:
    """Learns a rule from a Spark, pandas, Polars or pyarrow table, or from `source`, and estimates its value."""
    return _result(train(parse_settings(settings), df))


@_takes_settings
def compare(df: Frame = None, **settings: object) -> Result:
    """As `fit`, and the summary's `comparison` sets the rule beside those of the methods in `compare`."""
    return _result(run_comparison(parse_settings(settings), df))


@_takes_settings
def evaluate(
    df: Frame = None, *, rule: SavedRule | None = None, guideline: str | None = None, **settings: object
) -> Result:
    """Estimates the value of `rule` (a Rule, a path or a model URI), or of treating where `guideline` is true."""
    return _result(run_evaluation(parse_settings(settings), rule, guideline, df))


@_takes_settings
def retrain(df: Frame = None, **settings: object) -> JsonDict:
    """Trains a challenger, and promotes it if it passes the gates. Returns the summary, with `retrain`."""
    return to_dict(run_retraining(parse_settings(settings), df))


def _result(outcome: Outcome) -> Result:
    _log(outcome.summary.warnings)
    return Result(
        to_dict(outcome.summary), outcome.weights, outcome.rule, outcome.summary.warnings, outcome.summary.notes or []
    )


def _log(warnings: Sequence[Problem]) -> None:
    for warning in warnings:
        logging.getLogger("earl_spark").warning(warning.message)
