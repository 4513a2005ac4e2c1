"""Pointwise losses: u·φ(f) + v·φ(−f) and its derivatives in the score f.

    logistic       φ(t) = log(1 + e^−t)
    exponential    φ(t) = e^−t
    hinge          φ(t) = max(1 − t, 0)
    squared_hinge  φ(t) = max(1 − t, 0)²
    huber_hinge    φ(t) = 0 for t ≥ 1, (1 − t)²/4 for −1 ≤ t < 1, and −t below

Scores have shape (m, n), for m rules on n rows, and the costs u, v ≥ 0 have shape (n,). A loss
returns its sum over the rows (m,), its slope (m, n) and, when asked, its curvature (m, n).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from earl_spark.core.design import Array

Terms = tuple[Array, Array, Array | None]
Loss = Callable[[Array, Array, Array, bool], Terms]

# e^300 leaves room to multiply by any cost; a score this large only occurs in a rejected step.
_LARGEST_EXPONENT = 300.0


def logistic(f: Array, u: Array, v: Array, curved: bool) -> Terms:
    both = u + v
    size = np.abs(f)
    tail = np.exp(-size)
    positive = np.maximum(f, 0)
    value = np.log1p(tail) @ both + positive @ v + (size - positive) @ u
    larger = 1 / (1 + tail)
    slope = np.copysign(larger - 0.5, f)
    slope *= both
    slope += (v - u) / 2
    return value, slope, tail * larger**2 * both if curved else None


def exponential(f: Array, u: Array, v: Array, curved: bool) -> Terms:
    growth = np.exp(np.clip(f, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    up, down = v * growth, u / growth
    both = up + down
    return both.sum(axis=-1), up - down, both if curved else None


def squared_hinge(f: Array, u: Array, v: Array, curved: bool) -> Terms:
    short, over = np.maximum(1 - f, 0), np.maximum(1 + f, 0)
    curvature = 2 * (u * (short > 0) + v * (over > 0)) if curved else None
    return short**2 @ u + over**2 @ v, 2 * (v * over - u * short), curvature


def rounded_hinge(f: Array, u: Array, v: Array, curved: bool, kink: float, width: float) -> Terms:
    """max(kink − t, 0), with a parabola in place of the corner where |t − kink| < width."""
    value, slopes, curvature = np.zeros(len(f)), [], np.zeros_like(f) if curved else None
    for shortfall, cost in ((kink + width - f, u), (kink + width + f, v)):
        inside = np.clip(shortfall, 0, 2 * width)
        share = inside / (2 * width)
        value += (share * (shortfall - inside / 2)) @ cost
        slopes.append(share * cost)
        if curvature is not None:
            curvature += (inside == shortfall) * (cost / (2 * width))
    return value, slopes[1] - slopes[0], curvature


def hinge_value(f: Array, u: Array, v: Array) -> Array:
    """Hinge has no derivative at its corner, so it has its own solver and only a value here."""
    return np.maximum(1 - f, 0) @ u + np.maximum(1 + f, 0) @ v


SMOOTH_LOSSES: dict[str, Loss] = {
    "logistic": logistic,
    "exponential": exponential,
    "squared_hinge": squared_hinge,
    "huber_hinge": partial(rounded_hinge, kink=0.0, width=1.0),
}
