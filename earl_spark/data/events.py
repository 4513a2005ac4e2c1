"""Which rows of a censored outcome end in the event, in a competing event, or in censoring."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.nuisance.censoring import Status
from earl_spark.data.columns import ArrowColumn, Kind, Level, as_labels, codes_of, kind_of
from earl_spark.data.labels import LabelValue, caseless, find_label

# These answer the question that the column's name asks, which may be "censored?".
_YES, _NO = ("1", "1.0", "y", "yes", "t", "true"), ("0", "0.0", "n", "no", "f", "false")
_ANSWERS = dict.fromkeys(_YES, Status.EVENT) | dict.fromkeys(_NO, Status.CENSORED)
_DEATHS = ("dead", "died", "death", "deceased")
_CENSORED_STATES = ("censored", "censor", "no event", "alive", "living")
# These mean the same whatever the column is called.
_STATES = dict.fromkeys(("event", *_DEATHS), Status.EVENT) | dict.fromkeys(_CENSORED_STATES, Status.CENSORED)
_SOUNDS_EVENT_FREE = re.compile(r"alive|living|surviv|(?<!un)censor|free|^(no|not|none|without)\b", re.IGNORECASE)
_NAME_OF_CENSORING = re.compile(r"cnsr|(?<!li)(?<!un)(?<!not_)cens(?!us)|alive|survived|event.?free", re.IGNORECASE)


def is_name_of_event(label: str) -> bool:
    """Whether a label is a word that can stand in a sentence, as "stroke" can, and "yes" or "died" cannot."""
    return len(label) > 1 and label[0].isalpha() and caseless(label) not in _STATES | _ANSWERS


def means_death(level: Level) -> bool:
    return caseless(level) in _DEATHS


@dataclass(frozen=True)
class EventColumn:
    """`label` and `competing` are the settings event_label and competing_labels.

    Without a label, 1 is the event, and so is a word such as yes or dead.
    """

    name: str
    label: LabelValue | None
    competing: tuple[LabelValue, ...] | None = None

    @property
    def name_suggests_censoring(self) -> bool:
        """As CDISC's CNSR does, which is 1 for the rows without an event."""
        return bool(_NAME_OF_CENSORING.search(self.name))

    @property
    def is_spelled_out(self) -> bool:
        """Whether the settings say what the values mean. Any that they do not name is then censoring."""
        return self.label is not None or self.competing is not None

    def statuses(self, column: ArrowColumn) -> Array:
        """(n,): each row's Status, or NaN where that cannot be told."""
        codes, levels = codes_of(as_labels(column))
        return np.array([self.meaning(level, kind_of(column.type)) for level in levels], float)[codes]

    def meaning(self, level: Level, kind: Kind) -> float:
        """As `statuses`, of one label."""
        if level is None:
            return np.nan
        if any(find_label(label, [level], kind) is not None for label in self.competing or ()):
            return Status.COMPETING
        if self.label is not None:
            return Status.CENSORED if find_label(self.label, [level], kind) is None else Status.EVENT
        word = str(caseless(level))
        if self.name_suggests_censoring:
            return _STATES.get(word, np.nan)
        return (_STATES | _ANSWERS).get(word, Status.CENSORED if self.is_spelled_out else np.nan)

    def goes_by_labels(self, by_code: Mapping[str, str], codes: Collection[str]) -> bool:
        """For a column with value labels: whether its `codes` are other than 0 and 1, or the labels contradict them."""
        meanings = {code: self.meaning(label, "text") for code, label in by_code.items()}
        contradict = any(str(int(meaning)) != code for code, meaning in meanings.items() if not np.isnan(meaning))
        event_free = {code for code, label in by_code.items() if _SOUNDS_EVENT_FREE.search(label)}
        return contradict or event_free == {"1"} or not set(codes) <= {"0", "1"}
