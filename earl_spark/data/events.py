"""Which rows of a censored outcome end in the event, and what the user is told of that."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.data.columns import ArrowColumn, Kind, Level, as_labels, as_numbers, codes_of, kind_of
from earl_spark.data.labels import LabelValue, caseless, find_label

# These answer the question that the column's name asks, which may be "censored?".
_YES, _NO = ("1", "1.0", "y", "yes", "t", "true"), ("0", "0.0", "n", "no", "f", "false")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_EVENT_STATES = ("event", "dead", "died", "death", "deceased")
_CENSORED_STATES = ("censored", "censor", "no event", "alive", "living")
# These mean the same whatever the column is called.
_STATES = dict.fromkeys(_EVENT_STATES, 1.0) | dict.fromkeys(_CENSORED_STATES, 0.0)
_SOUNDS_EVENT_FREE = re.compile(r"alive|living|surviv|(?<!un)censor|free|^(no|not|none|without)\b", re.IGNORECASE)
_NAME_OF_CENSORING = re.compile(r"cnsr|(?<!li)(?<!un)(?<!not_)cens(?!us)|alive|survived|event.?free", re.IGNORECASE)


@dataclass(frozen=True)
class EventColumn:
    """`label` is the setting `event_label`. Without one, 1 is the event, and so is a word such as yes or dead."""

    name: str
    label: LabelValue | None

    @property
    def name_suggests_censoring(self) -> bool:
        """As CDISC's CNSR does, which is 1 for the rows without an event."""
        return bool(_NAME_OF_CENSORING.search(self.name))

    def is_read_as_labels(self, kind: Kind) -> bool:
        return self.label is not None or kind == "text"

    def indicator(self, column: ArrowColumn) -> Array:
        """(n,): 1 for an event, 0 for censoring, and NaN where that cannot be told. Other numbers stay as they are."""
        kind = kind_of(column.type)
        if not self.is_read_as_labels(kind):
            return as_numbers(column)
        codes, levels = codes_of(as_labels(column))
        return np.array([self.meaning(level, kind) for level in levels])[codes]

    def meaning(self, level: Level, kind: Kind) -> float:
        """As `indicator`, of one label."""
        if level is None:
            return np.nan
        if self.label is not None:
            return float(find_label(self.label, [level], kind) is not None)
        words = _STATES if self.name_suggests_censoring else _STATES | _ANSWERS
        return words.get(str(caseless(level)), np.nan)

    def goes_by_labels(self, by_code: Mapping[str, str], codes: Collection[str]) -> bool:
        """For a column with value labels: whether its `codes` are other than 0 and 1, or the labels contradict them."""
        meanings = {code: self.meaning(label, "text") for code, label in by_code.items()}
        contradict = any(str(int(meaning)) != code for code, meaning in meanings.items() if not np.isnan(meaning))
        event_free = {code for code, label in by_code.items() if _SOUNDS_EVENT_FREE.search(label)}
        return contradict or event_free == {"1"} or not set(codes) <= {"0", "1"}
