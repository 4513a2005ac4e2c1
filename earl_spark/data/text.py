"""What the cells of a text file mean. Both engines count cells by these patterns, and decide alike."""

from __future__ import annotations

import codecs
from collections.abc import Mapping

from earl_spark.data.columns import Kind
from earl_spark.errors import InputError

NULL_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "<NA>", ".")

# These patterns mean the same to RE2, which Arrow uses, and to Java.
PATTERNS = {
    "number": r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:inf|infinity))$",
    "integer": r"^[-+]?[0-9]{1,18}$",
    "whole": r"^-?[0-9]+(\.0+)?$",
    "code": r"^(0[0-9]+(\.[0-9]+)?|[0-9]{19,})$",
    "boolean": r"^(?i:true|false)$",
}
TRAILING_ZEROS = r"\.0+$"


def decide_kind(name: str, present: int, matches: Mapping[str, int], strict: bool = True) -> Kind:
    """The kind of a column, from how many of its `present` cells match each pattern."""
    if not present:
        return "empty"
    if matches["boolean"] == present:
        return "boolean"
    if matches["number"] == present and not matches["code"]:
        return "integer" if matches["integer"] == present else "real"
    if strict and not matches["code"] and 2 * matches["number"] > present:
        raise InputError(
            f"Column {name!r} holds numbers, but {present - matches['number']:,} of its {present:,} cells hold other "
            "text. Correct those cells or empty them; or, if the numbers are codes, list the column in categorical."
        )
    return "text"


def decode(content: bytes) -> str:
    """UTF-16 or UTF-8 where the bytes say so, and otherwise the Western Windows code page."""
    head = content[:200]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if head.count(0) > len(head) / 4:
        return content.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
