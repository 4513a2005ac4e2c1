"""The report's plots. Each draws a shareable summary on some axes, and returns its height in inches."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from earl_spark.report.drawing import BLUE, GRAY, ORANGE, intervals, legend, shortened, wrapped
from earl_spark.report.natural import Units
from earl_spark.report.policies import alternatives, arm_words, gains_of, treatments
from earl_spark.results.groups import TreeNode
from earl_spark.results.summary import Summary

_BALANCE_TERMS, _IMPORTANT_COVARIATES = 20, 12
_LEAST_IMPORTANCE = 0.005
_BOX_LINES = 4
_GOOD_BALANCE = 0.1


def gains(axes: Axes, summary: Summary) -> float:
    evaluation, units = summary.delivered, Units.of(summary)
    named = [
        (f"over {name}", gain.times(units.factor))
        for policy, name in alternatives(evaluation, summary).items()
        if (gain := gains_of(evaluation).get(policy)) is not None
    ]
    return intervals(axes, named, f"The rule's gain, in {units.measure}")


def gain_curve(axes: Axes, summary: Summary) -> float:
    curve = summary.whole.evaluation.gain_curve or []
    points = [(point.share, point.gain.low, point.gain.estimate, point.gain.high) for point in curve]
    units = Units.of(summary)
    shares, low, middle, high = np.transpose(points)
    low, middle, high = units.factor * low, units.factor * middle, units.factor * high
    axes.fill_between(shares, low, high, color=BLUE, alpha=0.15, linewidth=0, label="95% interval")
    axes.plot(shares, middle, "o-", color=BLUE, markersize=4, label="by score")
    axes.plot([0, shares[-1]], [0, middle[-1]], "--", color=GRAY, label="at random")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    treated, _ = treatments(summary)
    axes.set(xlabel=wrapped(f"Share of patients given {treated}"), ylabel=wrapped(f"Gain, in {units.measure}", 30))
    legend(axes, columns=3)
    return 3.0


def importance(axes: Axes, summary: Summary) -> float:
    assert summary.whole.training is not None
    shares = summary.whole.training.rule.importance or {}
    ranked = sorted(shares, key=lambda name: -shares[name])[:_IMPORTANT_COVARIATES]
    names = [name for name in ranked if shares[name] >= _LEAST_IMPORTANCE] or ranked
    heights = -np.arange(len(names))
    axes.barh(heights, [shares[name] for name in names], height=0.6, color=BLUE)
    axes.set_yticks(heights, [shortened(name) for name in names])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="Share of the variation in the score", ylim=(0.4 - len(names), 0.6))
    return 0.7 + 0.25 * len(names)


def tree(axes: Axes, summary: Summary) -> float:
    """It grows from left to right, with a row for each leaf, which leaves room for long names."""
    assert summary.whole.training is not None and summary.whole.training.rule.tree is not None
    root = summary.whole.training.rule.tree
    columns = 1 + _depth(root)
    names = arm_words(summary)
    leaf_rows: list[float] = []

    def box(text: str, column: int, row: float, color: str, fill: str) -> None:
        lines = textwrap.wrap(shortened(text, 200), 68 // max(columns, 2), max_lines=_BOX_LINES, placeholder="…")
        frame = {"boxstyle": "round,pad=0.45", "facecolor": fill, "edgecolor": color}
        axes.text(column, row, "\n".join(lines), ha="center", va="center", fontsize=9, bbox=frame)

    def draw(node: TreeNode, column: int) -> float:
        """Returns the node's row."""
        if node.yes is None or node.no is None:
            leaf_rows.append(len(leaf_rows))
            label = list(names.values())[bool(node.treat)] if node.arm is None else names[node.arm]
            color, fill = (ORANGE, "#fbf1e8") if node.treat is False else (BLUE, "#edf3fb")
            box(f"Give {label}", column, leaf_rows[-1], color, fill)
            return leaf_rows[-1]
        rows = {"yes": draw(node.yes, column + 1), "no": draw(node.no, column + 1)}
        middle = float(np.mean(list(rows.values())))
        for answer, row in rows.items():
            axes.plot([column, column, column + 1], [middle, row, row], color=GRAY, linewidth=1)
            axes.text(column + 0.5, row, answer, ha="center", va="center", fontsize=9, backgroundcolor="white")
        box(f"{node.question}?", column, middle, GRAY, "#f3f4f6")
        return middle

    draw(root, 0)
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(len(leaf_rows) - 0.5, -0.5))
    axes.set_axis_off()
    return 0.2 + 0.75 * len(leaf_rows)


def _depth(node: TreeNode | None) -> int:
    return 0 if node is None or node.question is None else 1 + max(_depth(node.yes), _depth(node.no))


def tuning(axes: Axes, summary: Summary) -> float:
    """With a kernel, only the candidates that have the chosen parameter."""
    tried = summary.whole.tuning
    assert tried is not None and summary.whole.training is not None
    chosen = summary.whole.training.rule
    lambdas, shifts, values = np.array(tried.lambda_), np.array(tried.shift), np.array(tried.value)
    is_shown = np.ones(len(lambdas), bool)
    if tried.kernel_parameter is not None:
        is_shown = np.array(tried.kernel_parameter) == chosen.kernel_parameter
    for shift in np.unique(shifts):
        on_line = is_shown & (shifts == shift)
        axes.plot(lambdas[on_line], values[on_line], ".-", label=f"shift {shift:g}")
    best = np.argmax(is_shown & (lambdas == chosen.lambda_) & (shifts == chosen.shift))
    axes.plot(lambdas[best], values[best], "o", markersize=11, fillstyle="none", color="black", label="chosen")
    if lambdas.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Penalty λ (larger gives a simpler rule)", ylabel="Cross-validated value")
    legend(axes, columns=3)
    return 2.7


def overlap(axes: Axes, summary: Summary) -> float:
    """The treated above the line, and the controls below."""
    treated, control = treatments(summary)
    for arm, label, side, color in (("treated", treated, 1, BLUE), ("control", control, -1, ORANGE)):
        counts = np.array([count or 0 for count in summary.diagnostics.overlap.histogram[arm]])
        middles = (np.arange(len(counts)) + 0.5) / len(counts)
        heights = side * counts / max(counts.sum(), 1)
        axes.bar(middles, heights, width=0.92 / len(counts), color=color, label=shortened(f"got {label}", 24))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):.0%}"))
    axes.set(xlabel=wrapped(f"Estimated chance of getting {treated}"), ylabel="Share of the arm", xlim=(0, 1))
    legend(axes, columns=2)
    return 2.7


def overlap_by_arm(axes: Axes, summary: Summary) -> float:
    """Each arm's chance among all the patients who may get it."""
    for name, view in zip(arm_words(summary).values(), summary.diagnostics.arms or [], strict=True):
        counts = np.sum(
            [[count or 0 for count in side] for side in view.diagnostics.overlap.histogram.values()], axis=0
        )
        edges = np.linspace(0, 1, len(counts) + 1)
        axes.stairs(counts / max(counts.sum(), 1), edges, linewidth=1.8, label=shortened(name, 24))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="Estimated chance of getting each treatment", ylabel="Share of patients", xlim=(0, 1))
    legend(axes, columns=2)
    return 3.0


def balance(axes: Axes, summary: Summary) -> float:
    gaps = summary.diagnostics.balance
    terms = sorted(gaps, key=lambda term: -max(abs(gaps[term].before), abs(gaps[term].after)))[:_BALANCE_TERMS]
    heights = -np.arange(len(terms))
    axes.axvspan(0, _GOOD_BALANCE, color=BLUE, alpha=0.08, linewidth=0)
    before = [abs(gaps[term].before) for term in terms]
    after = [abs(gaps[term].after) for term in terms]
    for sizes, color, label in ((before, GRAY, "before weighting"), (after, BLUE, "after weighting")):
        axes.plot(sizes, heights, "o", color=color, markersize=5, label=label, clip_on=False)
    axes.set_yticks(heights, [shortened(term) for term in terms])
    axes.set(xlabel="Difference, in standard deviations", ylim=(-len(terms), 1), xlim=(0, None))
    legend(axes, columns=2)
    return 1.2 + 0.2 * len(terms)
