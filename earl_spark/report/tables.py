"""The tables that the terminal and the report share, as text. They take a shareable summary."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from earl_spark.report.words import (
    alternatives,
    best_alike,
    count,
    finding,
    group_name,
    interval,
    outcome_name,
    percent,
    treatments,
)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def first(self, limit: int) -> Table:
        more = [f"and {len(self.rows) - limit:,} more in summary.json", *[""] * (len(self.header) - 1)]
        return self if len(self.rows) <= limit else Table(self.header, [*self.rows[:limit], more])


def values(group: dict[str, Any], summary: dict[str, Any]) -> Table:
    title = f"{outcome_name(summary)} ({summary['settings']['better']} is better)"
    rows = [
        [name, *(interval(own[key]) if key in own else "" for own in (group["value"], group["gain"]))]
        for key, name in alternatives(group, summary).items()
    ]
    return Table([title, "mean (95% interval)", "the rule's gain over it"], rows)


def _p_value(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def coefficients(group: dict[str, Any], terms: dict[str, Any], points: bool = False) -> Table:
    """The strongest terms first, without those that a short rule leaves out. `points` scales them up for reading."""
    found, tests = group["coefficients"], group.get("p_values")
    intercept, *others = found
    strongest = max((abs(found[term]) * terms[term]["sd"] for term in others), default=0)
    scale = 10 ** max(1 - math.floor(math.log10(strongest)), 0) if points and strongest > 1e-6 else 1
    found = {term: scale * size for term, size in found.items()}
    rows = [[f"start from {intercept}", f"{found[intercept]:+.4g}", "", ""]]
    for term in sorted(filter(found.get, others), key=lambda term: -abs(found[term] * terms[term]["sd"])):
        rows.append(
            [
                term,
                f"{found[term]:+.4g}",
                "if present" if terms[term]["indicator"] else "per unit",
                _p_value(tests and tests[term]),
            ]
        )
    width = 4 if tests else 3
    return Table(
        ["term", "adds to the score" if scale == 1 else f"points (score × {scale:,})", "", "p-value"][:width],
        [row[:width] for row in rows],
    )


def switches(group: dict[str, Any], summary: dict[str, Any]) -> Table:
    names = dict(zip(("treated", "control"), treatments(summary), strict=True))
    table = group["recommended_by_observed"]
    rows = [[f"got {name}", *(count(table and table[got][arm]) for arm in names)] for got, name in names.items()]
    return Table(["patients who", *(f"would get {name}" for name in names.values())], rows)


def eligibility(summary: dict[str, Any]) -> Table:
    rows = [[reason.replace("_", " "), count(own)] for reason, own in summary["eligibility"].items() if own != 0]
    return Table(["decided by", "patients"], rows)


def subpopulations(summary: dict[str, Any]) -> Table:
    rows = [
        [
            group_name(own),
            count(own["n"]),
            percent(own["share_treated"]),
            interval(own["ate"] and own["gain"][best_alike(own)]),
            finding(own),
        ]
        for own in sorted(summary["groups"][1:], key=lambda group: -(group["n"] or 0))
    ]
    return Table(
        ["subpopulation", "rows", f"would get {treatments(summary)[0]}", "gain over treating alike", "finding"], rows
    )


def checks(summary: dict[str, Any]) -> Table:
    found = summary["diagnostics"]
    sizes, gaps = found["effective_sample_size"], found["balance"].values()
    before, after = (max((abs(gap[when]) for gap in gaps), default=0) for when in ("before", "after"))
    rows = [
        [
            "propensity below 0.05 or above 0.95; clipped",
            f"{percent(found['overlap']['share_poor'])}; {percent(found['share_clipped'])}",
        ],
        ["effective sample size: treated; control", f"{sizes['treated']:,.0f}; {sizes['control']:,.0f}"],
        ["largest imbalance: before weighting; after", f"{before:.2f}; {after:.2f}"],
        [
            "propensity AUC; outcome R²",
            f"{found['propensity_fit']['auc']:.2f}; {found['outcome_fit']['r_squared']:.2f}",
        ],
    ]
    return Table(["check", f"{summary['data']['n']:,} rows"], rows)


def drift(summary: dict[str, Any]) -> Table:
    rows = [[term, f"{gap:+.2f}"] for term, gap in summary["retrain"]["drift"].items()]
    return Table(["drift since the champion's cohort", "standard deviations"], rows)


def comparison(summary: dict[str, Any]) -> list[Table]:
    found, whole = summary["comparison"], summary["groups"][0]
    methods, first = found["methods"], found["methods"][0]["name"]
    behind = {own["second"]: interval(own["gain"]) for own in found["differences"] if own["first"] == first}
    names = [f"{place} {name}" for place, name in enumerate(found["agreement"]["names"], 1)]
    rows = [
        [
            name,
            interval(own["value"]["rule"]),
            interval(own["ipw"]["value"]["rule"]),
            count(own["n_recommended"]),
            behind.get(own["name"], ""),
        ]
        for name, own in zip(names, methods, strict=False)
    ]
    rows.append([names[-1], *[interval(whole["value"]["observed"])] * 2, count(whole["n_treated"]), ""])
    agreeing = [
        [name, *("·" if own is None else percent(own) for own in row)]
        for name, row in zip(names, found["agreement"]["matrix"], strict=True)
    ]
    numbers = [str(place) for place in range(1, len(names) + 1)]
    terms = [[term, *(f"{own['coefficients'][term]:+.3g}" for own in methods)] for term in methods[0]["coefficients"]]
    tables = [
        Table(["method", "held-out value", "by normalized IPW", "treats", "gain of 1 over it"], rows),
        Table(["agreement", *numbers], agreeing),
        Table(["coefficients", *numbers[:-1]], terms),
    ]
    if tested := {number: own["p_values"] for number, own in zip(numbers, methods, strict=False) if "p_values" in own}:
        tables.append(
            Table(
                ["p-values", *tested],
                [[row[0], *(_p_value(own[row[0]]) for own in tested.values())] for row in terms[1:]],
            )
        )
    return tables
