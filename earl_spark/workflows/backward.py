"""Backward induction: from the last stage to the first, each is weighed and learned as a run of its own would be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from earl_spark.checks.verdicts import check_weights
from earl_spark.config.rule import RuleSettings
from earl_spark.core.hashing import assign_folds
from earl_spark.data.encoding import Encoding
from earl_spark.data.records import array
from earl_spark.data.stages import request_of_run
from earl_spark.engines.base import Blocks, WeightColumns
from earl_spark.io.diagnosis import naming_odd_rows
from earl_spark.progress.forecast import Step
from earl_spark.progress.tracker import begin
from earl_spark.results.summary import Summary
from earl_spark.steps.code_screening import screen_codes
from earl_spark.steps.cohort import Cohort, noticing_changes
from earl_spark.steps.comparison import method_name
from earl_spark.steps.export import FittedStage
from earl_spark.steps.incumbent import Incumbent, check_labels
from earl_spark.steps.labels import list_labels, summarize_labels
from earl_spark.steps.learners import choose_learners
from earl_spark.steps.nuisances import FittedNuisances, fit_nuisances
from earl_spark.steps.prescribing import study_prescribing
from earl_spark.steps.regressions import ByRow, outcome_response
from earl_spark.steps.rules import check_fitting, fit_rules, make_learners
from earl_spark.steps.stages.carried import Arms, Carried, StagedBlock, fixed_sequences, from_stage, policy_response
from earl_spark.steps.stages.carrying import Carrying, Chooser
from earl_spark.steps.stages.losses import correct_leg, find_losses
from earl_spark.steps.stages.reading import StagedCohort, naming_stage, read_stages
from earl_spark.steps.stages.records import without_columns
from earl_spark.steps.stages.valuing import Ending
from earl_spark.steps.weights import Weights, make_weights
from earl_spark.steps.weights_table import weights_table
from earl_spark.workflows.pipeline import Weighed, describe_weights, learn, screened, value_incumbent
from earl_spark.workflows.run import Run


@dataclass(frozen=True)
class Plan:
    """The rules to follow, in this order: the run's own if it `learns`, the `rivals`, and any incumbent."""

    learns: bool = True
    rivals: Sequence[RuleSettings] = ()
    has_incumbent: bool = False

    @property
    def rules(self) -> int:
        return self.learns + len(self.rivals) + self.has_incumbent


@dataclass(frozen=True)
class WorkedStage:
    """One stage's `summary` and `weights`, of the first rule. `fitted` has each rule that was learned."""

    summary: Summary
    weights: Weights
    fitted: list[FittedStage]


@dataclass(frozen=True)
class WorkedBack:
    """`stages` are in their order. The `table` is the weights table, with these `columns`."""

    stages: list[WorkedStage]
    sequences: list[Arms]
    endings: Blocks[Ending]
    table: Blocks[pa.Table]
    columns: WeightColumns


def read_staged(run: Run, incumbent: Incumbent | None = None, rivals: Sequence[RuleSettings] = ()) -> StagedCohort:
    """Whatever any stage would refuse is refused here, before the long work."""
    begin(Step.READING, f"Reading and checking the cohort ({run.engine.name} engine)")
    with naming_odd_rows(run.data, request_of_run(run.settings).names):
        staged = read_stages(run.engine, run.data, run.settings, incumbent)
    run.closing.enter_context(noticing_changes(staged.stages[0].cohort))
    for index, stage in enumerate(staged.stages):
        with naming_stage(index):
            for rule in (stage.settings.rule, *rivals):
                make_learners(stage.cohort, stage.settings, rule)
            choose_learners(stage.cohort, stage.settings)
            check_fitting(stage.cohort, stage.settings)
            if incumbent is not None:
                check_labels(incumbent.rule.stages[index], stage.cohort.encoding)
    return staged


def work_back(run: Run, staged: StagedCohort, plan: Plan) -> WorkedBack:
    cohorts = [stage.cohort for stage in staged.stages]
    sequences = fixed_sequences([cohort.encoding.listed_arms for cohort in cohorts])
    rules = [*(stage.settings.rule for stage in staged.stages), *plan.rivals]
    has_targets = any(rule.method == "q_learning" for rule in rules)
    start = partial(_start, encoding=cohorts[0].encoding, plan=plan, stages=len(cohorts), has_targets=has_targets)
    blocks = staged.records.map(start)
    losses = find_losses(staged, run.settings)
    if losses is not None:
        cohorts[0] = replace(cohorts[0], warnings=[*cohorts[0].warnings, *losses.warnings])

    worked: list[WorkedStage] = []
    for index in reversed(range(len(cohorts))):
        rows = cohorts[index].profile.rows
        begin(Step.NUISANCES, f"Stage {index + 1} of {len(cohorts)}: fitting the models for {rows:,} rows")
        with naming_stage(index):
            if losses is not None and losses.lost[index]:
                corrected = correct_leg(blocks, losses, index)
                blocks = corrected.blocks
                cohorts[index] = replace(cohorts[index], warnings=[*cohorts[index].warnings, *corrected.warnings])
                # The last leg with any losses is the one that may outlast the follow-up.
                cohorts[0] = replace(cohorts[0], follow_up=cohorts[0].follow_up or corrected.follow_up)
            work = _StageWork(replace(run, settings=staged.stages[index].settings), blocks, index, plan, sequences)
            stage, carrying = work.do(cohorts[index])
        worked.insert(0, stage)
        if index:
            # The models of who is lost read every column.
            done_with = _first_used_at(cohorts, index) if losses is None else set()
            (blocks,) = blocks.keep(partial(_go_back, carrying=carrying, done_with=done_with), parts=1)

    columns = _weight_columns(run.settings.id, len(cohorts), len(sequences))
    endings, table = blocks.keep(partial(_end, carrying=carrying, columns=columns), parts=2)
    return WorkedBack(worked, sequences, endings, table, columns)


@dataclass(frozen=True)
class _StageWork:
    """The `run` has the settings of the stage at this `index`."""

    run: Run
    blocks: Blocks[StagedBlock]
    index: int
    plan: Plan
    sequences: list[Arms]

    def do(self, cohort: Cohort) -> tuple[WorkedStage, Carrying]:
        settings = self.run.settings
        later = from_stage(self.sequences, self.index + 1)
        cohort = study_prescribing(list_labels(self._following(cohort, policy=0), settings), settings)
        cohort = summarize_labels(cohort, settings)
        responses: list[ByRow] = [outcome_response]
        if cohort.has_later_stages:
            responses += [partial(policy_response, policy=policy) for policy in range(1, self.plan.rules + len(later))]
        nuisances = fit_nuisances(cohort, settings, responses)
        begin(Step.WEIGHTS, "Computing the augmented weights")
        weights = make_weights(cohort, nuisances, settings)
        summary = check_weights(describe_weights(self.run, cohort, weights, nuisances), cohort, weights, settings)
        weighed = Weighed(cohort, weights, summary)

        fitted = []
        if self.plan.learns:
            narrow = screened(weighed, settings)
            rules, summary = learn(self.run, replace(narrow, cohort=self._to_fit(narrow.cohort, 0, settings.rule)))
            fitted.append(FittedStage(narrow.cohort, rules, settings))
        else:
            summary = value_incumbent(self.run, weighed)
        fitted += [self._rival(weighed, nuisances, policy) for policy in range(1, 1 + len(self.plan.rivals))]

        choosers = [_chooser(each, cohort.encoding) for each in fitted]
        carrying = Carrying(
            index=self.index,
            weighing=weights.weighing,
            merits=weights.merits,
            splitting=nuisances.splitting,
            outcomes=nuisances.outcomes[1:],
            choosers=[*choosers, Chooser()] if self.plan.has_incumbent else choosers,
            later=later,
            from_here=from_stage(self.sequences, self.index),
        )
        return WorkedStage(summary, weights, fitted), carrying

    def _rival(self, weighed: Weighed, nuisances: FittedNuisances, policy: int) -> FittedStage:
        """It is learned from what its own later rules would bring."""
        settings, rule = self.run.settings, self.plan.rivals[policy - 1]
        begin(Step.RULES, f"Fitting {method_name(rule, among=[settings.rule])}")
        cohort, weights = self._following(weighed.cohort, policy), weighed.weights
        if cohort.has_later_stages:
            weights = make_weights(cohort, replace(nuisances, outcomes=nuisances.outcomes[policy:]), settings)
        narrow = screen_codes(cohort, weights, settings)
        to_fit = self._to_fit(narrow.cohort, policy, rule)
        rules = fit_rules(to_fit, narrow.weights, settings, rule, self.run.engine.parallel)
        return FittedStage(narrow.cohort, rules, settings)

    def _to_fit(self, cohort: Cohort, policy: int, rule: RuleSettings) -> Cohort:
        """Q-learning alone reads the records, and goes by its own models of the later stages."""
        return self._following(cohort, policy, of_targets=rule.method == "q_learning")

    def _following(self, cohort: Cohort, policy: int, of_targets: bool = False) -> Cohort:
        view = partial(StagedBlock.facing, index=self.index, policy=policy, of_targets=of_targets)
        return replace(cohort, records=self.blocks.map(view))


def _chooser(stage: FittedStage, of_nuisances: Encoding) -> Chooser:
    encoding = stage.cohort.encoding
    chooser = Chooser(stage.rules.scorer, scores_effects=stage.rules.settings.method == "q_learning")
    if encoding is of_nuisances:
        return chooser
    return replace(chooser, encoding=encoding, columns=encoding.design_columns(stage.settings.rule_columns))


def _start(records: pa.Table, encoding: Encoding, plan: Plan, stages: int, has_targets: bool) -> StagedBlock:
    outcome = encoding.seen_outcomes(records)
    return StagedBlock(records, Carried.of(outcome, plan.rules, stages, has_targets))


def _first_used_at(cohorts: list[Cohort], index: int) -> set[str]:
    earlier = {name for cohort in cohorts[:index] for name in cohort.encoding.roles.kinds}
    return set(cohorts[index].encoding.roles.kinds) - earlier


def _go_back(block: StagedBlock, carrying: Carrying, done_with: set[str]) -> tuple[StagedBlock]:
    return (StagedBlock(without_columns(block.records, done_with), carrying.carry(block)),)


def _weight_columns(id_column: str | None, stages: int, sequences: int) -> WeightColumns:
    chances = [f"propensity_stage{number}" for number in range(1, stages + 1)]
    return WeightColumns(id_column, (*chances, "w_rule", *(f"w_sequence{each}" for each in range(1, sequences + 1))))


def _end(block: StagedBlock, carrying: Carrying, columns: WeightColumns) -> tuple[Ending, pa.Table]:
    records, carried, weighing = block.records, carrying.carry(block), carrying.weighing
    figures = [*carried.chances.T, carried.scores[:, 0], *carried.scores.T[carried.rule_count :]]
    by_name = {
        name: pa.array(np.asarray(figure, float), from_pandas=True)
        for name, figure in zip(columns.figures, figures, strict=True)
    }
    fold = assign_folds(array(records, "cluster"), weighing.folds, weighing.seed)
    return Ending.of(records, carried, weighing), weights_table(records, fold, by_name)
