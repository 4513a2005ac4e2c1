"""report.html: one file with no script and nothing to fetch, made from the shareable summary."""

from __future__ import annotations

import base64
from functools import partial
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from earl_spark.report import numbers, tables, words
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import Summary

_TEMPLATE = Path(__file__).with_name("report.html.j2")


def report_html(summary: Summary, inline: bool = False) -> str:
    """`inline` leaves out the page around it, for a notebook."""
    # matplotlib is slow to import, and a run without a report has no use for it.
    from earl_spark.report import plots

    shown = shareable(summary)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        summary=shown,
        terms=summary.terms,
        inline=inline,
        numbers=numbers,
        words=words,
        tables=tables,
        plots=plots,
        svg=partial(plots.svg, summary=shown),
        data_uri=_data_uri,
    )


def _data_uri(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
