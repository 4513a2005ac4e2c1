"""report.html: one file with no script and nothing to fetch, made from the shareable summary."""

from __future__ import annotations

import base64
from functools import cache
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from earl_spark.report import (
    attrition,
    layout,
    methods,
    numbers,
    points,
    policies,
    review_tables,
    tables,
    words,
)
from earl_spark.report.advice import advise
from earl_spark.report.decisions import decisions_of
from earl_spark.report.key_figures import key_figures
from earl_spark.report.natural import Units
from earl_spark.report.trust import how_sure
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import Summary

if TYPE_CHECKING:
    from earl_spark.report.figures import Draw


def report_html(summary: Summary, inline: bool = False) -> str:
    """`inline` leaves out the page around it, for a notebook."""
    # matplotlib is slow to import, and a run without a report has no use for it.
    from earl_spark.report.figures import plots_of_decision, plots_of_run

    shown = shareable(summary)
    advice = advise(shown)
    return (
        _environment()
        .get_template("report.html.j2")
        .render(
            summary=shown,
            decisions=decisions_of(shown, summary),
            advised=advice,
            key_figures=key_figures(advice, shown),
            how_sure=how_sure(shown),
            units=Units.of(shown),
            plots=plots_of_run(shown),
            plots_of=plots_of_decision,
            inline=inline,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("earl_spark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    modules = (attrition, layout, methods, numbers, points, policies, review_tables, tables, words)
    environment.globals |= {module.__name__.rpartition(".")[2]: module for module in modules}
    environment.globals |= {"picture": _picture}
    environment.filters["cell"] = layout.cell
    return environment


def _picture(draw: Draw, summary: Summary) -> str:
    from earl_spark.report.figures import figure, svg

    return "data:image/svg+xml;base64," + base64.b64encode(svg(figure(draw, summary))).decode()
