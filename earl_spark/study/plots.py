"""The study's box plots: a panel for each specification, and a box for each sample size and method."""

from __future__ import annotations

import io

import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from earl_spark.study.scenarios import BEST_VALUE

_KINDS = {"C": "correct", "I": "incorrect", "F": "flexible"}


def box_plots(results: pd.DataFrame, title: str) -> bytes:
    """A PNG picture of one scenario."""
    sizes, panels = sorted(set(results["n"])), list(results.groupby("specification", sort=False))
    colors = dict(zip(dict.fromkeys(results["method"]), colormaps["tab10"](range(10)), strict=False))
    figure = Figure(figsize=(12, 1 + 1.5 * len(panels)), layout="constrained")
    grid = figure.subplots(-(-len(panels) // 2), 2, squeeze=False, sharey=True)
    for axes, (name, panel) in zip(grid.flat, panels, strict=False):
        methods = list(panel.groupby("method", sort=False))
        for place, (method, own) in enumerate(methods):
            axes.boxplot(
                [BEST_VALUE - own.loc[own["n"] == size, "regret"] for size in sizes],
                positions=[at + 0.11 * (place - (len(methods) - 1) / 2) for at in range(len(sizes))],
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
        axes.set_title(f"{name}: {_KINDS[name[0]]} propensity, {_KINDS[name[1]]} Q", fontsize=10)
    figure.suptitle(title)
    figure.supylabel("Value of the rule (dashed: the best)")
    keys = [Patch(color=color, label=method) for method, color in colors.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, title="Sample size")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=80)
    return picture.getvalue()
