"""The columns of the finished cohort: the name of each, and its expression."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from earl_spark.cohorts.candidates import control_end, finding
from earl_spark.cohorts.history import History
from earl_spark.cohorts.lists import Listed
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.claims import AMOUNT_SCALE
from earl_spark.cohorts.tables.layout import carried
from earl_spark.config.code_lists import Control
from earl_spark.config.cohort import EVENT, ID, INDEX_DATE, TIME, TREATMENT
from earl_spark.data.names import name_key
from earl_spark.errors import InputError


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
    columns += [CohortColumn(name, sql, is_feature=True) for name, sql in _features(study, history, index_date)]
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
    outcome = study.settings.outcome
    if outcome is None:
        return []
    if outcome.sum is not None:
        # After death nothing more is spent, so the total is whole.
        is_whole = f"end_day = index_day + {outcome.days} - 1 OR end_day = death_day"
        total = _amount("total") if outcome.sum == "amount" else "CAST(coalesce(total, 0) AS DOUBLE)"
        return [
            CohortColumn(outcome.name, f"CASE WHEN {is_whole} THEN {total} END"),
            CohortColumn(TIME, _count("end_day - index_day + 1")),
        ]
    event_days = ["death_day"] if outcome.death else []
    if study.lists.outcome is not None:
        event_days.append(finding(study.lists.outcome))
    has_event = " OR ".join(f"{day} <= end_day" for day in event_days)
    return [
        CohortColumn(TIME, _count(f"least(end_day, {', '.join(event_days)}) - index_day + 1")),
        CohortColumn(EVENT, f"CASE WHEN {has_event} THEN 1 ELSE 0 END"),
    ]


def _features(study: Study, history: History, index_date: str) -> list[tuple[str, str]]:
    features = []
    if study.claims.has_age:
        features.append(("age", "age"))
    if study.claims.has_sex:
        features.append(("sex", "sex"))
    features.append(("index_year", _count(f"year({index_date})")))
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
