"""Finds the columns that the settings name, among those of a table."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from earl_spark.errors import listing, refuse, suggest


def name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).strip("\ufeff\u200b").casefold().split())


def respelled(present: Sequence[str], wanted: Iterable[str]) -> list[str]:
    """`present`, with a wanted name in place of the one column that differs from it only in case or spaces."""
    wanted, there = set(wanted), set(present)
    lacking = {name_key(name): name for name in sorted(wanted - there)}
    return [name if name in wanted else lacking.get(name_key(name), name) for name in present]


def find_columns(wanted: Mapping[str, Sequence[str]], present: Sequence[str]) -> list[str]:
    """The wanted columns, each once. `wanted` is keyed by what asks for them."""
    problems, counts = list[str](), Counter(present)
    for asker, names in wanted.items():
        for name in names:
            if name not in counts:
                # Looking for a near name is slow, and past a few the table is simply the wrong one.
                hint = suggest(name, present) if len(problems) < 20 else ""
                problems.append(f"The table has no column {name!r}, which {asker} needs.{hint}")
            elif counts[name] > 1:
                problems.append(f"The table has {counts[name]} columns named {name!r}. Rename all but one.")
    if any(problem.endswith("needs.") for problem in problems):
        # With nothing found, the first row may be a patient's and not a header.
        found = any(name in counts for names in wanted.values() for name in names)
        problems[-1] += f" It has {listing(present, 20)}." if found else " Check the source, and that it has a header."
    refuse(list(dict.fromkeys(problems)))
    return list(dict.fromkeys(name for names in wanted.values() for name in names))
