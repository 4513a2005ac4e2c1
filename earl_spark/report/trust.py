"""How far to trust a verdict: the checks, the sensitivity and the power. It takes a shareable summary."""

from __future__ import annotations

import math

from earl_spark.core.inference.intervals import DETECTABLE
from earl_spark.report.natural import Units
from earl_spark.report.policies import best_alike, robustness_by_name
from earl_spark.results.groups import Evaluation
from earl_spark.results.summary import Summary


def how_sure(summary: Summary) -> list[str]:
    sentences = [_checks_in_words(summary), _design_in_words(summary), _sensitivity_in_words(summary)]
    if detectable := detectable_gain(summary.delivered):
        size = Units.of(summary).size(detectable)
        sentences.append(f"The smallest gain from tailoring that this cohort could reliably detect is about {size}.")
    return [sentence for sentence in sentences if sentence]


def _sensitivity_in_words(summary: Summary) -> str:
    """Of the estimate that the verdict rests on. An unclear or withheld one rests on none."""
    evaluation = summary.delivered
    if evaluation.verdict in ("withheld", "unclear") or is_randomized(summary):
        return ""
    if summary.has_several_stages:
        return "The checks below tell, for each decision, how strong an unrecorded factor must be to erase its gain."
    of_gains = robustness_by_name(evaluation, summary)
    of_effect = of_gains.pop("average effect", None)
    subject, robustness = "the average effect", of_effect
    if evaluation.tailoring_helps:
        subject = "the gain from tailoring"
        robustness = min(of_gains.values(), key=lambda each: each.robustness_value, default=None)
    if robustness is None:
        return ""
    e_value = "" if robustness.e_value is None else f", or an E-value of {robustness.e_value:.2f}"
    needs = f"a strength of {robustness.robustness_value:.1%}{e_value}"
    if not summary.diagnostics.strongest_covariates:
        return f"To erase {subject}, an unrecorded factor would need {needs}."
    strongest = summary.diagnostics.strongest_covariates[0]
    finding = f"To erase {subject}, an unrecorded factor would have to be stronger than any recorded one."
    if strongest.strength >= robustness.robustness_value:
        finding = f"Caution: an unrecorded factor as strong as {strongest.covariate} could erase {subject}."
    return f"{finding} It would need {needs}; {strongest.covariate} has {strongest.strength:.1%}."


def _checks_in_words(summary: Summary) -> str:
    checks = summary.checks or []
    codes = {
        "failed": summary.failed_checks,
        "failed and was waived": summary.waived_checks,
        "gave a warning": [check.code for check in checks if check.status == "warn" and not check.waived],
    }
    others = [f"{', '.join(listed)} {what}" for what, listed in codes.items() if listed]
    if not others:
        return f"All {len(checks)} checks of the data and the models passed." if checks else ""
    return f"Of {len(checks)} checks, {sum(check.status == 'pass' for check in checks)} passed; {'; '.join(others)}."


def is_randomized(summary: Summary) -> bool:
    """The settings give every patient one known chance of each treatment."""
    by_stage = [stage.settings for stage in summary.stages or []] or [summary.settings]
    return all(settings["propensity"]["constant"] is not None for settings in by_stage)


def _design_in_words(summary: Summary) -> str:
    if is_randomized(summary):
        return "The settings say that treatment was assigned at random."
    return "The result holds only if the data record everything that affected both the treatment and the outcome."


def detectable_gain(evaluation: Evaluation) -> float | None:
    """The gain over treating alike that would be found four times in five.

    A rule that hardly tailors has a gain with hardly any error, which says nothing of what was missed. So unless
    tailoring was found, this is for a rule that moves at least half of the patients off the best single treatment.
    """
    if (best := best_alike(evaluation)) is None:
        return None
    error = best[1].se
    if not evaluation.tailoring_helps:
        errors = [effect.se] if (effect := evaluation.least_sure_effect) is not None else []
        errors += [fixed.gain.se for fixed in evaluation.sequences or [] if fixed.gain is not None]
        error = max(error, max(errors, default=0) * math.sqrt(1 / 2))
    return DETECTABLE * error
