"""Results on a terminal. The user's names and labels are printed as text, never as markup."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from rich import box
from rich import table as rich_table
from rich.console import Console
from rich.text import Text

from earl_spark.data.columns import counted
from earl_spark.report import tables
from earl_spark.report.privacy import shareable
from earl_spark.report.tables import Table
from earl_spark.report.words import DECISIONS, interval, rule_in_words, treatments, verdict

_MAX_ROWS = 30
_PLACES = {
    "Engine": "engine",
    "Run folder": "run_dir",
    "MLflow run": "mlflow_run_id",
    "Model": "model_uri",
    "Model version": "model_version",
}
Part = Table | Text


def show(summary: dict[str, Any], console: Console) -> None:
    _print(_parts(summary), console)


def as_text(summary: dict[str, Any]) -> str:
    page = io.StringIO()
    show(summary, Console(file=page, width=120, force_jupyter=False, force_terminal=False))
    return page.getvalue()


def show_check(found: dict[str, Any], console: Console) -> None:
    columns = [
        [
            own["name"],
            ", ".join(own["used_as"]),
            own["holds"],
            own["read_as"],
            "" if own["missing"] is None else counted(own["missing"]),
        ]
        for own in found["columns"]
    ]
    parts: list[Part] = [Table(["column", "used as", "holds", "read as", "missing"], columns)] * bool(columns)
    parts += [Table(["rows", ""], [[own["step"], counted(own["rows"])] for own in found["steps"]])] * bool(columns)
    parts += [_text(f"Warning: {warning}", "yellow") for warning in found["warnings"]]
    _print(parts + [_text("No problems found.", "bold")] * (not found["problems"]), console)


def show_study(table: pd.DataFrame, output: str, console: Console) -> None:
    regrets = table.pivot(index=["scenario", "specification", "method"], columns="n", values="mean_regret")
    header = ["mean regret", *(f"n = {size:,}" for size in regrets.columns)]
    rows = [[" ".join(key), *(f"{regret:.4f}" for regret in by_size)] for key, by_size in regrets.iterrows()]
    parts: list[Part] = [Table(header, rows)]
    if refused := table["refused"].sum():
        parts.append(_text(f"{refused:,} fits were refused, and are left out. table.csv says which.", "yellow"))
    _print([*parts, _text(f"Plots and table: {output}")], console)


def _print(parts: Iterable[Part], console: Console) -> None:
    for part in parts:
        if isinstance(part, Text):
            console.print(part, soft_wrap=not console.is_terminal)
            continue
        table = rich_table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for place, name in enumerate(part.header):
            table.add_column(_text(name), justify="right" if place else "left", overflow="fold")
        for row in part.rows:
            table.add_row(*map(_text, row))
        console.print(table)


def _text(text: str, style: str = "") -> Text:
    return Text("".join(char if char.isprintable() or char == "\n" else "�" for char in text), style)


def _parts(summary: dict[str, Any]) -> Iterator[Part]:
    if "data" in summary:
        shown = shareable(summary)
        if shown["groups"]:
            yield from _rule(shown, summary.get("terms", {}))
        if "comparison" in shown:
            yield from (table.first(_MAX_ROWS) for table in tables.comparison(shown))
        yield tables.checks(shown)
    if retrain := summary.get("retrain"):
        yield _text(
            DECISIONS[retrain["decision"]] + " It is now the champion." * retrain.get("promoted", False), "bold"
        )
        yield _text("".join(f"  {reason}\n" for reason in retrain["reasons"]))
    for warning in summary["warnings"]:
        yield _text(f"Warning: {warning}", "bold red" if warning.startswith("POOR OVERLAP") else "yellow")
    places = [f"{name}: {summary[key]}" for name, key in _PLACES.items() if summary.get(key)]
    report = [f"Report: {summary['run_dir']}/report.html"] * bool(summary["run_dir"] and summary["groups"])
    yield _text("\n" + "\n".join(places + report))


def _rule(summary: dict[str, Any], terms: dict[str, Any]) -> Iterator[Part]:
    whole = summary["groups"][0]
    yield _text(f"\n{verdict(whole, summary)}", "bold")
    yield tables.values(whole, summary)
    yield _text(
        f"Average effect of {treatments(summary)[0]}: {interval(whole['ate'])}.\nBy normalized IPW it is "
        f"{interval(whole['ipw']['ate'])}, and the rule's value is {interval(whole['ipw']['value']['rule'])}.\n"
    )
    yield _text("\n".join(rule_in_words(summary, terms)), "bold")
    if "coefficients" in whole:
        yield tables.coefficients(whole, terms).first(_MAX_ROWS)
    if "cost_of_brevity" in whole:
        yield _text(f"The rule with every term gains {interval(whole['cost_of_brevity'])} over this short one.\n")
    if summary.get("combined"):
        yield _text(
            f"With a rule for each subpopulation, as scoring uses: {verdict(summary['combined'], summary)}", "bold"
        )
        yield tables.subpopulations(summary).first(_MAX_ROWS)
