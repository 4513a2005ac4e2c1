"""The study's box plots: a panel for each specification, and a box for each sample size and method."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from math import ceil

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from earl_spark.study.scenarios import BEST_VALUE

_MODEL_KINDS = {"C": "correct", "I": "incorrect", "F": "flexible"}
_BOX_SPACING = 0.11


def box_plots(trials: pd.DataFrame, title: str) -> bytes:
    """A PNG picture of one scenario's trials."""
    sizes = sorted(set(trials["n"]))
    panels = list(trials.groupby("specification", sort=False))
    colors = {method: f"C{index}" for index, method in enumerate(dict.fromkeys(trials["method"]))}
    figure = Figure(figsize=(12, 1 + 1.5 * len(panels)), layout="constrained")
    grid = figure.subplots(ceil(len(panels) / 2), 2, squeeze=False, sharey=True)
    for axes, (specification, panel) in zip(grid.flat, panels, strict=False):
        _draw_panel(axes, panel, sizes, colors)
        propensity, outcome = (_MODEL_KINDS[letter] for letter in specification)
        axes.set_title(f"{specification}: {propensity} propensity, {outcome} Q", fontsize=10)
    figure.suptitle(title)
    figure.supylabel("Value of the rule (dashed: the best)")
    keys = [Patch(color=color, label=method) for method, color in colors.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, title="Sample size")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=80)
    return picture.getvalue()


def _draw_panel(axes: Axes, panel: pd.DataFrame, sizes: Sequence[int], colors: Mapping[str, str]) -> None:
    methods = list(panel.groupby("method", sort=False))
    for index, (method, trials) in enumerate(methods):
        offset = _BOX_SPACING * (index - (len(methods) - 1) / 2)
        axes.boxplot(
            [BEST_VALUE - trials.loc[trials["n"] == size, "regret"].dropna() for size in sizes],
            positions=[tick + offset for tick in range(len(sizes))],
            widths=0.09,
            patch_artist=True,
            showfliers=False,
            boxprops={"facecolor": colors[method], "linewidth": 0.4},
            whiskerprops={"linewidth": 0.5},
            medianprops={"color": "black"},
            showcaps=False,
        )
    axes.axhline(BEST_VALUE, color="gray", linewidth=0.7, linestyle="--")
    axes.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes])
