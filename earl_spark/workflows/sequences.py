"""What every workflow does with several stages: works back through them, and values the whole sequence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

from earl_spark.checks.stages import check_followers, sequence_warnings, worst_of_stages
from earl_spark.checks.verdicts import with_checks, with_verdicts_withheld
from earl_spark.config.sharing import shareable
from earl_spark.data.encoding import POOLED
from earl_spark.engines.base import Frame
from earl_spark.errors import Problem
from earl_spark.results.groups import Evaluation, Group
from earl_spark.results.summary import FORMAT, Summary, stage_summary
from earl_spark.steps.export import FittedStage
from earl_spark.steps.stages.carried import MOST_CONTINUATIONS
from earl_spark.steps.stages.describing import Sequences, evaluate_sequences, with_gains_of_sequence
from earl_spark.steps.stages.followers import count_followers
from earl_spark.steps.stages.reading import StagedCohort, of_stage
from earl_spark.steps.stages.valuing import SequenceValuer
from earl_spark.steps.values import as_learned
from earl_spark.steps.valuing import in_whole_clusters
from earl_spark.workflows.backward import Plan, WorkedBack, work_back
from earl_spark.workflows.run import Run


@dataclass(frozen=True)
class Sequenced:
    """The `summary` is of the plan's first rule. `evaluations` has all of them, and the `valuer` can compare them."""

    summary: Summary
    worked: WorkedBack
    evaluations: list[Evaluation]
    valuer: SequenceValuer
    staged: StagedCohort

    def fitted(self, rule: int = 0) -> list[FittedStage]:
        """By stage."""
        return [stage.fitted[rule] for stage in self.worked.stages]

    def weights_frame(self, run: Run) -> Frame:
        fingerprint = self.staged.stages[0].cohort.fingerprint
        return run.engine.weights_frame(self.worked.table, self.worked.columns, run.weights_folder, fingerprint)


def follow_sequences(run: Run, staged: StagedCohort, plan: Plan) -> Sequenced:
    settings = run.settings
    worked = work_back(run, staged, plan)
    if run.folder is not None:
        run.engine.write_weights(worked.table, worked.columns, run.folder.staging / "weights")

    first = worked.stages[0]
    valuer = SequenceValuer(
        endings=in_whole_clusters(worked.endings, first.weights),
        arms=first.weights.encoding.arm_count,
        origin=first.weights.origin,
        clustered=first.weights.clustered,
        sign=settings.sign,
        folds=settings.rule.cv_folds,
    )
    fixed = Sequences(worked.sequences, plan.rules, [stage.weights.encoding for stage in worked.stages])
    by_population, by_rule = evaluate_sequences(valuer, fixed, range(len(first.summary.groups)))
    most_arms = max(encoding.arm_count for encoding in fixed.encodings)
    if plan.learns:
        by_population = {number: as_learned(each, most_arms, settings.sign) for number, each in by_population.items()}
        by_rule = [as_learned(each, most_arms, settings.sign) for each in by_rule]
    followers = count_followers(worked.endings)

    review = first.summary.review
    summary = replace(
        first.summary,
        format=FORMAT,
        review=review and with_gains_of_sequence(review, valuer, most_arms if plan.learns else 2),
        settings=shareable(settings) | {"clip": first.summary.settings["clip"]},
        warnings=[*_warnings(worked, fixed), *sequence_warnings(followers.of_sequences)],
        checks=worst_of_stages([stage.summary.checks or [] for stage in worked.stages]),
    )
    summary = with_checks(summary, [check_followers(followers.where_it_matters)], settings)
    failed = summary.failed_checks
    groups = [
        _group(group, by_population[population], [*failed, *_failed_in_any_stage(group, worked)])
        for population, group in enumerate(summary.groups)
    ]
    # Earlier rules are learned from later ones, so one stage's failure casts doubt on all.
    stages = [
        stage_summary(with_verdicts_withheld(stage.summary, failed), index + 1, given.when, followers.by_stage[index])
        for index, (stage, given) in enumerate(zip(worked.stages, settings.stages, strict=True))
    ]
    summary = replace(summary, groups=groups, stages=stages)
    if summary.learned is not None and summary.combined is not None:
        summary = replace(summary, learned=replace(summary.learned, combined=groups[POOLED].evaluation))
    return Sequenced(summary, worked, [each.withheld(failed) for each in by_rule], valuer, staged)


def _group(of_first_stage: Group, evaluation: Evaluation, failed: list[str]) -> Group:
    """A subpopulation that is too thin for the first stage is so for them all."""
    if of_first_stage.evaluation.aipw.value["rule"] is None:
        nothing = replace(of_first_stage.evaluation, share_treated=None, recommended_by_observed=None, arms=None)
        evaluation = replace(nothing, sequences=[])
    return replace(of_first_stage, evaluation=evaluation.withheld(failed), tuning=None)


def _failed_in_any_stage(of_first_stage: Group, worked: WorkedBack) -> list[str]:
    """A later stage lacks the subpopulations in which nobody faces it, so they are matched by their labels."""
    alike = [group for stage in worked.stages for group in stage.summary.groups if group.group == of_first_stage.group]
    return [code for group in alike for code in group.evaluation.withheld_by or []]


def _warnings(worked: WorkedBack, fixed: Sequences) -> Iterator[Problem]:
    for index, stage in enumerate(worked.stages):
        yield from (of_stage(warning, index) for warning in stage.summary.warnings)
    if (in_all := prod(encoding.arm_count for encoding in fixed.encodings)) > len(fixed.sequences):
        message = (
            f"There are over {MOST_CONTINUATIONS} ways to go on from the first stage, so the rule was set against only "
            f"{len(fixed.sequences)} of the {in_all:,} fixed sequences. Another may do as well as the rule."
        )
        yield Problem("sequences_left_out", None, message)
