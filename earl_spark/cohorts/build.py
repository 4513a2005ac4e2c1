"""tables → census → span → marked lines → candidates → attrition → history → one row a patient."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

import pyarrow as pa

from earl_spark.cohorts.attrition import Selection, select_cohort
from earl_spark.cohorts.columns import CohortColumn, cohort_columns
from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.design import design_faults
from earl_spark.cohorts.dirt import count_dirt, dirt_warnings
from earl_spark.cohorts.follow_up import sum_outcome
from earl_spark.cohorts.history import read_history
from earl_spark.cohorts.lists import Lists, lists_of
from earl_spark.cohorts.study import Study, open_study
from earl_spark.cohorts.tables.dates import date_of
from earl_spark.cohorts.tables.layout import Layout
from earl_spark.cohorts.tables.omop import omop_layout
from earl_spark.cohorts.tables.plain import plain_layout
from earl_spark.cohorts.vocabulary import check_concepts, find_ancestors, find_names
from earl_spark.cohorts.warnings import design_warnings
from earl_spark.config.cohort import CALENDAR_TIME, ID, CohortJob
from earl_spark.config.locations import EngineChoice
from earl_spark.data.counts import counted
from earl_spark.engines.base import Frame
from earl_spark.engines.choice import check_engine_reads, uses_spark
from earl_spark.engines.spark.session import get_session, is_spark_frame
from earl_spark.errors import Problem
from earl_spark.progress.forecast import Planned, Step
from earl_spark.progress.tracker import begin, tracking
from earl_spark.results.cohorts import DESIGN_CODE, CohortAccount

# Long tables have many lines for each patient, so a build takes about twice as long as a fit, whose shares make 100.
BUILDING_PLAN = (Planned(Step.TABLES, 120), Planned(Step.SELECTION, 40), Planned(Step.FEATURES, 60))


@dataclass(frozen=True)
class Built:
    """`table` is of pyarrow, or a Spark DataFrame that is cached. `roles` are the settings that name its columns.

    Of those, the `outcome_roles` hold only for the cohort's own outcome. A design that is `biased` has the reason.
    """

    table: Frame
    rows: int
    engine: str
    roles: dict[str, object]
    outcome_roles: dict[str, object]
    biased: str | None
    features: list[str]
    code_names: dict[str, str]
    code_categories: dict[str, list[str]]
    account: CohortAccount
    warnings: list[Problem]

    @property
    def fit_settings(self) -> dict[str, object]:
        return self.roles | self.outcome_roles | {"covariates": self.features} | self.found_settings

    @property
    def found_settings(self) -> dict[str, object]:
        """Those that hold for any outcome."""
        settings: dict[str, object] = {"calendar_time": CALENDAR_TIME, "biased_design": self.biased}
        settings |= {"code_names": self.code_names, "code_categories": self.code_categories}
        return {name: value for name, value in settings.items() if value}


@contextmanager
def building(job: CohortJob, horizon: float | None = None) -> Iterator[Built]:
    """As `build`, and Spark's cache is freed afterwards."""
    built = build(job, horizon)
    try:
        yield built
    finally:
        if is_spark_frame(built.table):
            # The session may have ended, and that error would hide the first.
            with suppress(Exception):
                built.table.unpersist()


def build(job: CohortJob, horizon: float | None = None) -> Built:
    """The design is judged up to the `horizon`, if a run has one."""
    settings = job.cohort
    lists = lists_of(settings, looks_ahead=job.as_of is None)
    layout = _layout(job, lists)
    with tracking(BUILDING_PLAN), _open_database(layout, job.engine) as database:
        begin(Step.TABLES, f"Reading the long tables ({database.name} engine)")
        study = open_study(database, settings, layout, lists, job.as_of)
        begin(Step.SELECTION, "Finding who enters the cohort")
        selection = select_cohort(study)
        begin(Step.FEATURES, f"Making the features of {counted(selection.rows)} people")
        return _finished(study, selection, horizon)


def _layout(job: CohortJob, lists: Lists) -> Layout:
    if job.cohort.tables.omop is None:
        return plain_layout(job.cohort)
    check_concepts(lists)
    return omop_layout(job.cohort, lists.domains, job.engine)


def _open_database(layout: Layout, choice: EngineChoice) -> AbstractContextManager[Database]:
    """Spark, if any of the tables needs it."""
    sources = [table.data for table in layout.tables]
    for data in sources:
        check_engine_reads(data, choice)
    # A list, so that every wrong path is refused before Spark starts.
    needs_spark = [uses_spark(data, choice) for data in sources]
    if not any(needs_spark):
        from earl_spark.cohorts.databases.on_duckdb import open_duckdb

        return open_duckdb()
    frames: list[Frame] = [data for data in sources if is_spark_frame(data)]
    session = frames[0].sparkSession if frames else get_session()
    from earl_spark.cohorts.databases.on_spark import open_spark

    return open_spark(session)


def _finished(study: Study, selection: Selection, horizon: float | None) -> Built:
    database = study.database
    history = read_history(study, selection)
    columns = cohort_columns(study, history)
    totals = None
    if study.as_of is None and study.settings.total is not None:
        totals = sum_outcome(study, selection.view, selection.rows)
    dirt = count_dirt(study, selection, history, totals)
    biased = " ".join(design_faults(study, selection, horizon)) or None
    warnings = [] if biased is None else [Problem(DESIGN_CODE, None, biased)]
    warnings += [*study.claims.warnings, *study.matches.warnings, *dirt_warnings(dirt)]
    start, end = (date_of(day).isoformat() for day in (study.span.first_day, study.span.last_day))
    return Built(
        rows=selection.rows,
        engine=database.name,
        roles=study.settings.roles if study.as_of is None else {"id": ID},
        outcome_roles=study.settings.outcome_roles(study.claims.has_deaths) if study.as_of is None else {},
        biased=biased,
        features=[column.name for column in columns if column.is_feature],
        code_names=find_names(database, study.layout, history.features),
        code_categories=find_ancestors(database, study.layout, history.features),
        account=CohortAccount(attrition=selection.attrition, dirt=dirt, data_start=start, data_end=end),
        warnings=[*warnings, *design_warnings(study, selection)],
        table=_table(study, selection, columns, [history.view, *filter(None, [totals])]),
    )


def _table(study: Study, selection: Selection, columns: Sequence[CohortColumn], by_id: Sequence[str]) -> Frame:
    database = study.database
    names = list(study.settings.arms)
    arms = database.upload(pa.table({"arm": pa.array(range(len(names)), pa.int32()), "arm_name": names}))
    selected = ", ".join(f"{column.sql} AS column{at}" for at, column in enumerate(columns))
    joins = " ".join(f"LEFT JOIN {view} USING (id)" for view in by_id)
    query = f"SELECT {selected} FROM {selection.view} JOIN {arms} USING (arm) {joins}"
    return database.result(query, [column.name for column in columns])
