"""Finds the columns that the settings name, among those of a table."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from earl_spark.errors import Problem, listing, refuse, suggest

# Looking for a near name is slow, and past this many problems the table is simply the wrong one.
_MAX_SUGGESTIONS = 20


def name_key(name: str) -> str:
    """The same for names that differ only in letter case, spaces or invisible marks."""
    return " ".join(unicodedata.normalize("NFC", name).strip("\ufeff\u200b").casefold().split())


def respelled(present: Sequence[str], wanted: Iterable[str]) -> list[str]:
    """`present`, with a wanted name in place of the one column that differs from it only in case or spaces."""
    wanted = set(wanted)
    lacking = {name_key(name): name for name in sorted(wanted - set(present))}
    return [name if name in wanted else lacking.get(name_key(name), name) for name in present]


def find_columns(wanted: Mapping[str, Sequence[str]], present: Sequence[str]) -> list[str]:
    """The wanted columns, each once. `wanted` is keyed by what asks for them. Refuses any that is absent or doubled."""
    occurrences = Counter(present)
    problems: list[Problem] = []
    lacks_suggestion = False
    for asker, names in wanted.items():
        for name in names:
            if name not in occurrences:
                hint = suggest(name, present) if len(problems) < _MAX_SUGGESTIONS else ""
                lacks_suggestion |= not hint
                message = f"The table has no column {name!r}, which {asker} needs.{hint}"
                problems.append(Problem("missing_column", name, message))
            elif occurrences[name] > 1:
                message = f"The table has {occurrences[name]} columns named {name!r}. Rename all but one."
                problems.append(Problem("duplicate_column", name, message))
    columns = list(dict.fromkeys(name for names in wanted.values() for name in names))
    if lacks_suggestion:
        problems[-1] = replace(problems[-1], message=problems[-1].message + _what_there_is(columns, present))
    refuse(list(dict.fromkeys(problems)))
    return columns


def _what_there_is(wanted: Sequence[str], present: Sequence[str]) -> str:
    if set(wanted).isdisjoint(present):
        # The first row may be a patient's and not a header, so it is not shown.
        return " Check the source, and that it has a header."
    return f" It has {listing(present, 20)}."


def column_indices(wanted: Mapping[str, Sequence[str]], present: Sequence[str]) -> dict[str, int]:
    """Where each wanted column is among the `present` ones, whatever its letter case."""
    present = respelled(present, [name for names in wanted.values() for name in names])
    return {name: present.index(name) for name in find_columns(wanted, present)}
