"""What the cells of a text file mean. Both engines count cells by these patterns, and decide alike."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from earl_spark.data.columns import Kind
from earl_spark.errors import InputError, refuse

if TYPE_CHECKING:
    from earl_spark.engines.base import Request

NULL_WORDS = ("", "NA", "na", "N/A", "n/a", "#N/A", "NULL", "Null", "null", "NaN", "nan", "NAN", "<NA>", ".", r"\N")
_GAPS, _MONEY = " \u00a0\u202f'’", "$€£¥"


def _amount(decimal: str, thousands: str) -> str:
    """A number as a spreadsheet shows it: with grouped digits, a currency or percent sign, or brackets for minus."""
    digits = f"([1-9][0-9]{{0,2}}([{thousands}{_GAPS}][0-9]{{3}})+|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    body = f"([{_MONEY}][{_GAPS}]*)?({digits})([eE][-+]?[0-9]+|[{_GAPS}]?[{_MONEY}%])?"
    return rf"^([-+−]?({body}|(?i:inf|infinity))|([{_MONEY}][{_GAPS}]*)?(\({body}\)|[-−]({digits})))$"


# These patterns mean the same to RE2, which Arrow uses, and to Java.
PATTERNS = {
    "number": r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:inf|infinity))$",
    "integer": r"^[-+]?[0-9]{1,18}$",
    "whole": r"^-?[0-9]+([.,]0{1,2})?$|^-?[0-9]+\.0+$",
    "code": r"^(0[0-9]+(\.[0-9]+)?|[0-9]{19,})$",
    "boolean": r"^(?i:true|false)$",
    "marked": r"[.,]",
    "dollars": r"[$£]",
    "local_date": r"^[0-9]{1,2}[-/. ]?([-/.][0-9]{1,2}[-/.]|[A-Za-z]{3}[- ]?)([0-9]{4}|[0-9]{2})([ :].*)?$",
    ".": _amount(".", ","),
    ",": _amount(",", "."),
}
NUMERAL = PATTERNS["."] + "|" + PATTERNS[","]
Counts = Mapping[str, int]
"""How many of a column's cells are `present`, and how many match each pattern."""


@dataclass(frozen=True)
class Reading:
    """Replace each pattern of `edits` in the cells, and then cast them to `kind`."""

    kind: Kind
    edits: tuple[tuple[str, str], ...] = ()


def choose_readings(
    columns: Mapping[str, Counts], request: Request, separator: str, decimal: str | None
) -> dict[str, Reading]:
    """A cell like 1,234 fits either decimal mark. `decimal`, or else the other columns, then say which is meant."""
    shown = {
        marks[0] for name, own in columns.items() if name not in request.as_text and len(marks := _marks(own)) == 1
    }
    decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    readings, problems = {}, []
    for name, counts in columns.items():
        try:
            readings[name] = _reading(name, counts, request, separator, decimal)
        except InputError as error:
            readings[name] = Reading("text")
            problems += [str(error)] * request.needs(name)
    refuse(problems)
    return readings


def _marks(counts: Counts) -> list[str]:
    return [mark for mark in ".," if counts[mark] == counts["present"]]


def _reading(name: str, counts: Counts, request: Request, separator: str, decimal: str | None) -> Reading:
    present, marks = counts["present"], _marks(counts)
    if not present:
        return Reading("empty")
    if counts["boolean"] == present:
        return Reading("boolean")
    if counts["code"] and name not in request.as_numbers:
        return Reading("text")
    if counts["integer"] == present:
        return Reading("integer")
    if name in request.as_text:
        # Numerals stay as they are written, so that 1.10 is not 1.1. But 7.0 is how pandas writes a 7 beside nulls.
        return Reading("text", ((r"[.,]0+$", ""),) * (counts["whole"] == present))
    if 2 * counts["local_date"] > present:
        raise InputError(
            f"Column {name!r} holds dates in a local style. Write them as 2024-01-31, or as a number of days."
        )
    if not marks:
        numerals = max(counts["."], counts[","])
        if 2 * numerals > present or (numerals and name in request.as_numbers):
            raise InputError(
                f"Column {name!r} holds numbers, but {present - numerals:,} of its {present:,} cells hold other text. "
                "Correct those cells or empty them; or, if the numbers are codes, list the column in categorical."
            )
        return Reading("text")
    mark = marks[0]
    if len(marks) == 2 and counts["marked"]:
        pointed = separator == "," or counts["dollars"] or (separator != ";" and counts["number"] == present)
        if decimal is None and not pointed:
            raise InputError(
                f"In column {name!r}, cells like 1,234 or 1.234 could be thousands or decimals. "
                'Set source.options.decimal to "." or ",".'
            )
        mark = decimal or "."
    if mark == "." and counts["number"] == present:
        return Reading("real")
    noise = f"[{_GAPS}{_MONEY}){'.' if mark == ',' else ','}]"
    return Reading("real", ((noise, ""), ("[(−]", "-"), (",", "."), ("%", "e-2")))


def encoding_of(content: bytes) -> str:
    """UTF-16, UTF-32 or UTF-8 where the bytes say so, and otherwise the Western Windows code page."""
    head = content[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:
        return "utf-16le" if head[1::2].count(0) > head[::2].count(0) else "utf-16be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError:
        # Western text has its accents one or two at a time, and they do not spell out UTF-8.
        text = content.decode("utf-8", "replace")
        damaged = text.count("\ufffd")
        if re.search(rb"[\x80-\xff]{4}", content) or len(text) - len(text.encode("ascii", "ignore")) >= 2 * damaged:
            raise InputError(
                "The file is neither sound UTF-8 nor Western Windows text. Save it as UTF-8, or for a source, name "
                "its code page in source.options.encoding, such as cp1251 or gbk."
            ) from None
        return "windows-1252"
    return "utf-8"


def decode(content: bytes, encoding: str | None = None) -> str:
    try:
        text = content.decode(encoding or encoding_of(content), errors="replace")
    except LookupError:
        raise InputError(f"source.options.encoding {encoding!r} is not known. Use a name such as cp1251.") from None
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a\0"))
