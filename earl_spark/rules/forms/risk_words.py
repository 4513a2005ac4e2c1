"""A risk rule in words: its threshold, and the points of its risk score."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Link, mean_of
from earl_spark.core.policy.branching.questions import BranchSum, Question
from earl_spark.rules.words import Vocabulary, number

_MOST_LINES = 25
_GRID = 400
# What the risk score is, what it predicts, and the slope that turns a relative effect into an absolute one.
_WORDS = {
    "logit": ("the log odds of the predicted risk p", "the predicted risk", "p(1 − p)"),
    "log": ("the logarithm of m, the predicted outcome over its mean", "the predicted outcome", "m"),
    "identity": (
        "how many standard deviations worse than its mean the outcome is predicted to be",
        "the risk score",
        "1",
    ),
}


def threshold_in_words(score: Callable[[Array], Array], risk: BranchSum, link: Link, unit: float) -> str | None:
    """Where a `score` of the risk score alone is 0 or more. None if that is everywhere or nowhere."""
    start, amounts = risk.get((), 0.0), np.array([amount for branch, amount in risk.items() if branch])
    grid = np.linspace(start + amounts[amounts < 0].sum(), start + amounts[amounts > 0].sum(), _GRID)
    treats = score(grid) >= 0
    cuts = [brentq(score, grid[at], grid[at + 1]) for at in np.flatnonzero(np.diff(treats))]
    if not cuts:
        return None
    ends: list[str | None] = [_predicted(cut, link, unit) for cut in cuts]
    ends = [*([None] if treats[0] else []), *ends, *([None] if treats[-1] else [])]
    ranges = [
        f"under {high}" if low is None else f"over {low}" if high is None else f"from {low} to {high}"
        for low, high in zip(ends[::2], ends[1::2], strict=True)
    ]
    size = "the size of " if link == "log" and unit < 0 else ""
    return f"{size}{_WORDS[link][1]} is {' or '.join(ranges)}"


def _predicted(risk_score: float, link: Link, unit: float) -> str:
    mean = float(mean_of(link, np.array(risk_score)))
    if link == "logit":
        return f"{100 * mean:.3g}%"
    return number(float(f"{mean * abs(unit) if link == 'log' else mean:.3g}"))


def score_in_words(
    relative: BranchSum, tilt: float, absolute: BranchSum, link: Link, vocabulary: Vocabulary
) -> list[str]:
    sums = {"A": relative, "B": absolute}
    first, second = (name if len(amounts) > 1 else f"{amounts.get((), 0):.3g}" for name, amounts in sums.items())
    tilted = f"({first} {tilt:+.3g} × the risk score)" if tilt else first
    lines = [f"The score is {_WORDS[link][2]} × {tilted}, plus {second}."]
    for name, amounts in sums.items():
        if len(amounts) > 1:
            lines += _sum_in_words(f"{name} is", amounts, vocabulary)
    return lines


def risk_in_words(risk: BranchSum, link: Link, vocabulary: Vocabulary) -> list[str]:
    meaning = f"The risk score is {_WORDS[link][0]}, on average over the treatments."
    return [meaning, *_sum_in_words("It is", risk, vocabulary)]


def _sum_in_words(subject: str, amounts: BranchSum, vocabulary: Vocabulary) -> list[str]:
    parts = [words for _, words in sorted(_parts(amounts, vocabulary), key=lambda part: -part[0])]
    opening = f"{subject} {amounts.get((), 0):.3g}"
    if len(parts) > _MOST_LINES:
        return [f"{opening}, plus {len(parts):,} parts. These are the largest:", *parts[:_MOST_LINES]]
    return [f"{opening}, plus these:" if parts else f"{opening} for everyone.", *parts]


def _parts(amounts: BranchSum, vocabulary: Vocabulary) -> Iterator[tuple[float, str]]:
    """Each with its size. The stretches of one number make one part."""
    stretches: dict[tuple[int, ...], list[tuple[Question, float]]] = defaultdict(list)
    for branch, amount in amounts.items():
        if branch and branch[0][0].top is not None:
            stretches[branch[0][0].terms].append((branch[0][0], amount))
        elif branch:
            yield abs(amount), f"{amount:+.3g} {vocabulary.branch(branch)}"
    for of_number in stretches.values():
        knots = np.unique([(question.limit, question.top) for question, _ in of_number])
        heights = np.sum([np.interp(knots, (each.limit, each.top or 0), (0, amount)) for each, amount in of_number], 0)
        points = [f"{height:+.3g} at {number(knot)}" for knot, height in zip(knots[1:], heights[1:], strict=True)]
        name = vocabulary.asked(of_number[0][0]).covariate
        yield (
            float(np.ptp(heights)),
            f"by {name}: 0 up to {number(knots[0])}, then gradually {', '.join(points)} or more",
        )
