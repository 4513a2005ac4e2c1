"""What the user should know of a cohort's design, given what the tables turned out to hold."""

from __future__ import annotations

from collections.abc import Iterator

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.dates import day_number
from earl_spark.data.counts import counted
from earl_spark.errors import Problem, listing
from earl_spark.results.cohorts import NO_DATA_END_CODE, NO_DATA_START_CODE

EMPTY_ARM_CODE = "empty_arm"
# A small table can go so long without a line by chance.
_LONGEST_SILENCE = 90
_MONTH = 31

# Each has its code and its message.
Findings = Iterator[tuple[str, str]]


def design_warnings(study: Study, selection: Selection) -> list[Problem]:
    findings = [*_of_emptiness(selection), *_of_tables(study), *_of_start(study, selection)]
    if study.as_of is not None:
        findings += _of_date(study, study.as_of)
    else:
        findings += _of_choices(study, selection)
        if study.settings.outcome is not None:
            findings += [*_of_deaths(study, selection), *_of_end(study, selection), *_of_amounts(study)]
    return [Problem(code, None, message) for code, message in findings]


def _of_emptiness(selection: Selection) -> Findings:
    for step in selection.attrition:
        for arm, people in step.counts.items():
            if not people:
                cause = f"Nobody of {arm!r} is left after the step {step.step!r}."
                yield EMPTY_ARM_CODE, f"{cause} Check that setting, and the tables."
                return


def _of_tables(study: Study) -> Findings:
    lacking = [name for name, has in (("age", study.claims.has_age), ("sex", study.claims.has_sex)) if not has]
    if lacking:
        yield (
            "no_demographics",
            f"The cohort has no {' and no '.join(lacking)}. Map birth_date or birth_year, and sex, for the members.",
        )
    if study.layout.is_omop and study.layout.ancestors is None:
        yield "no_ancestors", "tables.omop has no concept_ancestor, so no concept includes its descendants. Add it."


def _of_start(study: Study, selection: Selection) -> Findings:
    """Enrollment often goes back further than the claims that were extracted. OMOP's periods promise not to."""
    washout = study.settings.washout_days
    if study.layout.is_omop or not washout or selection.extent is None:
        return
    washout_start = selection.extent.first_index_day - washout
    late = [name for name, days in study.calendar.by_table.items() if days.first_day > washout_start + _LONGEST_SILENCE]
    if late:
        exposures = [entry for arm in study.lists.arms for entry in study.entries_of(arm.number)]
        has_exposures = any(study.claims.slots[entry.slot].column.table in late for entry in exposures)
        harm = "long-time users may pass for new ones" if has_exposures else "their look-back there is cut short"
        yield (
            NO_DATA_START_CODE,
            f"Some people's washout begins more than {_LONGEST_SILENCE} days before the first line of {listing(late)}, "
            f"so {harm}. Set data_start to the first day with complete claims.",
        )


def _of_date(study: Study, as_of: int) -> Findings:
    stale = [name for name, days in study.calendar.by_table.items() if as_of - days.last_day > _LONGEST_SILENCE]
    data_end = study.settings.data_end
    if stale:
        cause = f"The lines of {listing(stale)} end more than {_LONGEST_SILENCE} days before as_of"
    elif data_end is not None and as_of - day_number(data_end) > _MONTH:
        cause = "data_end is more than a month before as_of"
    else:
        return
    yield "stale_claims", f"{cause}, so the members look healthier than they are. Use newer tables, or an earlier date."


def _of_choices(study: Study, selection: Selection) -> Findings:
    """These give no count, since one could reveal a step that the report's attrition hides."""
    if selection.left_at["both_arms"]:
        yield (
            "both_arms",
            "Some people left because they later used another arm. That selects on the future, and a switch often "
            "follows a bad outcome. both_arms: first keeps them.",
        )
    if selection.left_at["follow_up"]:
        yield (
            "min_follow_up",
            "min_follow_up_days removed people for what came after their index date, which can bias the effect. "
            "Without it, their shorter follow-up is corrected for.",
        )
    follow_up = study.settings.follow_up
    if study.settings.is_on_treatment and follow_up.grace_days < follow_up.gap_days:
        yield (
            "immortal_gaps",
            "grace_days is less than gap_days, so the end of a long gap counts only for those who live to refill. "
            "That favors an arm with more gaps. Make the two equal.",
        )


def _of_deaths(study: Study, selection: Selection) -> Findings:
    outcome = study.settings.outcome
    if outcome is None or selection.extent is None or not study.claims.has_deaths:
        return
    data_end = study.settings.data_end
    last_day = study.calendar.overall.last_day if data_end is None else day_number(data_end)
    is_lost = f"end_day = enrolled_to AND end_day < {last_day}"
    ((deaths, just_after),) = study.database.rows(f"""
        SELECT count(CASE WHEN end_day = death_day THEN 1 END),
            count(CASE WHEN {is_lost} AND death_day - end_day BETWEEN 1 AND {_MONTH} THEN 1 END)
        FROM {selection.view}
    """)
    if deaths and outcome.sum is not None:
        yield (
            "deaths",
            f"{counted(deaths).capitalize()} people died within the outcome's window, and their sums stop there. "
            "A rule that lowers the sum may favor an arm in which more die. Study deaths too.",
        )
    elif deaths and not outcome.death:
        yield (
            "deaths",
            f"Follow-up ends at death for {counted(deaths)} people, which counts as censoring and not as harm. "
            "To count it as an event, set outcome.death: true.",
        )
    if just_after and (outcome.death or outcome.sum is not None):
        yield (
            "deaths_after_enrollment",
            f"{counted(just_after).capitalize()} people died within a month after their follow-up ended with their "
            "enrollment, and count as lost. If the plan ends coverage before a death, extend those spans to it.",
        )


def _of_end(study: Study, selection: Selection) -> Findings:
    if selection.extent is None:
        return
    covered = study.calendar.by_table
    last_followed = selection.extent.last_followed_day
    early = [name for name in _outcome_tables(study) if covered[name].last_day < last_followed - _LONGEST_SILENCE]
    if early:
        yield (
            NO_DATA_END_CODE,
            f"Some people are followed for more than {_LONGEST_SILENCE} days after the last line of {listing(early)}, "
            "when no outcome could be seen. Set data_end to the last day with complete claims.",
        )
    elif study.settings.data_end is None and study.enrollment.still_open:
        yield (
            "open_spans",
            "Enrollment spans without an end were closed at the last claim. If the latest claims are incomplete, set "
            "data_end to the last day on which they are whole.",
        )


def _outcome_tables(study: Study) -> list[str]:
    """The titles of those that the outcome is seen in. One of results, such as lab values, has no amounts to add."""
    slots = study.claims.slots
    if study.lists.outcome is not None:
        slots = [slots[entry.slot] for entry in study.entries_of(study.lists.outcome.number)]
    elif study.settings.total is None:
        return []
    elif study.settings.total.sum == "amount":
        slots = [slot for slot in slots if slot.has_amounts or not slot.has_values]
    return sorted({slot.column.table for slot in slots} & set(study.calendar.by_table))


def _of_amounts(study: Study) -> Findings:
    total = study.settings.total
    if total is None or total.sum != "amount":
        return
    with_amounts = {slot.column.table for slot in study.claims.slots if slot.has_amounts}
    if lacking := [name for name in _outcome_tables(study) if name not in with_amounts]:
        yield "no_amounts", f"The lines of {listing(lacking)} add 0 to the outcome. If they have an amount, map it."
