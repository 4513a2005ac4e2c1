"""A progress bar for a terminal, and one for a notebook. Neither leaves anything behind."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from html import escape
from typing import Protocol

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

SWITCH = "EARL_SPARK_PROGRESS"
"""The environment variable that turns the bars off."""
# Quicker work gets no bar in a notebook, where a loop of many fits would fill the cell with empty outputs.
_QUICK_SECONDS = 2


@dataclass(frozen=True)
class Status:
    """`done` is from 0 to 1, and None while nothing is known. `left` is in words, or empty."""

    doing: str
    seconds: float
    done: float | None
    left: str


class Bar(Protocol):
    def show(self, status: Status) -> None: ...

    def close(self) -> None: ...


def open_bar() -> Bar | None:
    """None where nobody is watching."""
    if os.environ.get(SWITCH, "").lower() in ("off", "0", "false", "no"):
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookBar()
    return _TerminalBar() if sys.stderr is not None and sys.stderr.isatty() else None


class _TerminalBar:
    """While it is open, lines that go to standard error appear above it."""

    def __init__(self) -> None:
        self._live = Live(
            Text(), console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        )
        self._live.start()

    def show(self, status: Status) -> None:
        line = Table.grid(padding=(0, 2))
        bar = ProgressBar(total=None if status.done is None else 1, completed=status.done or 0, width=12)
        line.add_row(bar, Text(status.doing, no_wrap=True, overflow="ellipsis"), Text(status.left, "dim", no_wrap=True))
        self._live.update(line, refresh=True)

    def close(self) -> None:
        self._live.stop()


class _NotebookBar:
    """Plain HTML that is updated in place, which needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._shown: str | None = None

    def show(self, status: Status) -> None:
        value = "" if status.done is None else f' value="{status.done:.2f}"'
        html = f"<progress{value}></progress> {escape(status.doing)} <small>{status.left}</small>"
        if status.seconds >= _QUICK_SECONDS and html != self._shown:
            send = self._handle.display if self._shown is None else self._handle.update
            send({"text/html": html, "text/plain": f"{status.doing} {status.left}"}, raw=True)
            self._shown = html

    def close(self) -> None:
        if self._shown is not None:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)
