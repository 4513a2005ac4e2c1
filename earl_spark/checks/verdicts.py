"""Runs the checks, and withholds the verdicts that a failed one casts doubt on."""

from __future__ import annotations

from dataclasses import replace

from earl_spark.checks.base import worst_of
from earl_spark.checks.comparability import check_balance, check_nuisance_fit, check_overlap
from earl_spark.checks.confounding import check_controls, check_within_codes, check_within_labels, estimate_controls
from earl_spark.checks.design import check_competing, check_design
from earl_spark.checks.information import check_events, check_follow_up, check_power, has_events
from earl_spark.checks.long_table import check_long_table
from earl_spark.config.settings import Settings
from earl_spark.core.inference.tails import ArmSizes
from earl_spark.data.encoding import POOLED
from earl_spark.errors import Problem, sole
from earl_spark.results.checks import CheckResult
from earl_spark.results.groups import Group
from earl_spark.results.summary import POOR_OVERLAP_CODE, Summary
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.evaluation import Valued
from earl_spark.steps.weights import Weights

# The warnings of these checks have codes of their own, which programs may look for.
_WARNING_CODES = {"overlap": POOR_OVERLAP_CODE, "balance": "imbalance"}


def check_weights(summary: Summary, cohort: Cohort, weights: Weights, settings: Settings) -> Summary:
    """Adds the checks that need no rule and no estimate of the effect."""
    checks = [] if settings.id is None else [check_long_table(cohort, has_events(weights, settings), settings)]
    if settings.cohort is not None or settings.biased_design is not None:
        checks.append(check_design(settings))
    of_each_arm = [check_overlap, check_balance, check_nuisance_fit]
    if cohort.encoding.long_lists:
        of_each_arm.append(check_within_codes)
    for check in of_each_arm:
        by_arm = {arm: check(cohort, weights, arm, settings) for arm in weights.evidence.by_arm}
        checks.append(worst_of(by_arm, cohort.encoding))
    if controls := estimate_controls(weights, cohort.encoding.roles.negative_controls, settings):
        checks.append(check_controls(controls))
    if cohort.follow_up is not None:
        checks.append(check_follow_up(cohort.follow_up, cohort.encoding.arm_names, settings))
    if has_events(weights, settings):
        checks.append(check_events(weights, POOLED, settings))
    return with_checks(replace(summary, negative_controls=controls), checks, settings)


def give_verdicts(summary: Summary, weights: Weights, valued: Valued, settings: Settings) -> Summary:
    """Adds the other checks to a summary that has its groups. They are in the order of the populations' numbers."""
    effect = summary.whole.evaluation.least_sure_effect
    assert effect is not None
    arm_sizes = valued.arm_sizes
    checks = [] if weights.weighing.mortality is None else [check_competing(valued.excess_deaths, settings)]
    if weights.encoding.labels.columns:
        by_arm = {arm: check_within_labels(weights, arm, effect) for arm in weights.evidence.by_arm}
        checks.append(worst_of(by_arm, weights.encoding))
    checks.append(check_power(weights, POOLED, effect, arm_sizes[POOLED], settings))
    summary = with_checks(summary, checks, settings)
    failed = summary.failed_checks

    groups = []
    thin_subpopulations = 0
    for population, group in enumerate(summary.groups):
        lacking = [] if population == POOLED else _lacking(group, population, weights, arm_sizes[population], settings)
        thin_subpopulations += bool(lacking)
        groups.append(replace(group, evaluation=group.evaluation.withheld([*failed, *lacking])))
    summary = replace(summary, groups=groups)
    if summary.learned is not None and summary.combined is not None:
        summary = replace(summary, learned=replace(summary.learned, combined=summary.combined.withheld(failed)))
    if not thin_subpopulations:
        return summary
    message = (
        f"{thin_subpopulations:,} of {len(summary.subpopulations):,} subpopulations have too few events or too little "
        "power, so their verdicts are withheld. Use coarser columns in by."
    )
    return summary.warned([Problem("thin_subpopulations", sole(list(settings.by)), message)])


def _lacking(group: Group, population: int, weights: Weights, arm_sizes: ArmSizes, settings: Settings) -> list[str]:
    """The codes of the checks that a subpopulation fails by itself. One with no estimates has no power."""
    effect = group.evaluation.least_sure_effect
    if effect is None:
        return ["power"]
    checks = [check_events(weights, population, settings)] if has_events(weights, settings) else []
    checks.append(check_power(weights, population, effect, arm_sizes, settings))
    return [check.code for check in checks if check.status == "fail" and check.code not in settings.waive]


def with_checks(summary: Summary, checks: list[CheckResult], settings: Settings) -> Summary:
    """Their warnings come before all others."""
    checks = [_waived(check) if check.code in settings.waive else check for check in checks]
    warnings = [
        Problem(_WARNING_CODES.get(check.code, check.code), sole(check.columns), check.message)
        for check in checks
        if check.status != "pass"
    ]
    # A cohort warns of its design as soon as it is built.
    others = [warning for warning in summary.warnings if warning.code not in {check.code for check in checks}]
    return replace(summary, checks=[*(summary.checks or []), *checks], warnings=[*warnings, *others])


def with_late_check(summary: Summary, check: CheckResult, settings: Settings) -> Summary:
    """For a summary that has its verdicts already."""
    summary = with_checks(summary, [check], settings)
    return with_verdicts_withheld(summary, summary.failed_checks)


def with_verdicts_withheld(summary: Summary, failed: list[str]) -> Summary:
    groups = [replace(group, evaluation=group.evaluation.withheld(failed)) for group in summary.groups]
    return replace(summary, groups=groups)


def _waived(check: CheckResult) -> CheckResult:
    if check.status != "fail":
        return check
    message = f"The check {check.code!r} failed, and was waived. {check.message}"
    return replace(check, status="warn", waived=True, message=message)
