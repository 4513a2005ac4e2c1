"""Which counts to hide, so that none from 1 to 10 can be read, or worked out from the totals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from earl_spark.data.counts import is_small


def known(counts: Iterable[int | None]) -> list[int]:
    """The counts of a summary from which nothing has been withheld yet."""
    return [count or 0 for count in counts]


def any_small(counts: Iterable[float]) -> bool:
    return any(is_small(count) for count in counts)


def hidden_rows(table: Sequence[Sequence[int]], also: Iterable[int] = ()) -> set[int]:
    """Of a table whose columns' totals are known: the rows with a small count, and those that are `also` hidden.

    While what is hidden of any column adds up to a small count, the smallest other row that adds to it is hidden too.
    """
    hidden = {index for index, row in enumerate(table) if any_small(row)} | set(also)
    columns = list(zip(*table, strict=True))
    while True:
        exposed = [column for column in columns if is_small(sum(column[index] for index in hidden))]
        covers = [index for column in exposed for index, count in enumerate(column) if count and index not in hidden]
        if not covers:
            return hidden
        hidden.add(min(covers, key=lambda index: sum(table[index])))


def suppressed(counts: Sequence[int], also: Iterable[int] = ()) -> list[int | None]:
    """One column, with None for what `hidden_rows` hides."""
    hidden = hidden_rows([[count] for count in counts], also)
    return [None if index in hidden else count for index, count in enumerate(counts)]


def share_unless_small(share: float | None, rows: int) -> float | None:
    return None if share is None or any_small([share * rows, (1 - share) * rows]) else share
