"""The summary's numbers and findings, in words."""

from __future__ import annotations

import math
from typing import Any

from earl_spark.data.columns import MIN_CELL

HIDDEN = "not shown"
DECISIONS = {
    "promote": "The challenger passed every gate.",
    "refuse": "The challenger was refused, and the alias stays where it was.",
    "unchanged": "Nothing has changed, so there is no new version.",
}
_MAIN_TERMS = 4


def group_name(group: dict[str, Any]) -> str:
    labels = (f"{name}={'(missing)' if level is None else level}" for name, level in group["group"].items())
    return ", ".join(labels) or "everyone"


def interval(estimate: dict[str, float] | None) -> str:
    """Shown to about two digits of its standard error."""
    if estimate is None:
        return "not estimable"
    if estimate["se"] < 1e-9 * abs(estimate["estimate"]) or estimate["se"] < 1e-12:
        return f"{round(estimate['estimate'], 10) + 0:.4g}"
    digits = max(1 - math.floor(math.log10(estimate["se"])), 0)
    middle, low, high = (f"{round(estimate[key], digits) + 0:,.{digits}f}" for key in ("estimate", "low", "high"))
    return f"{middle} ({low} to {high})"


def count(rows: int | None) -> str:
    return HIDDEN if rows is None else f"{rows:,}"


def percent(share: float | None, rows: int | None = None) -> str:
    """With `rows`, a share that stands for a small count is given as a bound."""
    if share is None:
        return HIDDEN
    if rows is not None and 0 < round(share * rows) < MIN_CELL:
        return f"under {MIN_CELL / rows:.1%}" if rows < 10_000 else "under 0.2%"
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 < share < 1 - 1e-9 else f"{share:.0%}"


def outcome_name(summary: dict[str, Any]) -> str:
    settings, label = summary["settings"], summary["data"]["outcome_label"]
    name = settings["outcome"] if label is None else f"share with {settings['outcome']} = {label}"
    if settings["time"]:
        horizon, free = f"{settings['horizon']:g}", settings["measure"] == "event_free"
        name = f"share event-free at {name} = {horizon}" if free else f"event-free {name} up to {horizon}"
    return name + ", net of treatment cost" * bool(settings["treatment_cost"])


def treatments(summary: dict[str, Any]) -> tuple[str, str]:
    """Treated and control. A bare number or yes-or-no says little without its column."""
    labels = summary["data"]["treated"], summary["data"]["control"]
    bare = not isinstance(labels[0], str) or min(len(label) for label in labels) < 3
    first, second = (f"{summary['settings']['treatment']} = {label}" if bare else label for label in labels)
    return first, second


def alternatives(group: dict[str, Any], summary: dict[str, Any]) -> dict[str, str]:
    treated, control = treatments(summary)
    everyone = "everyone with a choice" if summary["eligibility"] else "everyone"
    names = {"treat_all": f"{treated} for {everyone}", "treat_none": f"{control} for {everyone}"}
    names |= {"at_random": "the same places, given out at random"} if "at_random" in group["gain"] else {}
    return {"rule": "following the rule", **names, "observed": "care as observed"}


def best_alike(group: dict[str, Any]) -> str:
    """The best way to treat everyone alike: the one over which the rule gains least."""
    options = ("treat_none", "at_random" if "at_random" in group["gain"] else "treat_all")
    return min(options, key=lambda name: group["gain"][name]["estimate"])


def verdict(group: dict[str, Any], summary: dict[str, Any]) -> str:
    """`group` is an entry of the summary's `groups`, or its `combined`."""
    if group["ate"] is None:
        return "Too few patients in an arm to tell."
    names, ate, best = alternatives(group, summary), group["ate"], best_alike(group)
    if group["tailoring_helps"]:
        return (
            f"Tailoring beats treating everyone alike. Against the best such choice, {names[best]}, "
            f"the rule gains {interval(group['gain'][best])} per patient in {outcome_name(summary)}."
        )
    better, worse = treatments(summary)[
        :: 1 if (ate["estimate"] > 0) == (summary["settings"]["better"] == "higher") else -1
    ]
    clear = ate["low"] > 0 or ate["high"] < 0
    average = (
        f"On average, {better} is better than {worse}." if clear else "Neither treatment is clearly better on average."
    )
    behind = f" The rule does worse than {names[best]}." * (group["gain"][best]["high"] < 0)
    return f"No evidence that tailoring beats treating everyone alike. {average}{behind}"


def finding(group: dict[str, Any]) -> str:
    if group["fallback"]:
        return f"whole population's rule ({group['fallback_reason']})"
    return "tailoring helps" if group["tailoring_helps"] else "no evidence for tailoring"


def rule_in_words(summary: dict[str, Any], terms: dict[str, Any]) -> list[str]:
    """Sentences about the whole population's rule. `terms` is the unshared summary's."""
    whole, settings, (treated, control) = summary["groups"][0], summary["settings"], treatments(summary)
    share = f"That is {percent(whole['share_treated'])} of these patients." * (whole["share_treated"] is not None)
    said = [f"Never give {treated} where {settings['never_treat']}, or where that is unknown."] * bool(
        settings["never_treat"]
    )
    said += [f"Always give {treated} where {settings['must_treat']}{', unless ruled out above' * bool(said)}."] * bool(
        settings["must_treat"]
    )
    if limit := settings["keep_usual_below"]:
        said.append(f"Keep the usual treatment where under {limit * 100:g}% of similar patients got the other.")
    if evaluated := summary.get("evaluated"):
        test = evaluated["guideline"] or "the saved rule recommends it"
        return [*said, f"Give {treated} where {test}, and {control} elsewhere. {share}".strip()]
    give = "Otherwise give" if said else "Give"
    said.append(f"{give} {treated} where the score is 0 or more, and {control} elsewhere. {share}".strip())
    if settings["rule"]["kernel"] != "linear":
        return [
            *said,
            f"The score is curved (a {settings['rule']['kernel']} kernel), "
            "so its straight terms do not tell the whole of it.",
        ]
    if not 0.01 < (whole["share_treated"] or 0) < 0.99:
        return said
    pull = {term: whole["coefficients"][term] * own["sd"] for term, own in terms.items()}
    main = sorted(
        (term for term in pull if abs(pull[term]) > 0.2 * max(map(abs, pull.values()))),
        key=lambda term: -abs(pull[term]),
    )
    for label, side in ((treated, 1), (control, -1)):
        if named := [term if terms[term]["indicator"] else f"higher {term}" for term in main if pull[term] * side > 0]:
            said.append(f"Pointing most toward {label}: {', '.join(named[:_MAIN_TERMS])}.")
    return said
