"""The report's plots as matplotlib figures, by name, and as SVG."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from earl_spark.report import plots, review_plots
from earl_spark.report.decisions import Decision, decisions_of
from earl_spark.results.sharing import shareable
from earl_spark.results.summary import Summary

Draw = Callable[[Axes, Summary], float]

# Narrow enough to read on a phone. A wide page has two abreast.
_WIDTH, _WIDTH_OF_A_TREE = 4.8, 7.5
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "earl",
    # The user's text is drawn as text, never as mathematics.
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


class ReportFigure(Figure):
    """It belongs to no pyplot window, so a notebook needs this to show it."""

    def _repr_svg_(self) -> str:
        return svg(self).decode()


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # The browser draws the text, so a glyph that matplotlib's font lacks does no harm.
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently")
        yield


def figure(draw: Draw, summary: Summary) -> Figure:
    with _styled():
        drawn = ReportFigure(layout="constrained")
        height = draw(drawn.subplots(), summary)
    drawn.set_size_inches(_WIDTH_OF_A_TREE if draw is plots.tree else _WIDTH, height)
    return drawn


def svg(drawn: Figure) -> bytes:
    picture = io.BytesIO()
    with _styled():
        drawn.savefig(picture, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return picture.getvalue()


def plots_of_run(summary: Summary) -> dict[str, Draw]:
    """Those that this run has, apart from its decisions' own."""
    draws: dict[str, Draw] = {"gains": plots.gains}
    review = summary.review
    if review is not None and any(len(arm.survival or []) > 1 for arm in review.outcomes):
        draws["survival"] = review_plots.survival
    if review is not None and any(group.gain for group in review.report_by):
        draws["report_by"] = review_plots.subgroup_gains
    return draws


def plots_of_decision(decision: Decision) -> dict[str, Draw]:
    summary = decision.summary
    whole = summary.whole
    rule = None if whole.training is None or whole.evaluation.gives_only is not None else whole.training.rule
    has = {
        "tree": (plots.tree, rule is not None and rule.tree is not None),
        "importance": (plots.importance, rule is not None and any((rule.importance or {}).values())),
        "fifths": (review_plots.fifths, whole.evaluation.ranking is not None),
        # A cap cannot be set on one of several decisions.
        "gain_curve": (plots.gain_curve, bool(whole.evaluation.gain_curve) and decision.stage is None),
        "overlap": (plots.overlap if summary.data.arms is None else plots.overlap_by_arm, True),
        "balance": (plots.balance, bool(summary.diagnostics.balance)),
        "tuning": (plots.tuning, whole.tuning is not None and len(whole.tuning.value) > 1),
    }
    return {name: draw for name, (draw, is_there) in has.items() if is_there}


def report_figures(summary: Summary) -> dict[str, Figure]:
    shown = shareable(summary)
    figures = {name: figure(draw, shown) for name, draw in plots_of_run(shown).items()}
    for decision in decisions_of(shown, summary):
        suffix = "" if decision.stage is None else f"_stage{decision.stage}"
        figures |= {name + suffix: figure(draw, decision.summary) for name, draw in plots_of_decision(decision).items()}
    return figures
