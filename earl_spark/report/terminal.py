"""The summary on a terminal. The user's names and labels are printed as text, never as markup."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from earl_spark.data.columns import MIN_CELL
from earl_spark.report.privacy import shareable
from earl_spark.report.words import alternatives, group_name, interval, ranked_treatments, verdict

_MAX_TERMS, _MAX_GROUPS = 30, 20


def show(summary: dict[str, Any], console: Console) -> None:
    for part in _parts(summary):
        console.print(_text(part) if isinstance(part, str) else part, soft_wrap=isinstance(part, str))


def as_text(summary: dict[str, Any]) -> str:
    page = io.StringIO()
    show(summary, Console(file=page, width=100, force_jupyter=False, force_terminal=False))
    return page.getvalue()


def _text(text: str, style: str = "") -> Text:
    return Text("".join(char if char.isprintable() or char == "\n" else "�" for char in text), style)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, name in enumerate(header):
        table.add_column(_text(name), justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def _parts(whole_summary: dict[str, Any]) -> Iterator[Any]:
    summary = shareable(whole_summary)
    if summary["groups"]:
        yield from _rule(summary)
    if summary.get("combined"):
        yield from _subpopulations(summary, hidden=len(whole_summary["groups"]) - len(summary["groups"]))
    yield from _diagnostics(summary)
    for warning in summary["warnings"]:
        yield _text(f"Warning: {warning}", "yellow")
    places = {
        "Engine": "engine",
        "Run folder": "run_dir",
        "MLflow run": "mlflow_run_id",
        "Model": "model_uri",
    }
    yield "\n" + "\n".join(f"{name}: {summary[key]}" for name, key in places.items() if summary[key])


def _rule(summary: dict[str, Any]) -> Iterator[Any]:
    whole, settings, names = summary["groups"][0], summary["settings"], alternatives(summary)
    yield _text(f"\n{verdict(whole, summary)}", "bold")
    yield _table(
        [
            f"Mean {settings['outcome']} ({settings['better']} is better)",
            "held out, 95% interval",
            "gain of the rule",
        ],
        [
            [name, interval(whole["value"][key]), interval(whole["gain"][key]) if key != "rule" else ""]
            for key, name in names.items()
        ],
    )
    yield _text(
        f"Average effect of {summary['data']['treated']}: {interval(whole['ate'])}.\nBy normalized IPW it is "
        f"{interval(whole['ipw']['ate'])}, and the rule's value is {interval(whole['ipw']['value']['rule'])}.\n"
    )
    yield _text(
        f"The rule: {summary['data']['treated']} where the score is 0 or more ({whole['share_treated']:.0%} of "
        f"patients), otherwise {summary['data']['control']}.",
        "bold",
    )
    terms = [[term, f"{value:+.4g}"] for term, value in whole["coefficients"].items()]
    more = [[f"and {len(terms) - _MAX_TERMS:,} more in the summary", ""]] if len(terms) > _MAX_TERMS else []
    yield _table(["Term", "adds to the score, per unit"], terms[:_MAX_TERMS] + more)


def _subpopulations(summary: dict[str, Any], hidden: int) -> Iterator[Any]:
    def finding(group: dict[str, Any]) -> str:
        if group["fallback"]:
            return f"whole population's rule ({group['fallback_reason']})"
        return "tailoring helps" if group["tailoring_helps"] else "no evidence for tailoring"

    def gain(group: dict[str, Any]) -> str:
        return interval(group["ate"] and group["gain"][ranked_treatments(group, summary)[0]])

    groups = sorted(summary["groups"][1:], key=lambda group: -group["n"])
    yield _text(
        f"With a rule for each subpopulation, as scoring uses: {verdict(summary['combined'], summary)}",
        "bold",
    )
    yield _table(
        ["Subpopulation", "rows", "gain over treating alike", "finding"],
        [[group_name(own), f"{own['n']:,}", gain(own), finding(own)] for own in groups[:_MAX_GROUPS]],
    )
    if others := hidden + len(groups[_MAX_GROUPS:]):
        yield _text(f"{others:,} more are in summary.json, among them any with under {MIN_CELL} rows.\n")


def _diagnostics(summary: dict[str, Any]) -> Iterator[Any]:
    found = summary["diagnostics"]
    sizes, gaps = found["effective_sample_size"], found["balance"].values()
    before, after = (max((abs(gap[when]) for gap in gaps), default=0) for when in ("before", "after"))
    poor, clipped = (
        f"under {MIN_CELL} rows" if share is None else f"{share:.1%}"
        for share in (found["overlap"]["share_poor"], found["share_clipped"])
    )
    yield _table(
        ["Checks", f"{summary['data']['n']:,} rows"],
        [
            ["Propensity below 0.05 or above 0.95; clipped", f"{poor}; {clipped}"],
            ["Effective sample size: treated; control", f"{sizes['treated']:,.0f}; {sizes['control']:,.0f}"],
            ["Largest imbalance: before weighting; after", f"{before:.2f}; {after:.2f}"],
            [
                "Propensity AUC; outcome R²",
                f"{found['propensity_fit']['auc']:.2f}; {found['outcome_fit']['r_squared']:.2f}",
            ],
        ],
    )
