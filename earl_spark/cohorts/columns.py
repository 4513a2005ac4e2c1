"""The columns of the finished cohort: the name of each, and its expression."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from earl_spark.cohorts.candidates import control_end, event_day, finding
from earl_spark.cohorts.follow_up import days_followed, is_whole
from earl_spark.cohorts.history import History
from earl_spark.cohorts.lists import Listed
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.claims import AMOUNT_SCALE
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.code_lists import Control
from earl_spark.config.cohort import (
    CALENDAR_TIME,
    COMPETING_DEATH,
    DEATH_TIME,
    DIED,
    EVENT,
    ID,
    INDEX_DATE,
    INDEX_YEAR,
    TIME,
    TREATMENT,
)
from earl_spark.data.names import name_key
from earl_spark.errors import InputError

_DAYS_IN_A_YEAR = 365.25


@dataclass(frozen=True)
class CohortColumn:
    """`sql` is an expression of the candidates' columns, the history's, the summed outcome's, and `arm_name`."""

    name: str
    sql: str
    is_feature: bool = False


def cohort_columns(study: Study, history: History) -> list[CohortColumn]:
    settings = study.settings
    index_date = study.database.dialect.date_of_day.format("index_day")
    columns = [CohortColumn(ID, "stated_id"), CohortColumn(INDEX_DATE, index_date)]
    passed_on = carried("member", settings.member_columns)
    if study.as_of is None:
        columns += [CohortColumn(TREATMENT, "arm_name"), *_outcome_columns(study)]
        passed_on |= carried("index", settings.index_columns)
    columns += [CohortColumn(name, sql, is_feature=True) for name, sql in _features(study, history)]
    columns.append(CohortColumn(INDEX_YEAR, _count(f"year({index_date})")))
    columns += [CohortColumn(name, role) for role, name in passed_on.items()]
    columns += [CohortColumn(control.name, _rate(control)) for control in study.lists.controls]
    times_used = Counter(name_key(column.name) for column in columns)
    for column in columns:
        if times_used[name_key(column.name)] > 1:
            raise InputError(
                f"The cohort would have two columns named {column.name!r}. Rename the flag, value, negative control, "
                "outcome or carried column that has this name.",
                code="duplicate_column",
                column=column.name,
            )
    return columns


def _outcome_columns(study: Study) -> list[CohortColumn]:
    settings, outcome = study.settings, study.settings.outcome
    if outcome is None:
        return []
    whole_follow_up = _count(days_followed("end_day", settings))
    died = [CohortColumn(DIED, "CASE WHEN death_day = end_day THEN 1 ELSE 0 END")]
    if outcome.sum is not None:
        total = _amount("total") if outcome.sum == "amount" else "CAST(coalesce(total, 0) AS DOUBLE)"
        columns = [
            CohortColumn(outcome.name, f"CASE WHEN {is_whole(settings)} THEN {total} END"),
            CohortColumn(TIME, whole_follow_up),
        ]
        return columns + died if study.claims.has_deaths else columns
    if_dead = 1 if outcome.death else COMPETING_DEATH
    event = f"CASE WHEN {event_day(study)} <= end_day THEN 1 WHEN death_day = end_day THEN {if_dead} ELSE 0 END"
    columns = [
        CohortColumn(TIME, _count(days_followed(f"least(end_day, {event_day(study)})", settings))),
        CohortColumn(EVENT, event),
    ]
    return [*columns, *died, CohortColumn(DEATH_TIME, whole_follow_up)] if study.claims.has_deaths else columns


def _features(study: Study, history: History) -> list[tuple[str, str]]:
    features = []
    if study.claims.has_age:
        features.append(("age", "age"))
    if study.claims.has_sex:
        features.append(("sex", "sex"))
    features.append((CALENDAR_TIME, f"1970 + CAST(index_day AS DOUBLE) / {_DAYS_IN_A_YEAR}"))
    features += [(f"{domain}_days", _count(f"days{at}")) for at, domain in enumerate(history.counted_domains)]
    if study.claims.has_amounts:
        features.append(("prior_amount", _amount("amount")))
    features += [(flag.name, _count(finding(flag))) for flag in study.lists.flags]
    features += [(value.name, finding(value)) for value in study.lists.values]
    if study.feature_domains:
        features.append(("codes", f"coalesce(codes, {study.database.dialect.no_codes})"))
    return features


def _rate(control: Listed[Control]) -> str:
    """For a whole window. A plain count would be lower in the arm that loses more members."""
    days_seen = f"greatest({control_end(control)} - index_day, 1)"
    return f"CAST(coalesce({finding(control)}, 0) AS DOUBLE) * {control.codes.days} / {days_seen}"


def _count(expression: str) -> str:
    return f"CAST(coalesce({expression}, 0) AS INT)"


def _amount(expression: str) -> str:
    return f"CAST(coalesce({expression}, 0) AS DOUBLE) / {AMOUNT_SCALE}"
