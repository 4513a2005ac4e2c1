"""What a refusal may say of a column's labels. It never names one that few rows have."""

from __future__ import annotations

import re
from collections import Counter

from earl_spark.data.columns import Level
from earl_spark.data.counts import MIN_REPORTABLE_COUNT
from earl_spark.data.numerals import DATE, NUMERAL
from earl_spark.data.profile import Tally
from earl_spark.errors import listing

# Text with more distinct numerals than this is a measurement that was stored as text, not a list of codes.
MAX_NUMERAL_LEVELS = 20


def misread(levels: Counter[str]) -> str | None:
    """Why text that would become a category looks like something else, with the remedy."""
    numerals = [rows for level, rows in levels.items() if re.match(NUMERAL, level)]
    if sum(numerals) > levels.total() / 2:
        if strays := levels.total() - sum(numerals):
            return f"numbers as text, and other text in {strays:,} rows. List that in missing_values, or convert it"
        return "numbers as text. Convert it" if len(numerals) > MAX_NUMERAL_LEVELS else None
    dates = sum(rows for level, rows in levels.items() if re.match(DATE, level))
    return "dates. Turn it into a number, such as an age or a year" if dates > levels.total() / 2 else None


def present(tally: Tally[Level]) -> Counter[str]:
    return Counter({level: rows for level, rows in tally.counts.items() if level is not None})


def nameable(tally: Tally[Level]) -> str:
    """The labels with enough rows to be named, and how many others there are."""
    levels = present(tally)
    common = [level for level, rows in levels.most_common() if rows >= MIN_REPORTABLE_COUNT]
    parts = [listing(common)] if common else []
    if rare := len(levels) - len(common):
        parts.append(f"{rare:,} with under {MIN_REPORTABLE_COUNT} rows")
    return ", ".join(parts)


def keep_known(name: str) -> str:
    return f'Fill them in, or leave them out with filter: "`{name}` IS NOT NULL".'
