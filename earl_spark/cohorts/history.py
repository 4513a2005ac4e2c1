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
from earl_spark.cohorts.reversals import STANDING_COPIES
from earl_spark.cohorts.study import SAME_ENTRY, Study, entry_columns
from earl_spark.cohorts.vocabulary import feature_of

# A code of the index stay is a complication if over this share of those who have it had it in no other way.
_MOSTLY_NEW = 0.8


@dataclass(frozen=True)
class History:
    """`view` has a row for each member with any line in the look-back:

    id, codes, amount
    days0, days1, ...    the days with a line of each of the `counted_domains`
    duplicates, outside  how many lines repeat another, and how many are outside enrollment
    unfinished           how many are stays that last to the index date. Their amounts are left out, since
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
        SELECT lines.id, entry, day, line, cancelled_copies, amount,
            day BETWEEN {first_day} AND index_day - 1 AS is_recent, day < enrolled_from AS is_early,
            is_stay AND last_day >= index_day AS is_unfinished
        FROM {study.claims.lines} AS lines
        JOIN {starts} AS starts ON starts.id = lines.id
        JOIN {book} AS book ON {SAME_ENTRY}
        WHERE day <= index_day AND (day < index_day OR {study.is_index_feature})
            AND (day >= {first_day} OR last_day >= {first_day})
    """)
    distinct_lines = f"""
        SELECT id, entry, day, amount, is_recent, is_early, is_unfinished, {STANDING_COPIES} AS copies
        FROM {database.by_member(lines)} GROUP BY id, entry, day, line, amount, is_recent, is_early, is_unfinished
    """
    has_amount = "is_first AND is_recent AND NOT is_unfinished"
    columns = {
        "codes": dialect.sorted_set.format(_known_feature(study, lines, book)),
        "amount": f"sum(CASE WHEN {has_amount} THEN amount * {counted_copies(study.settings)} END)",
        "duplicates": "sum(CASE WHEN is_first THEN copies - 1 END)",
        "outside": "count(CASE WHEN is_first AND is_early AND earlier.id IS NULL THEN 1 END)",
        "unfinished": "count(CASE WHEN is_first AND is_recent AND is_unfinished THEN 1 END)",
    }
    for number in range(len(counted_domains)):
        test = f"is_recent AND domain_number = {number}"
        columns[f"days{number}"] = dialect.count_distinct.format(f"CASE WHEN {test} THEN day END")
    view = database.keep(f"""
        SELECT lines.id, {select_list(columns)}
        FROM ({distinct_lines}) AS lines
        JOIN {book} AS book ON book.entry = lines.entry
        LEFT JOIN {_earlier_periods(study)} AS earlier
            ON earlier.id = lines.id AND day BETWEEN earlier.first_day AND earlier.last_day
        GROUP BY lines.id
    """)
    features = [entry for entry, is_one in zip(study.entries, is_feature, strict=True) if is_one]
    return History(view, counted_domains, features)


def _known_feature(study: Study, lines: str, book: str) -> str:
    """A line's feature, unless it is likely to be a complication of the treatment.

    A stay is coded at discharge. Its first diagnosis says why it began, but the others mix what the patient came with
    and what followed. Those that the cohort's patients seldom had before their stay are taken to have followed.
    """
    slots = study.claims.slots
    if all(slots[entry.slot].is_first or entry.without_end == entry.lines for entry in study.entries):
        return "feature"
    in_doubt = "is_unfinished AND may_follow"
    rows = study.database.rows(f"""
        SELECT feature_number FROM (
            SELECT feature_number, id, min(CASE WHEN {in_doubt} THEN 1 ELSE 0 END) AS is_new
            FROM {lines} JOIN {book} USING (entry) WHERE feature IS NOT NULL GROUP BY feature_number, id
        ) AS by_patient
        GROUP BY feature_number HAVING avg(is_new) > {_MOSTLY_NEW}
    """)
    if not rows:
        return "feature"
    complications = ", ".join(str(number) for (number,) in rows)
    return f"CASE WHEN NOT ({in_doubt} AND feature_number IN ({complications})) THEN feature END"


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
    features = [feature_of(entry) if is_one else None for entry, is_one in used]
    feature_numbers = {feature: number for number, feature in enumerate(dict.fromkeys(features))}
    # The outcome's own diagnosis is no event during the index stay, so it must be adjusted for.
    of_outcome = set() if study.lists.outcome is None else set(study.entries_of(study.lists.outcome.number))
    columns = {
        "entry": pa.array(range(len(used)), pa.int32()),
        "feature": pa.array(features, pa.string()),
        "feature_number": pa.array([feature_numbers[feature] for feature in features], pa.int32()),
        "domain_number": pa.array([_counted_as(entry, study, numbers) for entry in entries], pa.int32()),
        "is_first": pa.array([slots[entry.slot].is_first for entry in entries], pa.bool_()),
        "is_diagnosis": pa.array([entry.domain in study.diagnosis_domains for entry in entries], pa.bool_()),
        "may_follow": pa.array(
            [not slots[entry.slot].is_first and entry not in of_outcome for entry in entries], pa.bool_()
        ),
    }
    return study.database.upload(pa.table(entry_columns(entries) | columns))


def _counted_as(entry: Entry, study: Study, numbers: dict[str, int]) -> int | None:
    """OMOP's concept 0 is care that has no standard code. A blank is no care of that domain."""
    return numbers.get(entry.domain) if entry.code or study.layout.is_omop else None


def _earlier_periods(study: Study) -> str:
    """Each member's periods of enrollment but the last. Most have none, so this is a short table."""
    earlier = study.database.view(f"""
        SELECT id, first_day, last_day
        FROM (SELECT *, max(first_day) OVER (PARTITION BY id) AS latest FROM {study.enrollment.periods}) AS periods
        WHERE first_day < latest
    """)
    return study.database.for_lookup(earlier, study.enrollment.rows)
