"""Plots of what happened and of who benefits. As in `plots.py`, each returns its height in inches."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from earl_spark.report.drawing import BLUE, ORANGE, intervals, legend, shortened, wrapped
from earl_spark.report.natural import Units, event_name
from earl_spark.report.policies import arm_words
from earl_spark.report.review_tables import FIFTH_NAMES
from earl_spark.results.summary import Summary

_MOST_SUBGROUPS = 30


def survival(axes: Axes, summary: Summary) -> float:
    """Cumulative incidence. Straight lines join the points, since a step would mark a few patients' events."""
    assert summary.review is not None
    arms = summary.review.outcomes
    colors = [ORANGE, BLUE] if len(arms) == 2 else [f"C{index}" for index in range(len(arms))]
    has_competing = any(point.competing is not None for arm in arms for point in arm.survival or [])
    competing = "died first" if "death" in summary.settings else "competing"
    for name, arm, color in zip(arm_words(summary).values(), arms, colors, strict=True):
        if points := arm.survival:
            times = [point.time for point in points]
            risks = [1 - point.event_free for point in points]
            label = (
                f"{shortened(name, 14)}: {shortened(event_name(summary), 16)}" if has_competing else shortened(name, 24)
            )
            axes.plot(times, risks, ".-", markersize=4, color=color, label=label)
            if points[0].competing is not None:
                risks = [point.competing or 0 for point in points]
                axes.plot(times, risks, "--", color=color, label=f"{shortened(name, 14)}: {competing}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    question = summary.question
    label = (question.unit or question.outcome).capitalize() if question.unit else question.outcome
    of_what = "" if has_competing else f" of {shortened(event_name(summary), 40)}"
    incidence = wrapped(f"Cumulative incidence{of_what}", 30)
    axes.set(xlabel=wrapped(label), ylabel=incidence, xlim=(0, question.horizon), ylim=(0, None))
    legend(axes, columns=2)
    return 3.0 + 0.1 * len(arms)


def fifths(axes: Axes, summary: Summary) -> float:
    ranking, units = summary.whole.evaluation.ranking, Units.of(summary)
    assert ranking is not None
    named = [
        (f"{name} scores", fifth.benefit.times(units.factor))
        for name, fifth in zip(FIFTH_NAMES, ranking.fifths, strict=True)
        if fifth.benefit is not None
    ]
    return intervals(axes, named[::-1], f"Benefit, in {units.measure}")


def subgroup_gains(axes: Axes, summary: Summary) -> float:
    assert summary.review is not None
    units = Units.of(summary)
    named = [
        (f"{group.column}: {group.label}", group.gain.times(units.factor))
        for group in summary.review.report_by
        if group.gain is not None
    ]
    return intervals(axes, named[:_MOST_SUBGROUPS], f"Gain over today's care, in {units.measure}")
