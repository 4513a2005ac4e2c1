"""From the index date on: when follow-up ends, and a summed outcome."""

from __future__ import annotations

from earl_spark.cohorts.periods import joined_periods
from earl_spark.cohorts.study import Study
from earl_spark.config.cohort import CohortSettings


def follow_up_end(settings: CohortSettings) -> str:
    """An expression of a candidate's columns, and on treatment of `treatment_ends`. `least` skips nulls."""
    ends = ["enrolled_to", "death_day"]
    days = settings.follow_up.days if settings.total is None else settings.total.days
    if days is not None:
        ends.append(f"index_day + {days - 1}")
    if settings.is_on_treatment:
        ends += [f"supplied_to + {settings.follow_up.grace_days}", "switch_day - 1"]
    return f"least({', '.join(ends)})"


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


def sum_outcome(study: Study, cohort: str) -> str:
    """A view of id, `total` and `duplicates`, for the members of the `cohort` who have any line in their follow-up."""
    database, settings = study.database, study.settings
    assert settings.total is not None
    lines, is_summed = study.claims.lines, f"slot IN ({study.claims.first_slots})"
    if study.lists.outcome is not None:
        lines, is_summed = study.marked, f"list_number = {study.lists.outcome.number}"
    in_window = database.view(f"""
        SELECT id, line, slot, amount FROM {lines} JOIN {cohort} USING (id)
        WHERE {is_summed} AND day BETWEEN index_day AND end_day
    """)
    each = "amount" if settings.total.sum == "amount" else "1"
    # A line counts once, however many of its codes are in the list.
    return database.keep(f"""
        SELECT id, sum({each} * {counted_copies(settings)}) AS total, sum(copies - 1) AS duplicates
        FROM (
            SELECT id, line, amount, max(copies) AS copies
            FROM (
                SELECT id, line, amount, count(*) AS copies
                FROM {database.by_member(in_window)} GROUP BY id, line, amount, slot
            ) AS by_slot
            GROUP BY id, line, amount
        ) AS distinct_lines
        GROUP BY id
    """)


def counted_copies(settings: CohortSettings) -> str:
    """How often a line counts, of which there are so many `copies`."""
    return "copies" if settings.duplicate_lines == "keep" else "1"
