"""The summary's numbers and findings, in words."""

from __future__ import annotations

import math
from typing import Any


def group_name(group: dict[str, Any]) -> str:
    labels = (f"{name}={'(missing)' if level is None else level}" for name, level in group["group"].items())
    return ", ".join(labels) or "everyone"


def interval(estimate: dict[str, float] | None) -> str:
    """Shown to about two digits of its standard error."""
    if estimate is None:
        return "not estimable"
    if not estimate["se"]:
        return f"{estimate['estimate']:.4g}"
    digits = min(max(1 - math.floor(math.log10(estimate["se"])), 0), 12)
    return "{estimate:,.{0}f} ({low:,.{0}f} to {high:,.{0}f})".format(digits, **estimate)


def alternatives(summary: dict[str, Any]) -> dict[str, str]:
    return {
        "rule": "following the rule",
        "treat_all": f"{summary['data']['treated']} for everyone",
        "treat_none": f"{summary['data']['control']} for everyone",
        "observed": "care as observed",
    }


def ranked_treatments(group: dict[str, Any], summary: dict[str, Any]) -> tuple[str, str]:
    """The better way to treat everyone alike, and the worse."""
    treated_is_better = (group["ate"]["estimate"] > 0) == (summary["settings"]["better"] == "higher")
    return ("treat_all", "treat_none") if treated_is_better else ("treat_none", "treat_all")


def verdict(group: dict[str, Any], summary: dict[str, Any]) -> str:
    """`group` is an entry of the summary's `groups`, or its `combined`."""
    if group["ate"] is None:
        return "Too few patients in an arm to tell."
    names, ate = alternatives(summary), group["ate"]
    better, worse = ranked_treatments(group, summary)
    if group["tailoring_helps"]:
        return (
            f"Tailoring beats treating everyone alike. Against the better such choice, {names[better]}, "
            f"the rule gains {interval(group['gain'][better])} in {summary['settings']['outcome']} per patient."
        )
    average = "Neither treatment is clearly better on average."
    if ate["low"] > 0 or ate["high"] < 0:
        average = f"On average, {names[better]} is better than {names[worse]}."
    return f"No evidence that tailoring beats treating everyone alike. {average}"
