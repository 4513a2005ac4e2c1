"""Everyone who might enter the cohort, with their index date, and what decides whether they do."""

from __future__ import annotations

from earl_spark.cohorts.databases.base import select_list
from earl_spark.cohorts.follow_up import episode_end, follow_up_end, observation_end, treatment_ends
from earl_spark.cohorts.lists import Listed
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.dates import NO_DAY
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.code_lists import CodeList, Control

OLDEST = 120


def finding(listed: Listed[CodeList]) -> str:
    """The column of `find_candidates` that says what a member has of this list. It is null for no lines at all."""
    return f"finding{listed.number}"


def event_day(study: Study) -> str:
    """The first day of follow-up with the outcome's codes, from the columns of `find_candidates`. It may be null."""
    outcome = study.lists.outcome
    return NO_DAY if outcome is None or study.settings.total is not None else finding(outcome)


def control_end(control: Listed[Control]) -> str:
    """The last day on which it is looked for, from the columns of `find_candidates`."""
    return f"least(enrolled_to, death_day, index_day + {control.codes.days})"


def find_candidates(study: Study) -> str:
    """A query with a row for each person, whose columns are null where they are not known:

    id, arm, index_day   `arm` counts from 0. Of those that start on one day, it is the first
    switch_day           the first exposure to another arm; or, as of a date, the first to any
    stated_id, sex, death_day, member0, ...   the members' own
    stated_age, age      `age` leaves out what is impossible
    enrolled_from, enrolled_to   the period that holds the index date
    counts_from          the first day on which a line can be part of the outcome
    end_day, observed_to   the last day of follow-up, and what that would be by intention to treat
    finding0, ..., index0, ...
    """
    database = study.database
    people = database.keep(_people(study, database.view(_starts(study))))
    joined = [database.view(query) for query in (_findings(study, people), _index_line(study, people)) if query]
    end_day = observed_to = NO_DAY
    if study.as_of is None:
        end_day, observed_to = follow_up_end(study.settings), observation_end(study.settings)
        if study.settings.is_on_treatment:
            joined.append(treatment_ends(study, people))
    joins = " ".join(f"LEFT JOIN {view} USING (id)" for view in joined)
    return f"""
        SELECT *, CASE WHEN stated_age BETWEEN 0 AND {OLDEST} THEN stated_age END AS age,
            {end_day} AS end_day, {observed_to} AS observed_to
        FROM {people} {joins}
    """


def _starts(study: Study) -> str:
    if study.as_of is not None:
        exposed = f"SELECT id, min(day) AS switch_day FROM {study.marked} WHERE {study.lists.is_exposure} GROUP BY id"
        return f"""
            SELECT id, 0 AS arm, {study.as_of} AS index_day, switch_day, {NO_DAY} AS episode_to
            FROM {study.members.view} LEFT JOIN ({exposed}) AS exposed USING (id)
        """
    arms = range(len(study.lists.arms))
    firsts = ", ".join(f"min(CASE WHEN list_number = {arm} THEN day END) AS first{arm}" for arm in arms)
    started = " ".join(f"WHEN first{arm} = first_exposure THEN {arm}" for arm in arms)
    others = ", ".join(f"CASE WHEN arm <> {arm} THEN first{arm} END" for arm in arms)
    is_exposure = study.lists.is_exposure
    lines, episode_to = f"{study.marked} WHERE {is_exposure}", episode_end(study)
    if episode_to is not None:
        index_day = f"min(CASE WHEN {is_exposure} THEN day END) OVER (PARTITION BY id)"
        lines = f"(SELECT *, {index_day} AS index_day FROM {study.marked}) AS dated WHERE index_day IS NOT NULL"
    return f"""
        SELECT id, arm, first_exposure AS index_day, least({others}) AS switch_day, episode_to
        FROM (
            SELECT *, CASE {started} END AS arm FROM (
                SELECT id, min(CASE WHEN {is_exposure} THEN day END) AS first_exposure, {firsts},
                    {episode_to or NO_DAY} AS episode_to
                FROM {lines} GROUP BY id
            ) AS firsts
        ) AS started
    """


def _people(study: Study, starts: str) -> str:
    index_date, birth_date = (study.database.dialect.date_of_day.format(day) for day in ("index_day", "birth_day"))
    completed_years = f"floor(({_as_digits(index_date)} - {_as_digits(birth_date)}) / 10000)"
    by_year = f"CASE WHEN abs(birth_year) < 10000 THEN year({index_date}) - floor(birth_year) END"
    of_members = ["stated_id", "sex", "death_day", *carried("member", study.settings.member_columns)]
    counts_from = f"greatest(index_day + {study.settings.follow_up.start_day}, episode_to + 1)"
    return f"""
        SELECT starts.id, arm, index_day, switch_day, {", ".join(of_members)}, {counts_from} AS counts_from,
            CAST(coalesce({completed_years}, {by_year}) AS INT) AS stated_age,
            periods.first_day AS enrolled_from, periods.last_day AS enrolled_to
        FROM {starts} AS starts
        LEFT JOIN {study.members.view} AS members ON members.id = starts.id
        LEFT JOIN {study.enrollment.periods} AS periods
            ON periods.id = starts.id AND index_day BETWEEN periods.first_day AND periods.last_day
    """


def _as_digits(date: str) -> str:
    """Such as 20240131. The difference of two, in ten thousands, is completed years."""
    return f"(year({date}) * 10000 + month({date}) * 100 + dayofmonth({date}))"


def _findings(study: Study, people: str) -> str | None:
    lists, dialect = study.lists, study.database.dialect
    lookback = study.settings.features.lookback_days

    def days_with(test: str) -> str:
        return dialect.count_distinct.format(f"CASE WHEN {test} THEN day END")

    columns = {}
    for criterion in [*lists.require, *lists.exclude]:
        on_index_date = "true" if criterion.codes.index_day else "false"
        columns[finding(criterion)] = days_with(_before(criterion, criterion.codes.within_days, on_index_date))
    for flag in lists.flags:
        test = _before(flag, flag.codes.within_days or lookback, study.is_index_feature)
        columns[finding(flag)] = f"max(CASE WHEN {test} THEN 1 END)"
    for value in lists.values:
        is_recent = f"day >= index_day - {value.codes.within_days or lookback}"
        test = f"{_before(value, None)} AND {is_recent} AND value IS NOT NULL"
        columns[finding(value)] = dialect.latest.format(test, "day", "value")
    for control in lists.controls:
        is_in_window = f"day > index_day AND day <= {control_end(control)}"
        columns[finding(control)] = days_with(f"list_number = {control.number} AND {is_in_window}")
    if lists.outcome is not None and study.settings.total is None:
        is_event = f"list_number = {lists.outcome.number} AND day BETWEEN counts_from AND enrolled_to"
        columns[finding(lists.outcome)] = f"min(CASE WHEN {is_event} THEN day END)"
    if not columns:
        return None
    return f"""
        SELECT id, {select_list(columns)} FROM {study.marked} JOIN {people} USING (id)
        WHERE NOT {study.lists.is_exposure} GROUP BY id
    """


def _before(listed: Listed[CodeList], within_days: int | None, on_index_date: str = "false") -> str:
    """A line that started earlier counts if it lasts into the window, and one `on_index_date` if that test is true."""
    test = f"list_number = {listed.number} AND (day < index_day OR day = index_day AND {on_index_date})"
    return test if within_days is None else f"{test} AND last_day >= index_day - {within_days}"


def _index_line(study: Study, people: str) -> str | None:
    """Of several on the index date, the one whose columns sort first."""
    columns = list(carried("index", study.settings.index_columns))
    if not columns or study.as_of is not None:
        return None
    order = ", ".join(f"{column} NULLS LAST" for column in columns)
    return f"""
        SELECT id, {", ".join(columns)} FROM (
            SELECT id, {", ".join(columns)}, row_number() OVER (PARTITION BY id ORDER BY {order}) AS line_number
            FROM {study.marked} JOIN {people} USING (id) WHERE list_number = arm AND day = index_day
        ) AS index_lines WHERE line_number = 1
    """
