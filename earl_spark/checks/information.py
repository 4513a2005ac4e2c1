"""Is there enough to go on? Follow-up, events and power."""

from __future__ import annotations

import math
from collections.abc import Sequence

from earl_spark.checks.base import result
from earl_spark.config.settings import Settings
from earl_spark.core.inference.intervals import DETECTABLE, Estimate
from earl_spark.core.inference.tails import ArmSizes
from earl_spark.core.nuisance.censoring import LEAST_CHANCE_FOLLOWED, FollowUpSums
from earl_spark.results.checks import CheckResult
from earl_spark.steps.weights import Weights

# Of an arm, the share whose outcome may lie beyond its follow-up.
_NEGLIGIBLE_SHARE = 0.01
# Events that the smaller arm would have without an effect.
_TOO_FEW_EVENTS, _FEW_EVENTS = 5, 10
# Of even size, in each arm. Three have this many even if they differ a little.
_FEWEST_CLUSTERS = 2.5
# OHDSI's limit for the least detectable risk ratio.
_LARGEST_RATIO = 10
# An arm with more patients than this is likely to show its own tail, for which its interval then allows.
_SMALL_ARM = 100


def check_follow_up(sums: FollowUpSums, arm_names: Sequence[str], settings: Settings) -> CheckResult:
    """Where an arm's follow-up has ended no event is seen, and that would pass for the treatment's effect."""
    is_rarely_followed = sums.chance_followed < LEAST_CHANCE_FOLLOWED * sums.rows
    matters = sums.unsupported > _NEGLIGIBLE_SHARE * sums.rows
    arms = [name for name, fails in zip(arm_names, is_rarely_followed & matters, strict=True) if fails]
    if not arms:
        everywhere = "both arms" if len(arm_names) == 2 else "every arm"
        return result(
            "follow_up", "pass", f"In {everywhere}, enough patients are followed until their outcome is known."
        )
    remedy = "Choose an outcome that more patients have" if settings.time is None else "Choose a shorter horizon"
    message = (
        f"Under {LEAST_CHANCE_FOLLOWED:.0%} of the {' and the '.join(arms)} patients could be followed to the end, so "
        f"the data do not show their outcome. {remedy}."
    )
    return result("follow_up", "fail", message, [settings.outcome])


def has_events(weights: Weights, settings: Settings) -> bool:
    return weights.is_binary or settings.time is not None


def check_events(weights: Weights, population: int, settings: Settings) -> CheckResult:
    """It counts the events to be expected, since an arm that has none may just be well treated."""
    counts = weights.counts
    events = counts.events[population]
    if weights.is_binary:
        # The rarer value counts as the event.
        events = min(events, counts.non_events[population])
    by_arm = counts.learnable[population].sum(axis=0)
    expected = events * by_arm.min() / by_arm.sum()
    if expected >= _FEW_EVENTS:
        return result(
            "events", "pass", f"{'Both' if len(by_arm) == 2 else 'All'} arms are large enough to have events."
        )
    is_too_few = expected < _TOO_FEW_EVENTS
    message = (
        f"There are {'too few' if is_too_few else 'few'} events to compare the arms, since the outcome is rare in a "
        "cohort of this size. Use more patients, a longer follow-up, or a broader outcome."
    )
    return result("events", "fail" if is_too_few else "warn", message, [settings.event or settings.outcome])


def check_power(
    weights: Weights, population: int, effect: Estimate, arm_sizes: ArmSizes, settings: Settings
) -> CheckResult:
    if arm_sizes.even_clusters().min() < _FEWEST_CLUSTERS:
        message = (
            "There is too little power: nearly all of one arm lies in one or two clusters, so the treatment's effect "
            "cannot be told from theirs. Use a cohort in which more clusters give each treatment."
        )
        return result("power", "fail", message, [settings.cluster or settings.id or settings.treatment])
    if not has_events(weights, settings) and _is_too_skewed(weights, population, arm_sizes):
        message = (
            "There is too little power: the outcome is so skewed that the smallest arm may well have none of its "
            "extreme values, and look different by luck. Use more patients, or group that arm or filter it out."
        )
        return result("power", "fail", message, [settings.outcome])
    detectable = DETECTABLE * effect.se
    mean, variance = weights.counts.mean_and_variance(population)
    risk = weights.origin + mean
    if detectable**2 > variance:
        needed = "of more than the outcome's standard deviation"
    elif weights.is_binary and detectable > math.log(_LARGEST_RATIO) * min(risk, 1 - risk):
        needed = f"that multiplies the risk by more than {_LARGEST_RATIO}"
    else:
        return result("power", "pass", "The cohort is large enough to show an effect of a plausible size.")
    message = (
        f"There is too little power: only an effect {needed} could be shown. "
        "Use more patients or clusters, or restrict the cohort to where the arms overlap."
    )
    return result("power", "fail", message, [settings.outcome])


def _is_too_skewed(weights: Weights, population: int, arm_sizes: ArmSizes) -> bool:
    """A mean of n rows has the skewness over √n. Past 1, its interval misses on one side in about one run of ten."""
    skewness = weights.counts.skewness(population)
    # The skewness is that of rows, and a few large practices have enough of those to show a tail.
    rows_by_arm = weights.counts.learnable[population].sum(axis=0) if weights.clustered else arm_sizes.even_clusters()
    return bool(rows_by_arm.min() < min(_SMALL_ARM, skewness * skewness))
