"""Is confounding left? Negative controls, and comparisons within labels and codes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from earl_spark.checks.base import critical_z, result
from earl_spark.config.settings import Settings
from earl_spark.core.arms import CONTROL, FREE, TREATED
from earl_spark.core.inference.intervals import Choice, Estimate
from earl_spark.core.inference.paired import PairSums, differences, following, pair_sums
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
    sums = sum_over_clusters(weights, lambda _: {}, partial(_control_sums, clustered=weights.clustered))
    effects = [differences(sums[index], sign=1.0, folds=settings.folds)[0].gain for index in range(len(names))]
    return [NegativeControl(outcome=name, ate=effect) for name, effect in zip(names, effects, strict=True)]


def _control_sums(block: Decided, clustered: bool) -> dict[int, PairSums]:
    rows = block.rows.where(block.rows.forced == FREE)
    assert rows.controls is not None
    treat_all, treat_none = (Choice(*np.full((2, len(rows)), arm)) for arm in (TREATED, CONTROL))
    sums = {}
    for index, (benefit, noise) in enumerate(zip(rows.controls.benefits.T, rows.controls.noise.T, strict=True)):
        of_control = replace(rows, aipw_scores=np.column_stack([np.zeros(len(rows)), benefit]), noise=noise)
        pair = following(of_control, treat_all), following(of_control, treat_none)
        sums[index] = pair_sums(of_control, [pair], clustered)
    return sums


def check_controls(controls: list[NegativeControl]) -> CheckResult:
    failed, suspect = (
        [control.outcome for control in controls if control.ate.z > critical_z(level, len(controls))]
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


def check_within_labels(weights: Weights, effect: Estimate) -> CheckResult:
    """A change must be both significant and larger than the effect's own standard error."""
    changes = {name: sums.change() for name, sums in weights.evidence.within.items()}
    critical = critical_z(_WITHIN_FAILS, len(changes))
    failed = {
        name: change.estimate
        for name, change in changes.items()
        if change is not None and change.z > critical and abs(change.estimate) > effect.se
    }
    if not failed:
        return result("within_label", "pass", f"Comparing within {listing(changes)} gives the same effect.")
    within = effect.estimate + max(failed.values(), key=abs)
    message = (
        f"Comparing patients within {listing(failed)} gives an effect of about {within:.3g}, not "
        f"{effect.estimate:.3g}, so the labels still confound. Set propensity to auto, which adjusts for every label."
    )
    return result("within_label", "fail", message, failed)


def check_within_codes(cohort: Cohort, weights: Weights) -> CheckResult:
    """Codes that go together make the bias look surer than it is, so it takes far more to fail than to warn."""
    sums, encoding = weights.evidence.shared_codes, cohort.encoding
    assert sums is not None
    names = [codes.name for codes in encoding.long_lists]
    columns = encoding.design_columns(names)
    bias, error = sums.bias(columns[columns >= encoding.dense_width])
    # About the effect's standard error, which is not known yet.
    noise = weights.evidence.sums.outcome_rmse() * np.sqrt((1 / weights.evidence.sums.effective_sample_sizes()).sum())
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
