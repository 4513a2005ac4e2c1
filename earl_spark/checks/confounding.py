"""Is confounding left? Negative controls, and comparisons within labels and codes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from earl_spark.checks.base import critical_z, result
from earl_spark.config.settings import Settings
from earl_spark.core.arms import FREE
from earl_spark.core.inference.intervals import Choice, Estimate
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums
from earl_spark.data.roles import distinct
from earl_spark.errors import listing
from earl_spark.results.checks import CheckResult, NegativeControl
from earl_spark.steps.cohort import Cohort
from earl_spark.steps.valuing import Decided, sum_over_clusters
from earl_spark.steps.weights import Weights

# The chances that a sound study fails a check by luck, and that it is warned.
_CONTROLS_FAIL, _CONTROLS_WARN = 0.01, 0.05
_WITHIN_FAILS = 0.003
# In standard errors of the bias that codes leave.
_CODES_WARN, _CODES_FAIL = 3, 5


def estimate_controls(weights: Weights, names: tuple[str, ...], settings: Settings) -> list[NegativeControl]:
    """The treatment's average effect on each, among the rows with a choice. It takes a pass, if there are any."""
    if not names:
        return []
    encoding = weights.encoding
    reference, *others = encoding.listed_arms
    summarize = partial(_control_sums, reference=reference, others=others, clustered=weights.clustered)
    sums = sum_over_clusters(weights, lambda _: {}, summarize)
    return [
        NegativeControl(
            outcome=name,
            arm=encoding.arm_labels[arm] if settings.has_several_arms else None,
            ate=differences(sums[index, arm], sign=1.0, folds=settings.folds)[0].gain,
        )
        for index, name in enumerate(names)
        for arm in others
        if sums[index, arm].clusters > 1
    ]


def _control_sums(
    block: Decided, reference: int, others: list[int], clustered: bool
) -> dict[tuple[int, int], PairSums]:
    """By control, and by the arm that is compared with the reference."""
    free = block.rows.where(block.rows.forced == FREE)
    sums = {}
    for arm in others:
        rows = free if free.allowed is None else free.where(free.allowed[:, arm] & free.allowed[:, reference])
        assert rows.controls is not None
        choices = [Choice(*np.full((2, len(rows)), given)) for given in (arm, reference)]
        for index, noise in enumerate(rows.controls.noise.T):
            scores = np.column_stack([np.zeros(len(rows)), rows.controls.benefits[:, index]])
            of_control = replace(rows, aipw_scores=scores, noise=noise)
            first, second = (following(of_control, choice) for choice in choices)
            sums[index, arm] = pair_sums(of_control, [(first, second)], clustered)
    return sums


def check_controls(controls: list[NegativeControl]) -> CheckResult:
    failed, suspect = (
        distinct(*(control.outcome for control in controls if control.ate.z > critical_z(level, len(controls))))
        for level in (_CONTROLS_FAIL, _CONTROLS_WARN)
    )
    if not suspect:
        return result("negative_controls", "pass", "The treatment shows no effect on a negative control.")
    names = failed or suspect
    message = (
        f"The treatment {'shows' if failed else 'may show'} an effect on the negative control {listing(names)}, which "
        "it cannot cause. That points to confounding that the covariates miss. Add what else steered the treatment, "
        "such as frailty or earlier use of care, or compare with a more similar treatment."
    )
    return result("negative_controls", "fail" if failed else "warn", message, names)


def check_within_labels(weights: Weights, arm: int, effect: Estimate) -> CheckResult:
    """A change must be both significant and larger than the effect's own standard error."""
    changes = {name: sums.change() for name, sums in weights.evidence.by_arm[arm].within.items()}
    critical = critical_z(_WITHIN_FAILS, len(changes) * len(weights.evidence.by_arm))
    failed = {
        name: change.estimate
        for name, change in changes.items()
        if change is not None and change.z > critical and abs(change.estimate) > effect.se
    }
    if not failed:
        return result("within_label", "pass", f"Comparing within {listing(changes)} gives the same effect.")
    change = max(failed.values(), key=abs)
    finding = f"gives an effect of about {effect.estimate + change:.3g}, not {effect.estimate:.3g}"
    if weights.encoding.arm_count > 2:
        finding = f"changes the effect by about {change:.3g}"
    message = (
        f"Comparing patients within {listing(failed)} {finding}, so the labels still confound. "
        "Set propensity to auto, which adjusts for every label."
    )
    return result("within_label", "fail", message, failed)


def check_within_codes(cohort: Cohort, weights: Weights, arm: int, settings: Settings) -> CheckResult:
    """Codes that go together make the bias look surer than it is, so it takes far more to fail than to warn."""
    evidence, encoding = weights.evidence.by_arm[arm], cohort.encoding
    sums = evidence.shared_codes
    assert sums is not None
    names = [codes.name for codes in encoding.long_lists]
    columns = encoding.design_columns(names)
    bias, error = sums.bias(columns[columns >= encoding.dense_width])
    # About the effect's standard error, which is not known yet.
    noise = evidence.sums.outcome_rmse() * np.sqrt((1 / evidence.sums.effective_sample_sizes()).sum())
    if abs(bias) <= max(_CODES_WARN * error, noise):
        return result(
            "within_codes", "pass", f"Patients who share a code of {listing(names)} show no confounding left."
        )
    message = (
        f"Patients who share a code of {listing(names)} show that the codes still confound. The average effect may be "
        f"about {abs(bias):.2g} too {'high' if bias > 0 else 'low'}. Each code has too few patients to adjust for it "
        "fully: group the codes, for example by their first characters, or use a larger cohort."
    )
    is_clear = abs(bias) > max(_CODES_FAIL * error, 2 * noise)
    return result("within_codes", "fail" if is_clear else "warn", message, names)
