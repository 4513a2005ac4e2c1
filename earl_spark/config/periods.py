"""The setting `time`, where it is given by two columns."""

from __future__ import annotations

import re
from datetime import UTC, datetime
from typing import Self

from pydantic import Field, model_validator

from earl_spark.config.base import Section, Text


class Period(Section):
    start: Text = Field(description="The column of the date on which follow-up starts.")
    end: Text = Field(description="The column of the date of the event, or of censoring.")
    format: Text | None = Field(default=None, description="How dates in text are written, such as %d/%m/%Y.")

    @property
    def name(self) -> str:
        """What results call the time, in place of a column's name."""
        return f"days from {self.start} to {self.end}"

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end must be different columns")
        check_date_format(self.format, "format")
        return self


def check_date_format(date_format: str | None, setting: str) -> None:
    if date_format is None:
        return
    example = datetime(2024, 1, 31, tzinfo=UTC)
    try:
        is_whole = datetime.strptime(example.strftime(date_format), date_format).date() == example.date()
    except (ValueError, re.error):
        is_whole = False
    if not is_whole:
        raise ValueError(f"{setting} must give the day, the month and the year once each, as %d/%m/%Y does")
