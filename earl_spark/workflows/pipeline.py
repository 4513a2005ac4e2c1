"""source → cohort → nuisances → weights → rules → value. The workflows are made of these three stages."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

from earl_spark.artifacts.run_folder import unfinished_runs, write_checkpoint
from earl_spark.checks.verdicts import check_weights, give_verdicts
from earl_spark.config.settings import Settings
from earl_spark.config.sharing import shareable
from earl_spark.data.encoding import POOLED
from earl_spark.data.roles import request_for
from earl_spark.engines.base import Frame
from earl_spark.errors import InputError, Problem
from earl_spark.io.diagnosis import naming_odd_rows
from earl_spark.progress.forecast import Step
from earl_spark.progress.tracker import begin
from earl_spark.results.groups import Group, TrainedOnly
from earl_spark.results.summary import FORMAT, Summary, stage_summary
from earl_spark.steps.censoring import complete_outcomes
from earl_spark.steps.code_screening import screen_codes
from earl_spark.steps.cohort import Cohort, noticing_changes, read_cohort
from earl_spark.steps.evaluation import COMBINED, evaluate_incumbent, evaluate_rules
from earl_spark.steps.forms import form_warnings
from earl_spark.steps.incumbent import Incumbent, check_stages
from earl_spark.steps.labels import list_labels, summarize_labels
from earl_spark.steps.nuisances import Nuisances, fit_nuisances
from earl_spark.steps.prescribing import describe_one_sided, study_prescribing
from earl_spark.steps.reuse import attach_weights, check_settings_match
from earl_spark.steps.reviewing import describe_review
from earl_spark.steps.rules import FittedRules, check_fitting, fit_rules, make_learners
from earl_spark.steps.summary import describe_groups, describe_terms
from earl_spark.steps.usual_care import keep_usual_care
from earl_spark.steps.warnings import rule_warnings, weight_warnings
from earl_spark.steps.weighing import WeightedRows
from earl_spark.steps.weights import Weights, make_weights
from earl_spark.version import __version__
from earl_spark.workflows.run import Run


class Studied(Protocol):
    """What has a weights table: one decision's cohort, or a sequence."""

    @property
    def summary(self) -> Summary: ...

    def weights_frame(self, run: Run) -> Frame:
        """Once the run's folder is in place."""


@dataclass(frozen=True)
class Weighed:
    """A cohort with its weights, and the summary so far."""

    cohort: Cohort
    weights: Weights
    summary: Summary

    def weights_frame(self, run: Run) -> Frame:
        return run.engine.weights_frame(
            self.weights.table, self.weights.columns, run.weights_folder, self.cohort.fingerprint
        )


def read(run: Run, incumbent: Incumbent | None = None) -> Cohort:
    begin(Step.READING, f"Reading and checking the cohort ({run.engine.name} engine)")
    if incumbent is not None:
        check_stages(incumbent.rule, run.settings)
    with naming_odd_rows(run.data, request_for(run.settings).names):
        cohort = read_cohort(run.engine, run.data, run.settings, incumbent)
    run.closing.enter_context(noticing_changes(cohort))
    for rule in (run.settings.rule, *run.settings.compare):
        # A rule past its limits is refused before the long work.
        make_learners(cohort, run.settings, rule)
    return cohort if run.built is None else replace(cohort, warnings=[*run.built.warnings, *cohort.warnings])


def read_to_learn(run: Run, incumbent: Incumbent | None = None) -> Cohort:
    cohort = read(run, incumbent)
    check_fitting(cohort, run.settings)
    return cohort


def weigh(run: Run, cohort: Cohort, earlier: Summary | None = None) -> Weighed:
    """With the summary of an `earlier` run, that run's nuisance predictions are used again."""
    settings = run.settings
    resumed = []
    if earlier is None and (earlier := _killed_run(run, cohort)) is not None:
        message = f"The weights of the unfinished run {earlier.run_dir} were used. It holds patients' rows: remove it."
        resumed.append(Problem("resumed", None, message))
    doing = "Fitting" if earlier is None else "Reusing"
    begin(Step.NUISANCES, f"{doing} the models for {cohort.profile.rows:,} rows")
    cohort = study_prescribing(keep_usual_care(list_labels(cohort, settings), settings), settings)
    # Stored predictions must be weighed as they were made, and an earlier release summarized no labels.
    if earlier is None or earlier.nuisances.summarized_labels:
        cohort = summarize_labels(cohort, settings)
    cohort = complete_outcomes(cohort, settings)
    nuisances: Nuisances
    if earlier is None:
        nuisances = fit_nuisances(cohort, settings)
    else:
        cohort, nuisances = attach_weights(run.engine, cohort, earlier)
    begin(Step.WEIGHTS, "Computing the augmented weights")
    weights = make_weights(cohort, nuisances, settings)
    if run.folder is not None:
        run.engine.write_weights(weights.table, weights.columns, run.folder.staging / "weights")
    summary = describe_weights(run, cohort, weights, nuisances).warned(resumed)
    if run.folder is not None:
        write_checkpoint(summary, run.folder.staging)
    return Weighed(cohort, weights, check_weights(summary, cohort, weights, settings))


def describe_weights(run: Run, cohort: Cohort, weights: Weights, nuisances: Nuisances) -> Summary:
    settings = run.settings
    return Summary(
        format=FORMAT if settings.has_several_arms else 1,
        version=__version__,
        run_dir=None if run.folder is None else run.folder.final.path,
        engine=run.engine.name,
        warnings=[
            *weight_warnings(cohort, weights, settings),
            *cohort.warnings,
            *nuisances.described.warnings,
        ],
        settings=shareable(settings) | {"clip": cohort.clip(settings)},
        cohort=None if run.built is None else run.built.account,
        data=cohort.describe(),
        source_version=cohort.source_version,
        eligibility=dict(weights.reasons) if weights.reasons["score"] < cohort.profile.rows else None,
        one_sided_groups=describe_one_sided(cohort.encoding),
        nuisances=nuisances.described,
        diagnostics=weights.diagnostics,
    )


def _killed_run(run: Run, cohort: Cohort) -> Summary | None:
    """With `resume`: the latest unfinished run in the output that made weights of these rows by these settings."""
    if run.folder is None or not run.settings.resume:
        return None
    for earlier in unfinished_runs(run.folder):
        with suppress(InputError):
            check_settings_match(earlier, str(earlier.run_dir), run.settings)
            if (earlier.version, earlier.data) == (__version__, cohort.describe()):
                return earlier
    return None


def weigh_to_learn(run: Run, cohort: Cohort, earlier: Summary | None = None) -> Weighed:
    return screened(weigh(run, cohort, earlier), run.settings)


def screened(weighed: Weighed, settings: Settings) -> Weighed:
    """With long lists narrowed to the codes that a rule may use."""
    narrow = screen_codes(weighed.cohort, weighed.weights, settings)
    return Weighed(narrow.cohort, narrow.weights, weighed.summary.warned(narrow.warnings))


def learn(run: Run, weighed: Weighed) -> tuple[FittedRules, Summary]:
    """The rules, and the summary with their values."""
    settings = run.settings
    cohort, weights = weighed.cohort, weighed.weights
    begin(Step.RULES, "Tuning and fitting the rules")
    rules = fit_rules(cohort, weights, settings, settings.rule, run.engine.parallel)
    full = None
    if settings.rule.short:
        full = fit_rules(cohort, weights, settings, settings.rule.unshortened(), run.engine.parallel)
    begin(Step.VALUE, "Estimating the value on held-out rows")
    valued = evaluate_rules(weights, rules, full, settings)
    summary = replace(
        weighed.summary,
        groups=describe_groups(cohort, weights, rules, valued.evaluations, settings),
        review=describe_review(cohort, weights, rules.scorer.choice, valued.subgroups.values(), settings),
        learned=TrainedOnly(terms=describe_terms(cohort, settings), combined=valued.evaluations.get(COMBINED)),
    )
    summary = summary.warned([*rule_warnings(summary, settings), *form_warnings(cohort, weights, rules, settings)])
    return rules, _with_sole_stage(give_verdicts(summary, weights, valued, settings), settings)


def value_incumbent(run: Run, weighed: Weighed) -> Summary:
    """In place of `learn`, for a cohort that was read with an incumbent."""
    settings, weights = run.settings, weighed.weights
    begin(Step.VALUE, "Estimating the rule's value")
    valued = evaluate_incumbent(weights, settings)
    size, treated = int(weights.sizes[POOLED]), weights.treated_rows(POOLED)
    summary = replace(
        weighed.summary,
        groups=[Group(group={}, n=size, n_treated=treated, evaluation=valued.evaluations[POOLED])],
        review=describe_review(
            weighed.cohort, weights, WeightedRows.incumbent_choice, valued.subgroups.values(), settings
        ),
    )
    return _with_sole_stage(give_verdicts(summary, weights, valued, settings), settings)


def _with_sole_stage(summary: Summary, settings: Settings) -> Summary:
    return (
        replace(summary, stages=[stage_summary(summary, 1, when=None, followers=None)]) if settings.stages else summary
    )
