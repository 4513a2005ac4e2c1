"""What the user should know of a cohort's design, given what the tables turned out to hold."""

from __future__ import annotations

from collections.abc import Iterator

from earl_spark.cohorts.attrition import Selection
from earl_spark.cohorts.span import LONGEST_SILENCE
from earl_spark.cohorts.study import Study
from earl_spark.cohorts.tables.dates import date_of, day_number
from earl_spark.errors import InputError, Problem, listing

EMPTY_ARM_CODE = "empty_arm"
_LONGEST_MONTH = 31

# Each has its code and its message.
Findings = Iterator[tuple[str, str]]


def design_warnings(study: Study, selection: Selection) -> list[Problem]:
    findings = [*_of_emptiness(study, selection), *_of_tables(study), *_of_look_back(study, selection)]
    findings += _of_icd_revisions(study)
    if study.as_of is not None:
        findings += _of_date(study, study.as_of)
    else:
        findings += [*_of_choices(study, selection), *_of_deaths(study), *_of_amounts(study)]
    return [Problem(code, None, message) for code, message in findings]


def _of_emptiness(study: Study, selection: Selection) -> Findings:
    for step in selection.attrition:
        for arm, people in step.counts.items():
            if not people:
                message = f"Nobody of {arm!r} is left after the step {step.step!r}. Check that setting, and the tables."
                if step.step.startswith("enrolled") or step.step.endswith("claims end"):
                    message += (
                        f" The claims are taken to be complete from {date_of(study.span.first_day)} "
                        f"to {date_of(study.span.last_day)}. If they cover more, set data_start and data_end."
                    )
                yield EMPTY_ARM_CODE, message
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


def _of_look_back(study: Study, selection: Selection) -> Findings:
    """Of the domains that hold only features. The others set the span of the data."""
    if selection.extent is None:
        return
    washout_start = max(selection.extent.first_index_day - study.settings.washout_days, study.span.first_day)
    of_features = [feed for feed in study.span.feeds if feed.is_broad and feed.domain in study.feature_domains]
    studied = {feed.domain for holding in study.span.for_start for feed in holding}
    late = [
        feed for feed in of_features if feed.domain not in studied and feed.first_day > washout_start + LONGEST_SILENCE
    ]
    if late:
        yield (
            "no_data_start",
            f"The lines of {listing(sorted({feed.domain for feed in late}))} start late, so the first patients lack "
            f"those features. If they matter, set data_start: {date_of(max(feed.first_day for feed in late))}.",
        )


def _of_icd_revisions(study: Study) -> Findings:
    """Refuses to score members by a list that cannot see the claims of that date."""
    for blind in study.span.blind_lists:
        if study.as_of is not None and blind.misses(study.as_of, study.as_of):
            raise InputError(f"{blind.cause}. Add its {blind.lacks} codes.", code="one_icd_revision")
        is_left_out = study.as_of is None and not study.span.is_unseen_by(blind)
        effect = ", so those days are left out of the study" if is_left_out else ""
        yield "one_icd_revision", f"{blind.cause}{effect}. Add its {blind.lacks} codes, if it has any."


def _of_date(study: Study, as_of: int) -> Findings:
    """Refuses a date for which most of the look-back is unseen, unless data_end vouches for it."""
    data_end = study.settings.data_end
    last_day = study.calendar.overall.last_day if data_end is None else day_number(data_end)
    harm = "so the members look healthier than they are. Use newer tables, or an earlier date."
    longest = max(study.settings.features.lookback_days / 2, LONGEST_SILENCE)
    if as_of - last_day > longest and any(feed.is_broad for feed in study.span.feeds):
        message = f"The claims end on {date_of(last_day)}, {as_of - last_day:,} days before as_of, {harm}"
        raise InputError(message, code="stale_claims")
    if stale := [name for name, days in study.calendar.by_table.items() if as_of - days.last_day > LONGEST_SILENCE]:
        yield "stale_claims", f"The lines of {listing(stale)} end more than {LONGEST_SILENCE} days before as_of, {harm}"
    elif data_end is not None and as_of - last_day > _LONGEST_MONTH:
        yield "stale_claims", f"data_end is more than a month before as_of, {harm}"


def _of_choices(study: Study, selection: Selection) -> Findings:
    """These give no count, since one could reveal a step that the report's attrition hides."""
    if "both_arms" in selection.with_dropped:
        yield (
            "both_arms",
            "Some people left because they later used another arm. That selects on the future, and a switch often "
            "follows a bad outcome. both_arms: first keeps them.",
        )
    if "min_follow_up_days" in selection.with_dropped:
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


def _of_deaths(study: Study) -> Findings:
    if study.settings.outcome is not None and not study.claims.has_deaths:
        yield "no_deaths", "The tables tell of no deaths, so a patient who died counts as one who left."


def _of_amounts(study: Study) -> Findings:
    total = study.settings.total
    if total is None or total.sum != "amount":
        return
    slots = study.claims.slots
    if study.lists.outcome is not None:
        summed = [slots[entry.slot] for entry in study.entries_of(study.lists.outcome.number)]
    else:
        # A table of results, such as lab values, has no amounts to add.
        summed = [slot for slot in slots if not slot.has_values and slot.column.table in study.calendar.by_table]
    if lacking := sorted({slot.column.table for slot in summed if not slot.has_amounts}):
        yield "no_amounts", f"The lines of {listing(lacking)} add 0 to the outcome. If they have an amount, map it."
