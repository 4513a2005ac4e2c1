"""What `fit`, `compare` and `evaluate` return."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any

from earl_spark.rules.rule import Rule


@dataclass(frozen=True)
class Result:
    """`weights` is a DataFrame of the engine that ran: pandas for local, Spark for Spark.

    It prints as the command does, and a notebook shows it as the report.
    """

    summary: dict[str, Any] = field(repr=False)
    weights: Any = field(repr=False)
    rule: Rule = field(repr=False)

    def __repr__(self) -> str:
        from earl_spark.report.terminal import as_text

        return as_text(self.summary)

    def _repr_html_(self) -> str:
        from earl_spark.report.html import report_html

        return report_html(self.summary, inline=True)


def with_warnings_logged(result: Result) -> Result:
    for warning in result.summary["warnings"]:
        logging.getLogger("earl_spark").warning(warning)
    return result
