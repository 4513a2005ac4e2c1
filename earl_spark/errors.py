"""The one error and the one warning that callers handle, and the problems that they carry."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class Problem:
    """Something wrong with the settings or the data, or something that the user should know of them.

    Programs go by `code`, and by `column` where the problem lies in one of the table's. `message` is for people:
    it names the column or setting, the cause and the remedy, and its wording may change.
    """

    code: str
    column: str | None
    message: str


class InputError(ValueError):
    """Bad settings or data. `details` has a Problem for each thing that is wrong, and `problems` their messages."""

    def __init__(self, message: object = "", *more: object, code: str = "bad_input", column: str | None = None) -> None:
        super().__init__(message, *more)
        self.details: tuple[Problem, ...] = (Problem(code, column, str(message)),)

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> InputError:
        """One error for one problem or several."""
        lines = [problem.message for problem in problems]
        if len(problems) > 1:
            lines.insert(0, f"{len(problems)} problems:")
        error = cls("\n- ".join(lines))
        error.details = tuple(problems)
        return error

    @property
    def problems(self) -> list[str]:
        return [problem.message for problem in self.details]


class DataWarning(UserWarning):
    """Scoring met values that training never saw, and says how it read them. `problem` has the code and column."""

    def __init__(self, message: object = "", *more: object, code: str = "data", column: str | None = None) -> None:
        super().__init__(message, *more)
        self.problem = Problem(code, column, str(message))


def refuse(problems: Sequence[Problem]) -> None:
    """Raises one error for all the problems, if there are any."""
    if problems:
        raise InputError.of(problems)


def sole(columns: Sequence[str]) -> str | None:
    """The `column` of a problem that lies in these columns. One that lies in several has none."""
    return columns[0] if len(columns) == 1 else None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, which offers the nearest known name. Empty if none is near."""
    by_folded_name = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), by_folded_name, n=1)
    if not nearest:
        return ""
    return f" Did you mean {by_folded_name[nearest[0]]!r}?"


def listing(names: Iterable[object], limit: int = 8) -> str:
    """The first few names in quotes, and how many more there are."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:limit])
    if len(quoted) > limit:
        text += f" and {len(quoted) - limit:,} more"
    return text
