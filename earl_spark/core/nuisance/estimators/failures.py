"""A learner's own error, as a cause that the user can act on and that quotes no patient.

A learner gets no id, so what it could quote are numbers and labels. Both are taken out of its message.
"""

from __future__ import annotations

import re
from collections.abc import Collection

_LONGEST_CAUSE = 400
# Digits within a word, as in x1 or float64, are part of a name.
_NUMBER = re.compile(r"(?<![A-Za-z_\d])[-+]?\.?\d[\d.]*([eE][-+]?\d+)?")
# A search that has failed gives the tracebacks of its fits.
_END_OF_TRACEBACK = re.compile(r"^(?:\w+\.)*(?P<kind>\w+(?:Error|Exception)): (?P<text>.*)", re.MULTILINE)


def cause_of(error: BaseException, labels: Collection[str] = ()) -> str:
    """With the error that it was raised from, if any."""
    causes = [error] if error.__cause__ is None else [error, error.__cause__]
    return ", from ".join(_one_cause(each, labels) for each in causes)


def _one_cause(error: BaseException, labels: Collection[str]) -> str:
    kind, text = type(error).__name__, str(error).strip()
    if "Traceback (most recent call last)" in text and (ends := list(_END_OF_TRACEBACK.finditer(text))):
        kind, text = ends[-1]["kind"], ends[-1]["text"]
    # A table or an array is printed on the lines after the first.
    text = text.partition("\n")[0]
    if kind != "InvalidParameterError":
        text = _NUMBER.sub("#", _without_labels(text, labels))
    return f"{kind}: {text[:_LONGEST_CAUSE].rstrip('.: ')}".removesuffix(": ")


def _without_labels(text: str, labels: Collection[str]) -> str:
    for label in sorted((label for label in labels if label in text), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(label)}(?!\w)", "…", text)
    return text
