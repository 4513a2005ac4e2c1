"""Does the study ask the right question? Its cohort's design, its patients, and deaths that would pass for a gain."""

from __future__ import annotations

from collections.abc import Iterable

from earl_spark.checks.base import result
from earl_spark.config.settings import Settings
from earl_spark.core.inference.intervals import Estimate
from earl_spark.results.checks import COMPETING_CODE, CheckResult
from earl_spark.results.cohorts import DESIGN_CODE
from earl_spark.results.summary import Summary


def check_design(settings: Settings) -> CheckResult:
    """For a built cohort. `cohorts/design.py` does the testing, since it needs the people who were left out."""
    if settings.biased_design is None:
        return result(
            DESIGN_CODE, "pass", "The data show no bias in who entered the cohort, or how they were followed."
        )
    return result(DESIGN_CODE, "fail", settings.biased_design)


def check_in_sample(trained_on: str, summary: Summary) -> CheckResult:
    """For a saved rule, by the fingerprint of its rows. It cannot tell that two cohorts overlap."""
    if trained_on != summary.data.fingerprint:
        return result("in_sample", "pass", "These are not the very rows that the rule was fitted on.")
    message = (
        "The rule was fitted on these very rows, so its gains here are too high. Evaluate it on other patients, or "
        "go by the held-out gains of the run that made it."
    )
    # A rule that loses even with that advantage has been judged fairly.
    return result("in_sample", "fail" if summary.delivered.tailoring_helps else "warn", message)


def check_competing(excess_deaths: Iterable[Estimate], settings: Settings) -> CheckResult:
    """`excess_deaths` are the clear rises in risk, in any population."""
    what = "competing events" if settings.competing_labels and settings.death is None else "deaths"
    if (worst := max(excess_deaths, key=lambda rise: rise.estimate, default=None)) is None:
        return result(COMPETING_CODE, "pass", f"What the results favour is not shown to raise {what}.")
    rise = worst.times(1000)
    remedy = "That is no gain. Study survival first, or rule the treatment out where it harms."
    if what != "deaths":
        remedy = "If they are harms, count them as part of the event. If they are good, set waive: [competing]."
    message = (
        f"What the results favour would raise {what}, by {rise.estimate:,.0f} per 1,000 patients (95% interval: "
        f"{rise.low:,.0f} to {rise.high:,.0f}). {remedy}"
    )
    return result(
        COMPETING_CODE, "fail", message, filter(None, [settings.death or settings.event or settings.followed])
    )
