"""How the terminal and the report write a number."""

from __future__ import annotations

import math

from earl_spark.core.inference.intervals import Estimate
from earl_spark.data.counts import MIN_REPORTABLE_COUNT, is_small

HIDDEN = "not shown"


def interval(estimate: Estimate | None) -> str:
    """Shown to about two digits of its standard error."""
    if estimate is None:
        return "not estimable"
    # Adding 0 turns −0 into 0.
    if estimate.se < 1e-9 * abs(estimate.estimate) or estimate.se < 1e-12:
        return f"{round(estimate.estimate, 10) + 0:.4g}"
    decimals = decimals_for(estimate.se)
    middle, low, high = (rounded(value, decimals) for value in (estimate.estimate, estimate.low, estimate.high))
    return f"{middle} ({low} to {high})"


def decimals_for(size: float, digits: int = 2) -> int:
    """Those that show a number of this size to so many digits."""
    return max(digits - 1 - math.floor(math.log10(size)), 0) if size > 1e-12 else 0


def rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0:,.{decimals}f}"


def count(rows: int | None) -> str:
    return HIDDEN if rows is None else f"{rows:,}"


def percent(share: float | None, rows: int | None = None) -> str:
    """With `rows`, a share that stands for a small count is given as a bound."""
    if share is None:
        return HIDDEN
    if rows is not None and is_small(share * rows):
        return f"under {MIN_REPORTABLE_COUNT / rows:.1%}" if rows < 10_000 else "under 0.2%"
    if 0 < share < 0.005:
        return "under 1%"
    if 0.995 < share < 1 - 1e-9:
        return "over 99%"
    return f"{share:.0%}"


def p_value(value: float | None) -> str:
    if value is None:
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"
