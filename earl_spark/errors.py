"""The one error and the one warning that callers handle."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

_BULLET = "\n- "


class InputError(ValueError):
    """Bad settings or data. The message names the column or setting, the cause and the remedy."""

    @property
    def problems(self) -> list[str]:
        first, *listed = str(self).split(_BULLET)
        return listed or [first]


class DataWarning(UserWarning):
    """Scoring met values that training never saw, and says how it read them."""


def refuse(problems: Sequence[str]) -> None:
    """Raises one error for all the problems, if there are any."""
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        raise InputError(_BULLET.join([f"{len(problems)} problems:", *problems]))


def suggest(name: str, known: Iterable[str]) -> str:
    folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], limit: int = 8) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit:,} more" if len(shown) > limit else "")
