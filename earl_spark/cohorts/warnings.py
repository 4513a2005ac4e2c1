"""What the user should know of a cohort's design, given what the tables turned out to hold."""

from __future__ import annotations

from collections.abc import Iterator

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.study import Study
from earl_spark.data.counts import counted
from earl_spark.errors import Problem

EMPTY_ARM_CODE = "empty_arm"
# Claims take some weeks to arrive, so a shorter silence before the end says little.
_LONGEST_SILENCE = 90


def design_warnings(study: Study, selection: Selection) -> list[Problem]:
    messages = dict(_of_tables(study, selection))
    messages |= _of_follow_up(study, selection) if study.as_of is None else _of_date(study, study.as_of)
    return [Problem(code, None, message) for code, message in messages.items()]


def _emptiness(selection: Selection) -> str | None:
    """What to say if nobody is left in an arm."""
    for step in selection.attrition:
        for arm, people in step.counts.items():
            if not people:
                return f"Nobody of {arm!r} is left after the step {step.step!r}. Check that setting, and the tables."
    return None


def _of_tables(study: Study, selection: Selection) -> Iterator[tuple[str, str]]:
    if message := _emptiness(selection):
        yield EMPTY_ARM_CODE, message
    lacking = [name for name, has in (("age", study.claims.has_age), ("sex", study.claims.has_sex)) if not has]
    if lacking:
        yield (
            "no_demographics",
            f"The cohort has no {' and no '.join(lacking)}. Map birth_date or birth_year, and sex, for the members.",
        )
    if study.layout.is_omop and study.layout.ancestors is None:
        yield "no_ancestors", "tables.omop has no concept_ancestor, so no concept includes its descendants. Add it."
    if unknown := selection.left_at["unknown_members"]:
        yield (
            "unknown_members",
            f"{counted(unknown).capitalize()} exposed people are not in the table of members, and were left out. "
            "Check that the tables write ids alike.",
        )


def _last_day(study: Study) -> int:
    return max(entry.last_day for entry in study.entries if entry.last_day is not None)


def _of_date(study: Study, as_of: int) -> Iterator[tuple[str, str]]:
    if as_of - _last_day(study) > _LONGEST_SILENCE:
        yield (
            "stale_claims",
            f"The claims end more than {_LONGEST_SILENCE} days before as_of, so the members look healthier than they "
            "are. Use newer tables, or an earlier date.",
        )


def _of_follow_up(study: Study, selection: Selection) -> Iterator[tuple[str, str]]:
    settings = study.settings
    if switchers := selection.left_at["both_arms"]:
        yield (
            "both_arms",
            f"{counted(switchers).capitalize()} people left because they later used the other arm. That selects on "
            "the future, and a switch often follows a bad outcome. both_arms: first keeps them.",
        )
    if short := selection.left_at["follow_up"]:
        yield (
            "min_follow_up",
            f"min_follow_up_days removed {counted(short)} people for what came after their index date, which can "
            "bias the effect. Without it, their shorter follow-up is corrected for.",
        )
    if settings.outcome is None:
        return
    ((deaths, unseen),) = study.database.rows(f"""
        SELECT count(CASE WHEN end_day = death_day THEN 1 END),
            count(CASE WHEN end_day > {_last_day(study) + _LONGEST_SILENCE} THEN 1 END)
        FROM {selection.view}
    """)
    if deaths and settings.total is not None:
        yield (
            "deaths",
            f"{counted(deaths).capitalize()} people died within the outcome's window, and their sums stop there. "
            "A rule that lowers the sum may favor an arm in which more die. Study deaths too.",
        )
    elif deaths and not settings.outcome.death:
        yield (
            "deaths",
            f"Follow-up ends at death for {counted(deaths)} people, which counts as censoring and not as harm. "
            "To count it as an event, set outcome.death: true.",
        )
    if settings.data_end is None and unseen:
        yield (
            "no_data_end",
            f"{counted(unseen).capitalize()} people are followed for more than {_LONGEST_SILENCE} days after the last "
            "claim, when no event could be seen. Set data_end to the last day with complete claims.",
        )
    elif settings.data_end is None and study.enrollment.still_open:
        yield (
            "no_data_end",
            "Enrollment spans without an end were closed at the last claim. If the latest claims are incomplete, set "
            "data_end to the last day on which they are whole.",
        )
