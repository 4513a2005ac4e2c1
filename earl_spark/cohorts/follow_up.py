"""From the index date on: when follow-up ends, and a summed outcome."""

from __future__ import annotations

from earl_spark.cohorts.periods import joined_periods
from earl_spark.cohorts.reversals import STANDING_COPIES
from earl_spark.cohorts.study import Study
from earl_spark.config.cohort import CohortSettings


def days_followed(last_day: str, settings: CohortSettings) -> str:
    """Up to this day. It is 0 for someone who dies or leaves before follow-up starts."""
    return f"greatest({last_day} - index_day - {settings.follow_up.start_day} + 1, 0)"


def observation_end(settings: CohortSettings) -> str:
    """The last day of follow-up by intention to treat, from a candidate's columns. `least` skips nulls."""
    ends = ["enrolled_to", "death_day"]
    if settings.follow_up_days is not None:
        ends.append(window_end(settings))
    return f"least({', '.join(ends)})"


def follow_up_end(settings: CohortSettings) -> str:
    """As `observation_end`. On treatment it also takes the columns of `treatment_ends`."""
    if not settings.is_on_treatment:
        return observation_end(settings)
    return f"least({observation_end(settings)}, supplied_to + {settings.follow_up.grace_days}, switch_day - 1)"


def is_whole(settings: CohortSettings) -> str:
    """A test of a summed outcome. After death nothing more is spent."""
    return f"(end_day = {window_end(settings)} OR end_day = death_day)"


def window_end(settings: CohortSettings) -> str:
    return f"index_day + {settings.follow_up.start_day} + {settings.follow_up_days} - 1"


def episode_end(study: Study) -> str | None:
    """An aggregate of a person's marked lines and index_day: the last day of a stay that already had the outcome's
    diagnosis at the index date. None if no such line can last.

    Doctors repeat that diagnosis on each day of the stay, and none of those lines is a new event.
    """
    outcome = study.lists.outcome
    if outcome is None or all(entry.without_end == entry.lines for entry in study.entries_of(outcome.number)):
        return None
    is_before = "day <= index_day" if study.settings.follow_up.start_day else "day < index_day"
    return f"max(CASE WHEN list_number = {outcome.number} AND is_diagnosis AND {is_before} THEN last_day END)"


def treatment_ends(study: Study, people: str) -> str:
    """A view of id and `supplied_to`, the last day of the refills that follow on from the index date."""
    database = study.database
    # Spark would make list_number = arm a key of the join, and move both tables by it.
    refills = database.view(f"""
        SELECT id, day AS first_day, max(last_day) AS last_day
        FROM {study.marked} JOIN {people} USING (id)
        WHERE {study.lists.is_exposure} AND list_number - arm = 0 GROUP BY id, day
    """)
    episodes = joined_periods(refills, study.settings.follow_up.gap_days)
    return database.view(f"SELECT id, min(last_day) AS supplied_to FROM ({episodes}) AS episodes GROUP BY id")


def sum_outcome(study: Study, people: str, rows: int) -> str:
    """A view of id, `total` and `duplicates`, for those of at most so many `people` who have a line in follow-up."""
    database, settings = study.database, study.settings
    assert settings.total is not None
    lines, is_summed = study.claims.lines, f"slot IN ({study.claims.first_slots})"
    if study.lists.outcome is not None:
        lines, is_summed = study.marked, f"list_number = {study.lists.outcome.number}"
    windows = database.for_lookup(database.view(f"SELECT id, index_day, counts_from, end_day FROM {people}"), rows)
    is_in_window = "day BETWEEN counts_from AND end_day"
    # A total cost without the treatment's own would favour the dearer one.
    is_total_cost = study.lists.outcome is None and settings.total.sum == "amount"
    if is_total_cost and not settings.compares_drugs:
        # The hospital bills for a procedure on lines that may lack its code.
        is_in_window = "day <= end_day AND (day >= index_day OR is_stay AND last_day >= index_day)"
    elif study.lists.outcome is None and not is_total_cost:
        is_summed += " AND NOT is_reversal"
    columns = "id, line, cancelled_copies, slot, amount"
    query = f"SELECT {columns} FROM {lines} JOIN {windows} USING (id) WHERE {is_summed} AND {is_in_window}"
    if is_total_cost and settings.compares_drugs:
        query += f"""
            UNION ALL SELECT {columns} FROM {study.marked} JOIN {windows} USING (id)
            WHERE {study.lists.is_exposure} AND day BETWEEN index_day AND least(counts_from - 1, end_day)
        """
    in_window = database.view(query)
    each = "amount" if settings.total.sum == "amount" else "1"
    # A line counts once, however many of its codes are in the list.
    return database.keep(f"""
        SELECT id, sum({each} * {counted_copies(settings)}) AS total, sum(copies - 1) AS duplicates
        FROM (
            SELECT id, line, amount, max(copies) AS copies
            FROM (
                SELECT id, line, amount, {STANDING_COPIES} AS copies
                FROM {database.by_member(in_window)} GROUP BY id, line, amount, slot
            ) AS by_slot
            GROUP BY id, line, amount
        ) AS distinct_lines
        GROUP BY id
    """)


def counted_copies(settings: CohortSettings) -> str:
    """How often a line counts, of which there are so many `copies`."""
    return "copies" if settings.duplicate_lines == "keep" else "1"
