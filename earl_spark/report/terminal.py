"""Results on a terminal. The user's names and labels are printed as text, never as markup."""

from __future__ import annotations

import io
from collections.abc import Callable

import pandas as pd
from rich import box
from rich import table as rich_table
from rich.console import Console
from rich.text import Text

from earl_spark.data.counts import counted
from earl_spark.errors import Problem
from earl_spark.report import tables
from earl_spark.report.advice import advise
from earl_spark.report.decisions import Decision as RunDecision
from earl_spark.report.decisions import decisions_of
from earl_spark.report.key_figures import key_figures
from earl_spark.report.natural import Units
from earl_spark.report.points import points_of
from earl_spark.report.review_tables import subgroups
from earl_spark.report.tables import Table
from earl_spark.report.trust import how_sure
from earl_spark.report.words import (
    DECISIONS,
    alerts,
    cross_check,
    deaths_in_words,
    eligibility_sentences,
    events_in_words,
    exceptions_in_words,
    how_the_rule_decides,
    span_in_words,
)
from earl_spark.results.cohorts import CohortAccount, CohortRun
from earl_spark.results.commands import Check, Decision, ScoringRun
from earl_spark.results.notes import warnings_and_notes
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import POOR_OVERLAP_CODE, Summary, Unchanged

_MAX_ROWS = 30
_COLORS = {"act": "blue", "hold": "yellow", "stop": "red"}


class Page:
    """Prints each kind of result to a console."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def summary(self, summary: Summary) -> None:
        shown = shareable(summary)
        if shown.groups:
            self._findings(shown, decisions_of(shown, summary))
        if shown.comparison is not None:
            for table in tables.comparison(shown.comparison, shown.whole):
                self._table(table.first(_MAX_ROWS))
        if shown.cohort is not None:
            self._table(tables.attrition(shown.cohort))
            self._say(span_in_words(shown.cohort))
        if events := events_in_words(shown):
            self._say(events)
        self._table(tables.stages(shown) if shown.has_several_stages else tables.diagnostics(shown))
        if shown.negative_controls:
            self._table(tables.negative_controls(shown.negative_controls))
        if passed := [check.code for check in shown.checks or [] if check.status == "pass"]:
            self._say(f"Checks passed: {', '.join(passed)}.")
        if shown.retrain is not None:
            self._decision(shown.retrain)
        at_the_top = alerts(shown) if shown.groups else []
        self._warnings([warning for warning in shown.warnings if warning.message not in at_the_top])
        has_report = shown.run_dir and shown.groups
        self._locations(
            {
                "Engine": shown.engine,
                "Run folder": shown.run_dir,
                "MLflow run": shown.mlflow_run_id,
                "Model": shown.model_uri,
                "Model version": shown.model_version,
                "Report": f"{shown.run_dir}/report.html" if has_report else None,
            }
        )

    def unchanged(self, earlier: Unchanged) -> None:
        self._decision(earlier.retrain)
        self._locations(
            {
                "Engine": earlier.engine,
                "Run folder": earlier.run_dir,
                "MLflow run": earlier.mlflow_run_id,
                "Model version": earlier.model_version,
            }
        )

    def check(self, check: Check) -> None:
        self.account(check.cohort)
        if check.columns:
            rows = []
            for column in check.columns:
                missing = "" if column.missing is None else counted(column.missing)
                rows.append([column.name, ", ".join(column.used_as), column.holds, column.read_as, missing])
            self._table(Table(["column", "used as", "holds", "read as", "missing"], rows))
            self._table(Table(["rows", ""], [[step.step, counted(step.rows)] for step in check.steps]))
        self._warnings(check.warnings)
        if not check.problems:
            self._say(
                "No problems found, but read the lines above." if check.warnings else "No problems found.", "bold"
            )

    def account(self, account: CohortAccount | None) -> None:
        if account is not None:
            self._table(tables.attrition(account, counted))
            self._say(span_in_words(account))
            if dirt := tables.dirt(account):
                self._table(dirt)

    def cohort(self, run: CohortRun) -> None:
        self.account(run.account)
        self._warnings(run.warnings)
        self._say(f"Wrote {counted(run.n)} rows ({run.engine} engine): {run.output}")

    def scoring(self, run: ScoringRun) -> None:
        self.account(run.cohort)
        self._say(f"Scored {run.n:,} rows ({run.engine} engine): {run.output}")
        self._warnings(run.warnings)

    def study(self, table: pd.DataFrame, output: str) -> None:
        regrets = table.pivot(index=["scenario", "specification", "method"], columns="n", values="mean_regret")
        header = ["mean regret", *(f"n = {size:,}" for size in regrets.columns)]
        rows = [[" ".join(key), *(f"{regret:.4f}" for regret in by_size)] for key, by_size in regrets.iterrows()]
        self._table(Table(header, rows))
        if refused := table["refused"].sum():
            self._say(f"{refused:,} fits were refused, and are left out. table.csv says which.", "yellow")
        self._say(f"Plots and table: {output}")

    def _findings(self, summary: Summary, decisions: list[RunDecision]) -> None:
        advice = advise(summary)
        self._say(f"\n{advice.headline}", f"bold {_COLORS[advice.tone]}")
        self._say(advice.reason)
        for alert in alerts(summary):
            self._say(f"Warning: {alert}", "bold red")
        self._say("")
        for each in key_figures(advice, summary):
            detail = f" ({each.detail})" if each.detail else ""
            self._say(f"{each.title}: {f'{each.figure} {each.of_what}'.strip()}{detail}.", "bold")
        if deaths := deaths_in_words(summary):
            self._say(deaths)
        self._say("\n" + "\n".join(f"- {sentence}" for sentence in how_sure(summary)))
        self._table(tables.values(summary.delivered, summary))
        self._say(f"{cross_check(summary)}\n")
        if not advice.follows_rule:
            self._say("The verdict does not advise the rule below. Read it as a hypothesis.")
        for decision in decisions:
            if decision.title is not None:
                self._say(decision.title, "bold underline")
            self._rule(decision)
        if summary.combined is not None:
            self._table(tables.subpopulations(summary).first(_MAX_ROWS))
        if summary.review is not None and (by_group := subgroups(summary.review, summary)) is not None:
            self._table(by_group.first(_MAX_ROWS))

    def _rule(self, decision: RunDecision) -> None:
        summary = decision.summary
        whole = summary.whole
        fitted = None if whole.training is None or whole.evaluation.gives_only is not None else whole.training.rule
        if decision.exceptions:
            self._say(f"{exceptions_in_words(decision.exceptions)} The report has them. This one is for everyone else.")
        sentences = eligibility_sentences(summary)
        if fitted is None or fitted.tree is None:
            sentences.append(how_the_rule_decides(summary))
        elif sentences:
            sentences.append("Otherwise:")
        self._say("\n".join(sentences + (fitted.in_words or [] if fitted else [])), "bold")
        if (points := points_of(summary, decision.terms)) is not None:
            self._table(points.table().first(_MAX_ROWS))
        for table in (tables.forms(whole, summary), tables.arms(summary)):
            if table is not None:
                self._table(table)
        if (cost_of_brevity := whole.evaluation.cost_of_brevity) is not None:
            self._say(
                f"The rule with every term gains {Units.of(summary).amount(cost_of_brevity)} over this short one.\n"
            )

    def _decision(self, decision: Decision) -> None:
        headline = DECISIONS[decision.decision]
        self._say(f"{headline} It is now the champion." if decision.promoted else headline, "bold")
        self._say("".join(f"  {reason}\n" for reason in decision.reasons))

    def _warnings(self, problems: list[Problem]) -> None:
        """A run's own notes are in its report, but `check` and `score` have none to put theirs in."""
        warnings, notes = warnings_and_notes(problems)
        for warning in warnings:
            self._say(f"Warning: {warning.message}", "bold red" if warning.code == POOR_OVERLAP_CODE else "yellow")
        for note in notes:
            self._say(f"Note: {note.message}", "dim")

    def _locations(self, locations: dict[str, str | None]) -> None:
        self._say("\n" + "\n".join(f"{name}: {location}" for name, location in locations.items() if location))

    def _say(self, text: str, style: str = "") -> None:
        # In a log, a path or a sentence stays on one line.
        self._console.print(_literal(text, style), soft_wrap=not self._console.is_terminal)

    def _table(self, table: Table) -> None:
        drawn = rich_table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for index, name in enumerate(table.header):
            drawn.add_column(_literal(name), justify="right" if index else "left", overflow="fold")
        for row in table.rows:
            drawn.add_row(*map(_literal, row))
        self._console.print(drawn)


def summary_text(summary: Summary) -> str:
    return _as_text(lambda page: page.summary(summary))


def account_text(account: CohortAccount) -> str:
    return _as_text(lambda page: page.account(account))


def _as_text(print_to: Callable[[Page], None]) -> str:
    text = io.StringIO()
    print_to(Page(Console(file=text, width=120, force_jupyter=False, force_terminal=False)))
    return text.getvalue()


def _literal(text: str, style: str = "") -> Text:
    """Control characters could steer the terminal, so they are replaced."""
    return Text("".join(char if char.isprintable() or char == "\n" else "�" for char in text), style)
