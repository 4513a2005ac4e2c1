"""The features that every line adds to: codes, days with care, and amounts.

Of the index date only the diagnoses are read, and of later days nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.census import Entry
from earl_spark.cohorts.databases.base import select_list
from earl_spark.cohorts.follow_up import counted_copies
from earl_spark.cohorts.study import SAME_ENTRY, Study, entry_columns
from earl_spark.cohorts.vocabulary import feature_of
from earl_spark.config.code_lists import plain_domain


@dataclass(frozen=True)
class History:
    """`view` has a row for each member with any line in the look-back:

    id, codes, amount
    days0, days1, ...    the days with a line of each of the `counted_domains`
    duplicates, outside  how many lines repeat another, and how many are outside enrollment
    unfinished           how many last to the index date, other than those of drugs. Their amounts are left out, since
                         the bill for a stay includes the treatment
    """

    view: str
    counted_domains: list[str]
    features: list[Entry]


def read_history(study: Study, selection: Selection) -> History:
    database, dialect = study.database, study.database.dialect
    counted_domains = list(dict.fromkeys([*study.feature_domains, *filter(None, [study.layout.visits])]))
    is_feature = _which_are_features(study)
    book = _upload_book(study, counted_domains, is_feature)
    starts = database.view(f"SELECT id, index_day, enrolled_from FROM {selection.view}")
    starts = database.for_lookup(starts, selection.rows)

    first_day = f"index_day - {study.settings.features.lookback_days}"
    lines = database.view(f"""
        SELECT lines.id, entry, day, line, amount, day BETWEEN {first_day} AND index_day - 1 AS is_recent,
            day < enrolled_from AS is_early,
            coalesce(may_leak AND day < index_day AND last_day >= index_day, false) AS is_unfinished
        FROM {study.claims.lines} AS lines
        JOIN {starts} AS starts ON starts.id = lines.id
        JOIN {book} AS book ON {SAME_ENTRY}
        WHERE day <= index_day AND (day < index_day OR {study.is_index_feature})
            AND (day >= {first_day} OR last_day >= {first_day})
    """)
    distinct_lines = f"""
        SELECT id, entry, day, amount, is_recent, is_early, count(*) AS copies, max(is_unfinished) AS is_unfinished
        FROM {database.by_member(lines)} GROUP BY id, entry, day, line, amount, is_recent, is_early
    """
    has_amount = "is_first AND is_recent AND NOT is_unfinished"
    columns = {
        "codes": dialect.sorted_set.format("feature"),
        "amount": f"sum(CASE WHEN {has_amount} THEN amount * {counted_copies(study.settings)} END)",
        "duplicates": "sum(CASE WHEN is_first THEN copies - 1 END)",
        "outside": "count(CASE WHEN is_first AND is_early AND earlier.id IS NULL THEN 1 END)",
        "unfinished": "count(CASE WHEN is_unfinished THEN 1 END)",
    }
    for number in range(len(counted_domains)):
        test = f"is_recent AND domain_number = {number}"
        columns[f"days{number}"] = dialect.count_distinct.format(f"CASE WHEN {test} THEN day END")
    view = database.keep(f"""
        SELECT lines.id, {select_list(columns)}
        FROM ({distinct_lines}) AS lines
        JOIN {book} AS book ON book.entry = lines.entry
        LEFT JOIN {_earlier_periods(study, starts)} AS earlier
            ON earlier.id = lines.id AND day BETWEEN earlier.first_day AND earlier.last_day
        GROUP BY lines.id
    """)
    features = [entry for entry, is_one in zip(study.entries, is_feature, strict=True) if is_one]
    return History(view, counted_domains, features)


def _which_are_features(study: Study) -> list[bool]:
    """For each entry of the census."""
    barred_lists = [*study.lists.arms, *filter(None, [study.lists.no_features])]
    barred = {position for listed in barred_lists for position in study.matches.by_list[listed.number]}
    return [
        bool(entry.code) and entry.domain in study.feature_domains and position not in barred
        for position, entry in enumerate(study.entries)
    ]


def _upload_book(study: Study, counted_domains: list[str], is_feature: list[bool]) -> str:
    """What each entry adds to. One that adds to nothing is left out, and so are its lines."""
    slots = study.claims.slots
    numbers = {domain: number for number, domain in enumerate(counted_domains)}
    used = [
        (entry, is_one)
        for entry, is_one in zip(study.entries, is_feature, strict=True)
        if entry.domain in numbers or (slots[entry.slot].is_first and not study.layout.is_omop)
    ]
    entries = [entry for entry, _ in used]
    # All that a drug's line says is known on its first day.
    of_drugs = {"drug", *(plain_domain(domain) for arm in study.lists.arms for domain in arm.codes.by_domain)}
    columns = {
        "entry": pa.array(range(len(used)), pa.int32()),
        "feature": pa.array([feature_of(entry) if is_one else None for entry, is_one in used], pa.string()),
        "domain_number": pa.array([_counted_as(entry, study, numbers) for entry in entries], pa.int32()),
        "is_first": pa.array([slots[entry.slot].is_first for entry in entries], pa.bool_()),
        "is_diagnosis": pa.array([entry.domain in study.diagnosis_domains for entry in entries], pa.bool_()),
        "may_leak": pa.array(
            [slots[entry.slot].is_first and entry.domain not in of_drugs for entry in entries], pa.bool_()
        ),
    }
    return study.database.upload(pa.table(entry_columns(entries) | columns))


def _counted_as(entry: Entry, study: Study, numbers: dict[str, int]) -> int | None:
    """OMOP's concept 0 is care that has no standard code. A blank is no care of that domain."""
    return numbers.get(entry.domain) if entry.code or study.layout.is_omop else None


def _earlier_periods(study: Study, starts: str) -> str:
    earlier = study.database.view(f"""
        SELECT id, first_day, last_day FROM {study.enrollment.periods} JOIN {starts} USING (id)
        WHERE last_day < enrolled_from
    """)
    return study.database.for_lookup(earlier, study.enrollment.rows)
