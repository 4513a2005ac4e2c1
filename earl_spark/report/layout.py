"""Where a table's text may break, and so how much room the table needs. With less, each row becomes a card."""

from __future__ import annotations

import re

from markupsafe import Markup

from earl_spark.report.tables import Table

WIDTHS = (*range(16, 70, 4), 999)
"""The widths, in ems, for which the style sheet has a rule."""

_NUMBERS = re.compile(r"[-+0-9.,%() ]+")
_WITH_INTERVAL = re.compile(r"[-0-9.,]+ \([-0-9.,]+ to [-0-9.,]+\)")
_LONGEST_PIECE = 14
# In ems, for a wide typeface: a digit or a small letter, another letter, and the gap between two columns.
_NARROW, _WIDE, _GAP = 0.62, 1.0, 1.1
# Prose in a narrower column than this is hard to read.
_LEAST_FOR_PROSE = 36


def cell(text: str) -> Markup:
    if _NUMBERS.fullmatch(text) or _WITH_INTERVAL.fullmatch(text):
        return Markup(" ").join(Markup("<span>{}</span>").format(piece) for piece in _pieces(text))
    return Markup(" ").join(Markup("<wbr>").join(_pieces_of_word(word)) for word in text.split(" "))


def width_needed(table: Table, is_prose: bool) -> int:
    columns = zip(table.header, *table.rows, strict=True)
    widest = [max(_width(piece) for text in column for piece in _pieces(text)) for column in columns]
    needed = max(sum(widest) + _GAP * (len(widest) - 1), _LEAST_FOR_PROSE if is_prose else 0)
    return next((width for width in WIDTHS if width >= needed), WIDTHS[-1])


def _pieces(text: str) -> list[str]:
    """Those that stay on one line. An interval may break only before its bracket."""
    if _WITH_INTERVAL.fullmatch(text):
        return re.split(r" (?=\()", text)
    if _NUMBERS.fullmatch(text):
        return [text]
    return [piece for word in text.split(" ") for piece in _pieces_of_word(word)]


def _pieces_of_word(word: str) -> list[str]:
    """A long one may break after an underscore, or anywhere if it has none."""
    return [word] if len(word) <= _LONGEST_PIECE else re.findall(f"[^_]{{1,{_LONGEST_PIECE}}}_?|_", word)


def _width(piece: str) -> float:
    return sum(_NARROW if char.isascii() and not char.isupper() and char not in "%mw" else _WIDE for char in piece)
