"""Reads columns of dates as day numbers.

The two databases parse text differently. So the distinct texts of a column are parsed here, and joined back to it.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

import pyarrow as pa

from earl_spark.cohorts.databases.base import Database
from earl_spark.cohorts.tables.columns import Column, OpenTable
from earl_spark.data.counts import counted
from earl_spark.data.periods import CLEAR_FORMATS
from earl_spark.errors import InputError
from earl_spark.io.readings import NULL_WORDS

NO_DAY = "CAST(NULL AS INT)"
_MOST_DISTINCT = 200_000
_TIME_OF_DAY = "[ T:][0-9]{1,2}:[0-9]{2}.*$"
_LONGEST_WITHOUT_TIME = len("2024-01-31")
_ZEROS = re.compile(r"[0/.-]+|NaT|None")


def day_number(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def date_of(day: int) -> date:
    return date(1970, 1, 1) + timedelta(day)


# Warehouses write 1900-01-01 or 1899-12-30 for an unknown date, and 2099-12-31 or 9999-12-31 for no end.
FIRST_REAL_DAY = day_number(date(1900, 1, 2))
LAST_REAL_DAY = day_number(date(2098, 12, 31))


@dataclass
class DateReader:
    """For one table. A query that uses its `day` expressions must read from its `source`."""

    database: Database
    table: OpenTable
    date_format: str | None
    joins: list[str] = field(default_factory=list)
    unreadable: int = 0

    @property
    def source(self) -> str:
        return " ".join([self.table.view, *self.joins])

    def day(self, role: str, strict: bool = False) -> str:
        """A few unreadable values are counted and taken for missing, unless it is `strict`."""
        column = self.table.columns.get(role)
        if column is None or column.kind == "empty":
            return NO_DAY
        if column.kind == "date":
            return self.database.dialect.day_of_date.format(column.sql)
        text = self.table.text(role)
        without_time = f"regexp_replace({text}, '{_TIME_OF_DAY}', '')"
        written = f"CASE WHEN length({text}) <= {_LONGEST_WITHOUT_TIME} THEN {text} ELSE {without_time} END"
        days = self._parsed(column, written, strict)
        columns = {"written": pa.array(days, pa.string()), "day": pa.array(days.values(), pa.int32())}
        lookup = self.database.upload(pa.table(columns))
        self.joins.append(f"LEFT JOIN {lookup} ON {lookup}.written = {written}")
        return f"{lookup}.day"

    def _parsed(self, column: Column, written: str, strict: bool) -> dict[str, int]:
        counts = self.database.rows(f"""
            SELECT written, count(*) FROM (SELECT {written} AS written FROM {self.table.view}) AS dates
            WHERE written IS NOT NULL GROUP BY written LIMIT {_MOST_DISTINCT + 1}
        """)
        stated = [(text, rows) for text, rows in counts if text not in NULL_WORDS and not _ZEROS.fullmatch(text)]
        formats = _formats(self.date_format)
        days = {text: day for text, _ in stated if (day := _day_of(text, formats)) is not None}
        unreadable = sum(rows for text, rows in stated if text not in days)
        total = sum(rows for _, rows in stated)
        # More than a few slips means that the format is another, and then those that were read may be wrong too.
        tolerated = 0 if strict else max(total / 100, min(10, total / 4))
        if unreadable > tolerated or len(counts) > _MOST_DISTINCT:
            remedy = 'Write dates as 2024-01-31, or set date_format, such as "%m/%d/%Y"'
            if self.date_format is not None:
                remedy = f"They must fit date_format, {self.date_format!r}"
            raise InputError(
                f"{column.title} has {counted(unreadable)} values that are no dates, or unclear ones. {remedy}.",
                code="wrong_type",
                column=column.name,
            )
        self.unreadable += unreadable
        return days


def _formats(date_format: str | None) -> list[str]:
    """Without the time of day, which the text has lost. The stated format comes first."""
    formats = CLEAR_FORMATS if date_format is None else (date_format, *CLEAR_FORMATS)
    return list(dict.fromkeys(re.split(r"[ T:]%[HIX]", each)[0] for each in formats))


def _day_of(text: str, formats: list[str]) -> int | None:
    for date_format in formats:
        try:
            parsed = datetime.strptime(text, date_format)
        except ValueError:
            continue
        # 2024131 would fit %Y%m%d in two ways.
        if not text.isdigit() or len(text) == len(date(2024, 1, 1).strftime(date_format)):
            return day_number(parsed.date())
    return None
