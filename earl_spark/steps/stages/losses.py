"""Patients who are censored or lost, before the last decision or after it.

One who is lost before a decision might have faced it, so cannot just keep an outcome of usual care. Follow-up is cut
into a *leg* from each decision to the next. In each, those who are lost are corrected for by what was known at its
start, and the outcome of those who reach the next is what they carry back from there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.config.settings import Settings
from earl_spark.core.blocks import Sums
from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import Completer, FollowUpSums, MissingOutcomes
from earl_spark.core.nuisance.totals import Totals
from earl_spark.data.checks import profile_problems
from earl_spark.data.choose_encoding import choose_encoding
from earl_spark.data.conditions import FALSE, UNKNOWN
from earl_spark.data.encoding import Encoding, Patients
from earl_spark.data.profile import Profile, merge_spellings, profile_block
from earl_spark.data.records import array, numbers, with_column
from earl_spark.data.roles import Roles, assign_roles
from earl_spark.engines.base import Blocks, itself
from earl_spark.errors import Problem, refuse
from earl_spark.steps.censoring import Completion, completion_regression, fit_completion, follow_up_warnings
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.labels import list_labels
from earl_spark.steps.regressions import Regression
from earl_spark.steps.stages.carried import StagedBlock
from earl_spark.steps.stages.reading import StagedCohort
from earl_spark.steps.stages.records import faces, faces_name, flag_of_stage, when_truth

_AT_END_OF_LEG = "outcome of the leg"


@dataclass(frozen=True)
class Legs:
    """The decisions are made at these `times` on the `clock`, a column. Without one, the `times` only count them.

    A decision is `made_at_visit` if some who faced it were last seen at just that time.
    """

    encoding: Encoding
    clock: str | None
    times: list[float]
    made_at_visit: list[bool]

    def reached(self, records: pa.Table, index: int) -> Array:
        """Marks the rows that were still followed at this decision, whether or not they faced it."""
        if index == len(self.times):
            return np.zeros(len(records), bool)
        is_judged = when_truth(records, index) != UNKNOWN
        if self.clock is None:
            is_there = is_judged | ~np.isnan(self.encoding.seen_outcomes(records))
        else:
            followed = numbers(records, self.clock)
            # Else being lost at that visit would depend on facing the decision, which the earlier leg cannot see.
            is_censored = np.isnan(self.encoding.seen_outcomes(records))
            was_at_visit = self.made_at_visit[index] & is_judged & is_censored & (followed == self.times[index])
            is_there = (followed > self.times[index]) | was_at_visit
        return is_there | faces(records, index) | self.reached(records, index + 1)

    def lost(self, records: pa.Table) -> Array:
        """How many in each leg."""
        is_unseen = np.isnan(self.encoding.seen_outcomes(records))
        reaching = [np.count_nonzero(is_unseen & self.reached(records, index)) for index in range(len(self.times) + 1)]
        return -np.diff(reaching)

    def is_in_leg(self, records: pa.Table, _: Patients, index: int) -> Array:
        return self.reached(records, index)

    def response(self, records: pa.Table, _: Patients, index: int) -> Array:
        """Of a leg but the last, as its learner takes it."""
        outcome = array(records, _AT_END_OF_LEG)
        if self.clock is None:
            return outcome
        end = self.times[index + 1]
        time = np.where(self.reached(records, index + 1), end, np.minimum(numbers(records, self.clock), end))
        return np.column_stack([outcome, time])


@dataclass(frozen=True)
class Losses:
    """The `cohort` has every row, with every stage's columns as covariates. By leg, its `settings` have those known."""

    cohort: Cohort
    settings: list[Settings]
    legs: Legs
    lost: list[int]
    warnings: list[Problem]


@dataclass(frozen=True)
class Corrected:
    """The `blocks` after a leg's correction."""

    blocks: Blocks[StagedBlock]
    follow_up: FollowUpSums
    warnings: list[Problem]


@dataclass(frozen=True)
class _Findings(Sums):
    """`lost` is by leg. `unseen` (stages, 2) counts rows with no outcome whose `when` is false, and is unknown."""

    profile: Profile
    lost: Array
    unseen: Array


def find_losses(staged: StagedCohort, settings: Settings) -> Losses | None:
    """None if every outcome was seen."""
    first = staged.stages[0].cohort
    if not first.profile.unseen_outcomes.counts:
        return None
    by_leg = [_leg_settings(staged, settings, index) for index in range(len(staged.stages))]
    roles = _roles(staged, settings, by_leg[-1])
    legs = _legs(staged, settings)
    findings = staged.records.sum(partial(_survey, roles=roles, legs=legs))
    profile, _ = merge_spellings(findings.profile, roles)
    refuse(profile_problems(profile, roles, by_leg[-1]))
    cohort = replace(first, profile=profile, encoding=choose_encoding(profile, roles, by_leg[-1]), warnings=[])
    warnings = list(_without_clock(findings.unseen)) if legs.clock is None else []
    return Losses(cohort, by_leg, legs, findings.lost.tolist(), warnings)


def _without_clock(unseen: Array) -> Iterator[Problem]:
    for number, (not_facing, unknown) in enumerate(unseen.tolist(), 1):
        if not_facing and not unknown:
            message = (
                f"The when of stage {number} is known for every row with no outcome, so nobody counts as lost before "
                "that decision. If some were, the values are biased: make it null for them, without COALESCE."
            )
            yield Problem("none_lost_before", None, message)


def _leg_settings(staged: StagedCohort, settings: Settings, index: int) -> Settings:
    """The first treatment is the arm, and the later ones are covariates, as are eligibility and who faced them."""
    first = staged.stages[0].settings
    names = [name for name in staged.stages[index].settings.covariates if name != first.treatment]
    names += [name for earlier in range(index + 1) for name in _flags(staged, earlier)]
    for later, stage in enumerate(settings.stages[1 : index + 1], 1):
        names += [stage.treatment] if stage.when is None else [stage.treatment, faces_name(later)]
    unused = dict.fromkeys(("rule_covariates", "never_treat", "must_treat"))
    changes = {"covariates": tuple(dict.fromkeys(names)), "missing": "impute", "categorical": (), "trusted": ()}
    return first.model_copy(update=unused | changes)


def _flags(staged: StagedCohort, index: int) -> list[str]:
    return [flag_of_stage(flag, index) for flag in staged.stages[index].cohort.encoding.roles.flags]


def _roles(staged: StagedCohort, settings: Settings, of_last_leg: Settings) -> Roles:
    all_roles = [stage.cohort.encoding.roles for stage in staged.stages]
    kinds = {name: kind for roles in all_roles for name, kind in roles.kinds.items()}
    for index in range(len(all_roles)):
        kinds |= dict.fromkeys((faces_name(index), *_flags(staged, index)), "integer")
    labelled = {name for roles in all_roles for name in (*roles.categories, roles.treatment)}
    return assign_roles(of_last_leg, kinds, labelled)


def _legs(staged: StagedCohort, settings: Settings) -> Legs:
    clock = settings.clock
    times, made_at_visit = [-np.inf], [False]
    for stage, facing in zip(settings.stages[1:], staged.stages[1:], strict=True):
        times.append(stage.at or 0.0)
        made_at_visit.append(clock is not None and facing.cohort.profile.numbers[clock].low == stage.at)
    return Legs(staged.stages[0].cohort.encoding, clock, times, made_at_visit)


def _survey(records: pa.Table, roles: Roles, legs: Legs) -> _Findings:
    is_unseen = np.isnan(legs.encoding.seen_outcomes(records))
    truths = [when_truth(records, index)[is_unseen] for index in range(len(legs.times))]
    unseen = np.array([[np.count_nonzero(truth == each) for each in (FALSE, UNKNOWN)] for truth in truths])
    return _Findings(profile_block(records, roles, dropped=0), legs.lost(records), unseen)


def correct_leg(blocks: Blocks[StagedBlock], losses: Losses, index: int) -> Corrected:
    """For the leg that starts with the decision at this index."""
    settings, legs = losses.settings[index], losses.legs
    cohort = list_labels(replace(losses.cohort, records=blocks.map(_with_outcome)), settings)
    is_last = index == len(legs.times) - 1
    regression = completion_regression(cohort, settings)
    if not is_last:
        regression = _up_to_next_decision(regression, losses, index)
    regression = replace(regression, emphases=(partial(legs.is_in_leg, index=index),))
    completion, warnings = fit_completion(cohort, regression, settings)
    corrected, block_sums = blocks.keep(_Correction(completion, legs, index, is_last).correct, parts=2)
    follow_up = block_sums.sum(itself)
    return Corrected(corrected, follow_up, [*warnings, *follow_up_warnings(losses.lost[index], follow_up, settings)])


def _up_to_next_decision(regression: Regression[Completer], losses: Losses, index: int) -> Regression[Completer]:
    settings = losses.settings[index]
    make = MissingOutcomes if losses.legs.clock is None else Totals
    learner = make(losses.cohort.encoding.arm_count, settings.sign, settings.seed)
    return replace(regression, learner=learner, response=partial(losses.legs.response, index=index))


def _with_outcome(block: StagedBlock) -> pa.Table:
    return with_column(block.records, _AT_END_OF_LEG, block.carried.scores[:, 0])


@dataclass(frozen=True)
class _Correction:
    completion: Completion
    legs: Legs
    index: int
    is_last: bool

    def correct(self, block: StagedBlock) -> tuple[StagedBlock, FollowUpSums | None]:
        rows = np.flatnonzero(self.legs.reached(block.records, self.index))
        if not len(rows):
            return block, None
        completed, sums = self.completion.complete(_with_outcome(block).take(rows))
        before = block.carried[rows]
        # Every policy differs from the first by what the later decisions add, which is known only of those not lost.
        weight = np.ones(len(rows)) if self.is_last else completed.weight
        assert weight is not None

        def corrected(outcomes: Array) -> Array:
            return (completed.outcome + weight * np.nan_to_num(outcomes.T - before.scores[:, 0])).T

        after = replace(
            before,
            scores=corrected(before.scores),
            weights=before.weights * weight[:, None],
            delivered=corrected(before.delivered),
            targets=None if before.targets is None else corrected(before.targets),
            observed=corrected(before.observed),
            unweighted=completed.outcome if self.is_last else before.unweighted,
        )
        return replace(block, carried=block.carried.with_rows(rows, after)), sums
