"""Says on which scale a treatment is presumed to act alike on everyone. It has the direction of the burden."""

from __future__ import annotations

from math import isclose, sqrt

from earl_spark.config.settings import Settings
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.data.profile import Profile

# A cost or a count varies by at least this share of its mean. Refunds may reach this share of its largest value.
_LEAST_VARIATION, _LARGEST_REFUND = 0.4, 0.1


def risk_scale(profile: Profile, settings: Settings) -> ResponseScale:
    """Log odds for an event, or for the share of the time that is lost to one. Logarithms for a cost or a count.

    A measurement has no natural zero, and keeps its own scale.
    """
    outcome = profile.numbers.get(settings.outcome)
    if settings.horizon is not None:
        return _between(0.0, 1.0 if settings.measure == "event_free" else settings.horizon, settings.sign)
    if outcome is None or outcome.constant:
        return _between(0.0, 1.0, settings.sign)
    low, mean, high, variance = outcome.low, outcome.mean, outcome.high, outcome.squares / outcome.count
    # Only a variable with two values has so large a variance.
    if isclose(variance, (high - mean) * (mean - low), rel_tol=1e-6):
        return _between(low, high, settings.sign)
    near_end, far_end = (-low, high) if mean > 0 else (high, -low)
    if mean and near_end < _LARGEST_REFUND * far_end and sqrt(variance) > _LEAST_VARIATION * abs(mean):
        return ResponseScale("log", origin=0.0, unit=mean)
    return ResponseScale("identity", origin=mean, unit=-settings.sign * sqrt(variance))


def _between(low: float, high: float, sign: float) -> ResponseScale:
    """The risk is that of the worse end."""
    best, worst = (high, low) if sign > 0 else (low, high)
    return ResponseScale("logit", origin=best, unit=worst - best)
