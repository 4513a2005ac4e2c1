"""Source → a cohort for each stage, in one pass. Every stage is checked before any is fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.config.stages import history_of
from earl_spark.core.blocks import Sums
from earl_spark.data.columns import Level
from earl_spark.data.conditions import TRUE, UNKNOWN
from earl_spark.data.counts import counted
from earl_spark.data.labels import caseless
from earl_spark.data.profile import Profile, Tally, fingerprint_of, profile_block
from earl_spark.data.records import labels, numbers
from earl_spark.data.roles import assign_roles, request_for
from earl_spark.data.stages import order_problems, request_of_run, when_of
from earl_spark.data.tallies import present
from earl_spark.engines.base import Blocks, Engine, Fingerprint, Frame, Opened, itself
from earl_spark.errors import InputError, Problem, refuse
from earl_spark.rules.columns import Surprises
from earl_spark.steps.census import census_columns, spread_copies, take_census
from earl_spark.steps.cohort import Cohort, block_count, count_units, examine, refuse_totals_row
from earl_spark.steps.incumbent import Incumbent, incumbent_warnings
from earl_spark.steps.stages.records import (
    StageReading,
    Timing,
    faces,
    faces_name,
    stage_view,
    staged_records,
    when_truth,
)


@dataclass(frozen=True)
class StageCohort:
    """The rows that face one decision, and the `settings` of a run that has only that one."""

    settings: Settings
    cohort: Cohort


@dataclass(frozen=True)
class StagedCohort:
    """Everyone faces the first of the `stages`. The `records` are as `records.py` describes them."""

    records: Blocks[pa.Table]
    stages: list[StageCohort]


@dataclass(frozen=True)
class _Findings(Sums):
    """By stage. `unknown` counts the rows of which it is not known whether they face it.

    `passed_by` has the treatments of the rows that do not face it, and `too_early` of those whose `when` is true
    although their follow-up ended before its `at`.
    """

    profiles: dict[int, Profile]
    unknown: dict[int, int]
    passed_by: dict[int, Tally[Level]]
    too_early: dict[int, Tally[Level]]
    surprises: dict[int, Surprises]


def of_stage(problem: Problem, index: int) -> Problem:
    return replace(problem, message=f"Stage {index + 1}: {problem.message}")


@contextmanager
def naming_stage(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError.of([of_stage(problem, index) for problem in error.details]) from None


def read_stages(engine: Engine, data: Frame, settings: Settings, incumbent: Incumbent | None) -> StagedCohort:
    refuse(list(dict.fromkeys(order_problems(settings))))
    incumbents = [None for _ in settings.stages] if incumbent is None else incumbent.by_stage(settings)
    request = request_of_run(settings)
    for index, of_incumbent in enumerate(incumbents):
        if of_incumbent is not None:
            asked = of_incumbent.request
            request = request.joined(replace(asked, columns={f"stage {index + 1} of the rule": asked.names}))
    opened = engine.open(data, request)
    refuse_totals_row(opened)
    by_stage = [settings.of_stage(index) for index in range(len(settings.stages))]
    readings = [_reading(opened, settings, index, by_stage[index], each) for index, each in enumerate(incumbents)]
    names = [name for index, each in enumerate(by_stage) for name in _census_columns(each, index)]
    for_census = list(dict.fromkeys(names))
    read_block = partial(_read_block, stages=readings, for_census=for_census)
    records, census_records, block_findings = opened.blocks.keep(read_block, parts=3)
    findings: _Findings = block_findings.sum(itself) or _Findings({}, {}, {}, {}, {})

    stages: list[StageCohort] = []
    fingerprints = records.map(fingerprint_of)
    for index, (reading, stage_settings) in enumerate(zip(readings, by_stage, strict=True)):
        with naming_stage(index):
            if len(_treatments(findings.too_early.get(index, Tally()))) > 1:
                raise InputError(
                    f"It has at: {settings.stages[index].at:g}, but some who face it have a shorter "
                    f"{settings.clock!r}, and their treatments differ. Correct at, or make their treatment null.",
                    code="bad_values",
                    column=settings.clock,
                )
            if index and index not in findings.profiles:
                raise InputError("Nobody faces this decision. Check its when, and any at.", code="no_rows")
            profile, encoding, warnings = examine(findings.profiles.get(index), reading.roles, stage_settings)
            census = take_census(census_records.map(partial(stage_view, index=index)), encoding, profile.rows, settings)
            if index == 0 and settings.id is None and census.clusters < profile.rows:
                spread = spread_copies(records, block_count(profile, reading.roles) * len(readings), census)
                records, census_records = spread.keep(lambda block: (block, block.select(for_census)), parts=2)
                census = take_census(census_records, encoding, profile.rows, settings)
            facing = census_records.map(partial(stage_view, index=index))
            cohort = Cohort(
                records=records.map(partial(stage_view, index=index)),
                profile=profile,
                encoding=encoding,
                census=census,
                units=count_units(facing, census, encoding, profile.rows, stage_settings),
                warnings=[*warnings, *_warnings(findings, opened, index, settings)],
                source_version=opened.version,
                fingerprint=Fingerprint(fingerprints, findings.profiles[0].fingerprint),
                missing_values=opened.missing or request.missing,
                has_later_stages=index < len(readings) - 1,
                has_later_costs=any(later.treatment_cost for later in by_stage[index + 1 :]),
            )
        stages.append(StageCohort(stage_settings, cohort))
    return StagedCohort(records, stages)


def _reading(
    opened: Opened, settings: Settings, index: int, stage_settings: Settings, incumbent: Incumbent | None
) -> StageReading:
    # Whole numbers that stand for several arms are labels to later stages too.
    labelled = {stage.treatment for stage in settings.stages[:index] if len(stage.arms) > 2}
    when = when_of(settings.stages[index])
    with naming_stage(index):
        refuse([] if when is None else when.misfits(opened.kinds))
        kinds = {name: opened.kinds[name] for name in request_for(stage_settings).names}
        roles = assign_roles(stage_settings, kinds, opened.categories | labelled)
    at, clock = settings.stages[index].at, settings.clock
    timing = None if at is None or clock is None else Timing(clock, at)
    return StageReading(replace(roles, is_later_stage=index > 0), when, incumbent, timing)


def _census_columns(settings: Settings, index: int) -> list[str]:
    return [*census_columns(settings), f"number:{faces_name(index)}"]


def _read_block(
    table: pa.Table, stages: Sequence[StageReading], for_census: list[str]
) -> tuple[pa.Table, pa.Table, _Findings]:
    records, surprises = staged_records(table, stages)
    profiles, unknown, passed_by, too_early = {}, {}, {}, {}
    for index, stage in enumerate(stages):
        unknown[index] = int(np.count_nonzero(when_truth(records, index) == UNKNOWN))
        codes, levels = labels(records, stage.roles.treatment)
        passed_by[index] = Tally.of(codes[~faces(records, index)], levels)
        if stage.when is not None and stage.timing is not None:
            is_early = numbers(records, stage.timing.clock) < stage.timing.at
            too_early[index] = Tally.of(codes[is_early & (stage.when.truth(table.column, len(table)) == TRUE)], levels)
        if len(facing := stage_view(records, index)):
            profiles[index] = profile_block(facing, stage.roles, dropped=0)
    return records, records.select(for_census), _Findings(profiles, unknown, passed_by, too_early, surprises)


def _warnings(findings: _Findings, opened: Opened, index: int, settings: Settings) -> Iterator[Problem]:
    if index == 0:
        yield from opened.warnings
    if index in findings.surprises:
        yield from incumbent_warnings(replace(findings.surprises[index], unknown_when=0))
    if unknown := findings.unknown[index]:
        message = (
            f"when is unknown in {counted(unknown)} rows, where a value is missing, so they do not face this decision. "
        )
        if settings.missing_outcome == "reweight" and settings.followed is None:
            message += "Those with no outcome count as lost before it, so keep it unknown for them."
        else:
            message += "To decide otherwise, use COALESCE or IS NULL in it."
        yield Problem("unknown_when", None, message)
    yield from _when_warnings(findings.passed_by[index], settings, index)


def _treatments(tally: Tally[Level]) -> Counter[str]:
    """Where there is only one, it may just stand for having had no decision."""
    return present(tally.merged(caseless))


def _when_warnings(passed_by: Tally[Level], settings: Settings, index: int) -> Iterator[Problem]:
    stage = settings.stages[index]
    when = when_of(stage)
    treatments = _treatments(passed_by)
    if len(treatments) > 1:
        message = (
            f"{counted(treatments.total())} rows that do not face this decision have {stage.treatment!r} all the same, "
            "with more than one label. Their care is left as it was. If they did face it, change when or at."
        )
        yield Problem("treated_without_decision", stage.treatment, message)
    seen = history_of(settings.stages, index)
    for name in () if when is None else when.ranged:
        if name not in (*seen, *settings.by):
            message = f"when uses {name!r}, which is not in covariates. If it steered this treatment, add it there."
            yield Problem("not_a_covariate", name, message)
