"""The report's plots, as SVG. The user's text is drawn as text, never as mathematics."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from earl_spark.report.words import alternatives, treatments

BLUE, ORANGE, GRAY = "#1f5fa8", "#c9691c", "#7a828c"
_BALANCE_TERMS = 20
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "earl",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def svg(draw: Callable[[Any, dict[str, Any]], float], summary: dict[str, Any]) -> bytes:
    """`draw` returns the height that it needs, in inches."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure, picture = Figure(layout="constrained"), io.BytesIO()
        figure.set_size_inches(7.5, draw(figure.subplots(), summary))
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return picture.getvalue()


def _short(text: str, limit: int = 44) -> str:
    text = "".join(char if char.isprintable() else " " for char in text)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def gains(axes: Any, summary: dict[str, Any]) -> float:
    whole = summary["groups"][0]
    names = {key: name for key, name in alternatives(whole, summary).items() if key != "rule"}
    for place, key in enumerate(names):
        gain = whole["gain"][key]
        axes.plot([gain["low"], gain["high"]], [-place] * 2, color=BLUE if gain["low"] > 0 else GRAY, linewidth=2)
        axes.plot(gain["estimate"], -place, "o", color=BLUE if gain["low"] > 0 else GRAY)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(-np.arange(len(names)), [_short(f"over {name}", 52) for name in names.values()])
    axes.set(xlabel="The rule's gain per patient (to the right of 0 is better)", ylim=(0.5 - len(names), 0.5))
    return 0.8 + 0.35 * len(names)


def gain_curve(axes: Any, summary: dict[str, Any]) -> float:
    curve = summary["groups"][0]["gain_curve"]
    shares = [0, *(point["share"] for point in curve)]
    low, middle, high = ([0, *(point["gain"][key] for point in curve)] for key in ("low", "estimate", "high"))
    axes.fill_between(shares, low, high, color=BLUE, alpha=0.15, linewidth=0, label="95% interval")
    axes.plot(shares, middle, "o-", color=BLUE, markersize=4, label="highest scores first")
    axes.plot([0, shares[-1]], [0, middle[-1]], "--", color=GRAY, label="at random")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=_short(f"Share of patients given {treatments(summary)[0]}", 80), ylabel="Gain per patient")
    axes.figure.legend(loc="outside upper center", ncols=3)
    return 3.0


def tuning(axes: Any, summary: dict[str, Any]) -> float:
    whole = summary["groups"][0]
    tried = {key: np.array(values) for key, values in whole["tuning"].items()}
    shown = tried["kernel_parameter"] == whole["kernel_parameter"] if "kernel_parameter" in tried else True
    for shift in np.unique(tried["shift"]):
        own = (tried["shift"] == shift) & shown
        axes.plot(tried["lambda"][own], tried["value"][own], ".-", label=f"shift {shift:g}")
    chosen = (tried["lambda"] == whole["lambda"]) & (tried["shift"] == whole["shift"]) & shown
    axes.plot(
        whole["lambda"], tried["value"][chosen][0], "o", markersize=11, fillstyle="none", color="black", label="chosen"
    )
    if tried["lambda"].min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(FuncFormatter(lambda value, _: ""))
    axes.set(xlabel="Penalty λ (larger gives a simpler rule)", ylabel="Cross-validated value")
    axes.figure.legend(loc="outside upper center", ncols=5)
    return 2.7


def overlap(axes: Any, summary: dict[str, Any]) -> float:
    histogram = summary["diagnostics"]["overlap"]["histogram"]
    for arm, name, side, color in zip(
        ("treated", "control"), treatments(summary), (1, -1), (BLUE, ORANGE), strict=True
    ):
        counts = np.array([count or 0 for count in histogram[arm]])
        middles = (np.arange(len(counts)) + 0.5) / len(counts)
        axes.bar(
            middles, side * counts / max(counts.sum(), 1), 0.92 / len(counts), color=color, label=_short(f"got {name}")
        )
    axes.axhline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):.0%}"))
    axes.set(
        xlabel=_short(f"Estimated chance of getting {treatments(summary)[0]}", 80),
        ylabel="Share of the arm",
        xlim=(0, 1),
    )
    axes.figure.legend(loc="outside upper center", ncols=2)
    return 2.7


def balance(axes: Any, summary: dict[str, Any]) -> float:
    gaps = summary["diagnostics"]["balance"]
    terms = sorted(gaps, key=lambda term: -max(map(abs, gaps[term].values())))[:_BALANCE_TERMS]
    places = -np.arange(len(terms))
    axes.axvspan(0, 0.1, color=BLUE, alpha=0.08, linewidth=0)
    for when, color in (("before", GRAY), ("after", BLUE)):
        axes.plot(
            [abs(gaps[term][when]) for term in terms],
            places,
            "o",
            color=color,
            markersize=5,
            label=f"{when} weighting",
            clip_on=False,
        )
    axes.set_yticks(places, [_short(term) for term in terms])
    axes.set(xlabel="Difference between the arms, in standard deviations", ylim=(-len(terms), 1), xlim=(0, None))
    axes.figure.legend(loc="outside upper center", ncols=2)
    return 1.2 + 0.2 * len(terms)
