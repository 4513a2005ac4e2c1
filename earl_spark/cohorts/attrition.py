"""The steps by which candidates leave. Each person is counted once, under the arm that they started first."""

from __future__ import annotations

from dataclasses import dataclass

from earl_spark.cohorts.candidates import find_candidates, finding
from earl_spark.cohorts.follow_up import days_followed, window_end
from earl_spark.cohorts.lists import Listed
from earl_spark.cohorts.study import Study
from earl_spark.config.code_lists import Criterion
from earl_spark.results.cohorts import CohortStep

AS_OF_ARM = "members"


@dataclass(frozen=True)
class Step:
    """`test` is true of a candidate who stays. One that looks past the index date names its `setting`."""

    words: str
    test: str
    setting: str | None = None


@dataclass(frozen=True)
class Extent:
    """Over all who stay. As of a date nobody is followed, and all are that date."""

    first_index_day: int
    last_index_day: int
    last_followed_day: int


@dataclass(frozen=True)
class Selection:
    """`view` has the candidates who stay.

    For each setting that dropped people for what came after their index date, `with_dropped` has a query of the
    cohort without that setting, in which `is_dropped` marks them.
    """

    view: str
    rows: int
    attrition: list[CohortStep]
    with_dropped: dict[str, str]
    extent: Extent | None


def select_cohort(study: Study) -> Selection:
    database = study.database
    steps = _steps_as_of(study) if study.as_of is not None else _steps(study)
    # A test that is null fails.
    cases = " ".join(f"WHEN NOT coalesce({step.test}, false) THEN {at}" for at, step in enumerate(steps))
    judged = database.keep(f"""
        SELECT *, CASE {cases} ELSE {len(steps)} END AS steps_passed FROM ({find_candidates(study)}) AS candidates
    """)
    counts = database.rows(f"SELECT arm, steps_passed, count(*) FROM {judged} GROUP BY arm, steps_passed")
    arms = [AS_OF_ARM] if study.as_of is not None else list(study.settings.arms)
    attrition = []
    with_dropped = {}
    for at, step in enumerate(steps):
        staying: dict[str, int | None] = {
            name: sum(people for arm, passed, people in counts if arm == number and passed > at)
            for number, name in enumerate(arms)
        }
        attrition.append(CohortStep(step=step.words, counts=staying))
        if step.setting is not None and any(passed == at for _, passed, _ in counts):
            others = " AND ".join(f"({other.test})" for other in steps if other is not step)
            with_dropped[step.setting] = f"SELECT *, NOT ({step.test}) AS is_dropped FROM {judged} WHERE {others}"
    rows = sum(people for _, passed, people in counts if passed == len(steps))
    view = database.view(f"SELECT * FROM {judged} WHERE steps_passed = {len(steps)}")
    (days,) = database.rows(f"SELECT min(index_day), max(index_day), max(coalesce(end_day, index_day)) FROM {view}")
    return Selection(view, rows, attrition, with_dropped, Extent(*days) if rows else None)


def _steps(study: Study) -> list[Step]:
    settings = study.settings
    steps = [Step("exposed", "true")]
    two, other, every = ("both", "the other", "both") if len(settings.arms) == 2 else ("two", "another", "all")
    steps.append(Step(f"did not start {two} arms on one day", "switch_day IS NULL OR switch_day > index_day"))
    if settings.both_arms == "exclude":
        steps.append(Step(f"never used {other} arm", "switch_day IS NULL", "both_arms"))
    steps.append(Step("in the table of members", "stated_id IS NOT NULL"))
    steps += _enrollment_steps(study)
    if settings.common_period:
        steps.append(Step(f"started when {every} arms were in use", _in_common_period(study)))
    if settings.total is not None:
        # Of later starters only those who die would have a whole total.
        words = f"started {settings.total.days:,} days before the claims end"
        steps.append(Step(words, f"{window_end(settings)} <= {study.span.last_day}"))
    steps += _eligibility_steps(study)
    if settings.min_follow_up_days:
        days = settings.min_follow_up_days
        is_followed = f"{days_followed('end_day', settings)} >= {days}"
        steps.append(Step(f"could be followed for {days:,} days", is_followed, "min_follow_up_days"))
    return steps


def _steps_as_of(study: Study) -> list[Step]:
    not_started = Step("not exposed before", "switch_day IS NULL OR switch_day >= index_day")
    return [Step("in the table of members", "true"), *_enrollment_steps(study), not_started, *_eligibility_steps(study)]


def _enrollment_steps(study: Study) -> list[Step]:
    steps = [Step("enrolled on the index date", "enrolled_from IS NOT NULL")]
    if days := study.settings.washout_days:
        steps.append(Step(f"enrolled for {days:,} days before", f"index_day - enrolled_from >= {days}"))
    return steps


def _in_common_period(study: Study) -> str:
    """It is taken over all exposures, whoever had them."""
    arms = [study.entries_of(arm.number) for arm in study.lists.arms]
    start = max(min(entry.first_day for entry in entries if entry.first_day is not None) for entries in arms)
    end = min(max(entry.last_day for entry in entries if entry.last_day is not None) for entries in arms)
    return f"index_day BETWEEN {start} AND {end}"


def _eligibility_steps(study: Study) -> list[Step]:
    settings = study.settings
    steps = []
    if study.claims.has_deaths:
        steps.append(Step("alive on the index date", "death_day IS NULL OR death_day >= index_day"))
    if settings.min_age is not None:
        steps.append(Step(f"aged {settings.min_age} or more", f"age >= {settings.min_age}"))
    if settings.max_age is not None:
        steps.append(Step(f"aged {settings.max_age} or less", f"age <= {settings.max_age}"))
    steps += [Step(f"with {_in_words(criterion)}", _has(criterion)) for criterion in study.lists.require]
    steps += [Step(f"without {_in_words(criterion)}", f"NOT {_has(criterion)}") for criterion in study.lists.exclude]
    return steps


def _has(criterion: Listed[Criterion]) -> str:
    return f"(coalesce({finding(criterion)}, 0) >= {criterion.codes.at_least})"


def _in_words(criterion: Listed[Criterion]) -> str:
    codes = criterion.codes
    times = f" on {codes.at_least} days" if codes.at_least > 1 else ""
    if codes.within_days == 0:
        return f"{criterion.name} on the index date"
    window = "before" if codes.within_days is None else f"in the {codes.within_days:,} days before"
    return f"{criterion.name}{times} {window}{' or on the index date' if codes.index_day else ''}"
