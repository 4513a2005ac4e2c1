"""Patterns that tell what a piece of text holds. They mean the same to Python, to RE2 in Arrow, and to Java."""

from __future__ import annotations

GAPS = " \u00a0\u202f'’"
"""What may stand between groups of digits, besides a comma or a point."""
CURRENCIES = "$€£¥"


def _amount(decimal_mark: str, thousands_mark: str) -> str:
    """A number as a spreadsheet shows it: with grouped digits, a currency or percent sign, or brackets for minus."""
    grouped = f"[1-9][0-9]{{0,2}}([{thousands_mark}{GAPS}][0-9]{{3}})+"
    digits = f"({grouped}|[0-9]+)([{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+"
    currency = f"([{CURRENCIES}][{GAPS}]*)?"
    unsigned = f"{currency}({digits})([eE][-+]?[0-9]+|[{GAPS}]?[{CURRENCIES}%])?"
    sign_first = f"[-+−]?({unsigned}|(?i:inf|infinity))"
    sign_later = rf"{currency}(\({unsigned}\)|[-−]({digits}))"
    return f"^({sign_first}|{sign_later})$"


PATTERNS = {
    # A number as a program writes it.
    "number": r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:inf|infinity))$",
    "integer": r"^[-+]?[0-9]{1,18}$",
    # An integer, perhaps written as 7.0.
    "whole": r"^-?[0-9]+([.,]0{1,2})?$|^-?[0-9]+\.0+$",
    # Digits that a number would not keep: leading zeros, or too many.
    "code": r"^(0[0-9]+(\.[0-9]+)?|[0-9]{19,})$",
    "boolean": r"^(?i:true|false)$",
    "marked": r"[.,]",
    "dollars": r"[$£]",
    # Such as 31/01/2024 or 31JAN24.
    "local_date": r"^[0-9]{1,2}[-/. ]?([-/.][0-9]{1,2}[-/.]|[A-Za-z]{3}[- ]?)([0-9]{4}|[0-9]{2})([ :].*)?$",
    # An amount with this decimal mark.
    ".": _amount(".", ","),
    ",": _amount(",", "."),
}
NUMERAL = PATTERNS["."] + "|" + PATTERNS[","]
DATE = r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}|" + PATTERNS["local_date"]
