"""report.html: one file with no script and nothing to fetch, made from the shareable summary."""

from __future__ import annotations

import base64
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from earl_spark.report import numbers, policies, tables, words
from earl_spark.results.groups import TermScale
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import Summary

_TEMPLATE = Path(__file__).with_name("report.html.j2")


@dataclass(frozen=True)
class _Decision:
    """One of several has a `title`."""

    title: str | None
    summary: Summary
    terms: dict[str, TermScale]


def report_html(summary: Summary, inline: bool = False) -> str:
    """`inline` leaves out the page around it, for a notebook."""
    # matplotlib is slow to import, and a run without a report has no use for it.
    from earl_spark.report import plots

    shown = shareable(summary)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        summary=shown,
        decisions=_decisions(shown, summary),
        policies=policies,
        inline=inline,
        numbers=numbers,
        words=words,
        tables=tables,
        plots=plots,
        svg=plots.svg,
        data_uri=_data_uri,
    )


def _decisions(shown: Summary, summary: Summary) -> list[_Decision]:
    if not shown.has_several_stages:
        return [_Decision(None, shown, summary.terms)]
    return [
        _Decision(words.stage_title(stage), shown.of_stage(stage), summary.of_stage(with_terms).terms)
        for stage, with_terms in zip(shown.stages or [], summary.stages or [], strict=True)
    ]


def _data_uri(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
