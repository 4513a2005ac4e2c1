"""`check`: every problem with the settings and the data, and how the data were read. It fits nothing."""

from __future__ import annotations

from dataclasses import replace

from earl_spark.config.settings import Settings
from earl_spark.core.arms import TREATED
from earl_spark.data.code_lists import count_name
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.features import Category
from earl_spark.data.request import Request
from earl_spark.data.roles import request_for
from earl_spark.errors import InputError, Problem
from earl_spark.results.commands import AttritionStep, Check, ColumnReading
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.learners import choose_learners
from earl_spark.steps.stages.reading import of_stage
from earl_spark.workflows.backward import read_staged
from earl_spark.workflows.pipeline import read
from earl_spark.workflows.run import Run, open_run

_COLUMN_LISTS = ("covariates", "rule_covariates", "by", "report_by", "categorical", "trusted")
_LABELS_SHOWN = 4


def check(settings: Settings) -> Check:
    with open_run(None, settings.model_copy(update={"output": None})) as run:
        if settings.has_several_stages:
            return _check_stages(run)
        cohort, problems = _read_around_problems(run)
        account = None if run.built is None else run.built.account
        if cohort is None:
            return Check(problems=problems, columns=[], steps=[], warnings=[], engine=run.engine.name, cohort=account)
        return Check(
            problems=problems or _learner_problems(cohort, run.settings),
            columns=_columns(cohort, run.settings),
            steps=_attrition(run, cohort),
            warnings=cohort.warnings,
            engine=run.engine.name,
            cohort=account,
        )


def _check_stages(run: Run) -> Check:
    """A column is shown at the first stage that has it."""
    try:
        stages = read_staged(run, rivals=run.settings.compare).stages
    except InputError as error:
        return Check(problems=list(error.details), columns=[], steps=[], warnings=[], engine=run.engine.name)
    columns: dict[str, ColumnReading] = {}
    steps = _attrition(replace(run, settings=stages[0].settings), stages[0].cohort)
    warnings = []
    for index, stage in enumerate(stages):
        for column in _columns(stage.cohort, stage.settings):
            used_as = [f"{setting} of stage {index + 1}" for setting in column.used_as] if index else column.used_as
            columns.setdefault(column.name, replace(column, used_as=used_as))
        if index:
            steps.append(AttritionStep(step=f"facing stage {index + 1}", rows=stage.cohort.profile.rows))
        warnings += [of_stage(warning, index) for warning in stage.cohort.warnings]
    return Check(problems=[], columns=list(columns.values()), steps=steps, warnings=warnings, engine=run.engine.name)


def _read_around_problems(run: Run) -> tuple[Cohort | None, list[Problem]]:
    """One bad covariate would hide what is wrong with the rest, so it is set aside and the cohort is read again."""
    problems: list[Problem] = []
    while True:
        try:
            return read(run), problems
        except InputError as error:
            problems += [problem for problem in error.details if problem not in problems]
            bad_columns = {problem.column for problem in error.details}
        lists = {setting: names for setting in _COLUMN_LISTS if (names := getattr(run.settings, setting))}
        kept = {setting: tuple(name for name in names if name not in bad_columns) for setting, names in lists.items()}
        if kept == lists or not kept["covariates"]:
            return None, problems
        run = replace(run, settings=run.settings.model_copy(update=kept))


def _learner_problems(cohort: Cohort, settings: Settings) -> list[Problem]:
    try:
        choose_learners(cohort, settings)
    except InputError as error:
        return list(error.details)
    return []


def _columns(cohort: Cohort, settings: Settings) -> list[ColumnReading]:
    roles = cohort.encoding.roles
    by_setting = request_for(settings).columns
    readings = []
    for name, kind in roles.kinds.items():
        if name not in roles.flags:
            read_as, missing = _how_read(name, cohort)
            # No setting asks for the time that a start and an end give.
            used_as = [setting for setting, names in by_setting.items() if name in names] or ["time"]
            readings.append(ColumnReading(name=name, used_as=used_as, holds=kind, read_as=read_as, missing=missing))
    return readings


def _how_read(name: str, cohort: Cohort) -> tuple[str, int | None]:
    """In words, and the number of missing values where they were counted."""
    profile = cohort.profile
    if name in profile.labels:
        return _labels_in_words(name, cohort), profile.labels[name].counts[None]
    if name in profile.codes:
        mean_size = profile.numbers[count_name(name)].mean
        return f"{len(profile.codes[name].counts):,} distinct codes, {mean_size:.3g} in a row", None
    if name in profile.numbers:
        spread = profile.numbers[name]
        read_as = f"numbers, mean {spread.mean:.5g}" if spread.count >= MIN_REPORTABLE_COUNT else "numbers"
        return read_as, spread.missing
    follow_up = cohort.encoding.roles.follow_up
    if follow_up is not None and follow_up.period and name in (follow_up.period.start, follow_up.period.end):
        return "days", None
    return "ids" if name == cohort.encoding.roles.id else "part of a predicate", None


def _labels_in_words(name: str, cohort: Cohort) -> str:
    counts = [(level, rows) for level, rows in cohort.profile.labels[name].counts.most_common() if level is not None]
    common = [repr(level) for level, rows in counts if rows >= MIN_REPORTABLE_COUNT]
    words = f"{len(counts):,} labels: {', '.join(common[:_LABELS_SHOWN])}"
    if len(common) > _LABELS_SHOWN:
        words += ", …"
    feature = next((feature for feature in cohort.encoding.features if feature.name == name), None)
    if isinstance(feature, Category) and feature.other:
        words += "; the rare ones pooled"
    return words


def _attrition(run: Run, cohort: Cohort) -> list[AttritionStep]:
    profile = cohort.profile
    settings = run.settings
    rows_read = profile.rows + profile.dropped
    steps = {"in the source": rows_read}
    if settings.filter:
        one_column = Request({"treatment": [settings.treatment]}, as_text=frozenset([settings.treatment]))
        steps["in the source"] = run.engine.open(run.data, one_column).blocks.sum(len)
        steps["after the filter"] = rows_read
    if settings.missing == "drop":
        steps["after missing: drop"] = profile.rows
    if unseen := profile.unseen_outcomes.counts.total():
        steps["with the outcome seen (the rest are reweighted)"] = profile.rows - unseen
    if (events := cohort.describe().events) is not None:
        steps[f"ending in the event ({events.event})"] = events.n_events or 0
        if events.n_competing:
            steps["ending in a competing event"] = events.n_competing
        steps["censored"] = events.n_censored or 0
    encoding = cohort.encoding
    for arm in encoding.listed_arms if settings.has_several_arms else [TREATED]:
        name = f"in the arm {encoding.arm_names[arm]}" if settings.has_several_arms else "treated"
        steps[name] = profile.labels[settings.treatment].counts[encoding.arm_levels[arm]]
    return [AttritionStep(step=step, rows=rows) for step, rows in steps.items()]
