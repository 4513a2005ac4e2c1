"""What the report's plots share: colours, labels that fit, and a column of intervals."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from earl_spark.core.inference.intervals import Estimate

BLUE, ORANGE, GRAY = "#1f5fa8", "#c9691c", "#7a828c"
# In characters, along an axis and beside one.
_LINE, _SIDE = 48, 22


def shortened(text: str, limit: int = 26) -> str:
    text = "".join(char if char.isprintable() else " " for char in text)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def wrapped(text: str, width: int = _LINE, lines: int = 3) -> str:
    return "\n".join(textwrap.wrap(shortened(text, 300), width, max_lines=lines, placeholder="…"))


def legend(axes: Axes, columns: int) -> None:
    axes.figure.legend(loc="outside upper center", ncols=columns, columnspacing=1.2, handlelength=1.5)


def intervals(axes: Axes, named: Sequence[tuple[str, Estimate]], label: str) -> float:
    """One below the other, and blue where above 0. Returns the height in inches."""
    heights = -np.arange(len(named))
    for height, (_, gain) in zip(heights, named, strict=True):
        color = BLUE if gain.low > 0 else GRAY
        axes.plot([gain.low, gain.high], [height, height], color=color, linewidth=2)
        axes.plot(gain.estimate, height, "o", color=color)
    axes.axvline(0, color="black", linewidth=0.8)
    names = [wrapped(name, _SIDE) for name, _ in named]
    axes.set_yticks(heights, names)
    axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel=wrapped(label, _LINE - _SIDE // 2, lines=4), ylim=(0.5 - max(len(named), 1), 0.5))
    most_lines = max((name.count("\n") + 1 for name in names), default=1)
    return 1.1 + (0.14 + 0.14 * most_lines) * len(named)
