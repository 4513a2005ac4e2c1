"""report.html: one file with no script and nothing to fetch, made from the shareable summary."""

from __future__ import annotations

import base64
import warnings
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from earl_spark.report import plots, tables, words
from earl_spark.report.privacy import shareable


def report_html(summary: dict[str, Any], inline: bool = False) -> str:
    """`inline` leaves out the page around it, for a notebook."""
    shown = shareable(summary)

    def picture(name: str) -> str:
        with warnings.catch_warnings():
            # The browser draws the text, so a glyph that matplotlib's font lacks does no harm.
            warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently")
            return "data:image/svg+xml;base64," + base64.b64encode(plots.svg(getattr(plots, name), shown)).decode()

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8"))
    parts = {
        "summary": shown,
        "whole": shown["groups"][0],
        "settings": shown["settings"],
        "terms": summary.get("terms", {}),
    }
    return template.render(**parts, words=words, tables=tables, picture=picture, inline=inline)
