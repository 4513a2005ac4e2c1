"""Pointwise losses: u·φ(f) + v·φ(−f) and its derivatives in the score f.

    logistic       φ(t) = log(1 + e^−t)
    exponential    φ(t) = e^−t
    hinge          φ(t) = max(1 − t, 0)
    squared_hinge  φ(t) = max(1 − t, 0)²
    huber_hinge    φ(t) = 0 for t ≥ 1, (1 − t)²/4 for −1 ≤ t < 1, and −t below

Scores f are (m, n), for m rules on n rows. The costs u, v ≥ 0 are (n,): u of not treating a row, and v of treating it.

A loss is written whole, with both costs. `squared_hinge` is the plainest to copy, and docs/development.md says where
else a new one is named.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from earl_spark.core.design import Array

# e^300 leaves room to multiply by any cost; a score this large only occurs in a rejected step.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class LossTerms:
    """The loss summed over the rows (m,), and its `slope` and, if asked for, `curvature` in each score (m, n)."""

    value: Array
    slope: Array
    curvature: Array | None


Loss = Callable[[Array, Array, Array, bool], LossTerms]


def logistic(f: Array, u: Array, v: Array, with_curvature: bool) -> LossTerms:
    """Written in e^−|f|, which cannot overflow."""
    both_costs = u + v
    size = np.abs(f)
    tail = np.exp(-size)
    positive_part = np.maximum(f, 0)
    larger_chance = 1 / (1 + tail)
    # `log1p` of the tail takes twice as long, and the digits that it saves are lost in the sum.
    value = positive_part @ v + (size - positive_part) @ u - np.log(larger_chance) @ both_costs
    slope = np.copysign(larger_chance - 0.5, f)
    slope *= both_costs
    slope += (v - u) / 2
    curvature = tail * larger_chance**2 * both_costs if with_curvature else None
    return LossTerms(value, slope, curvature)


def exponential(f: Array, u: Array, v: Array, with_curvature: bool) -> LossTerms:
    growth = np.exp(np.clip(f, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    rising = v * growth
    falling = u / growth
    loss = rising + falling
    return LossTerms(loss.sum(axis=-1), rising - falling, loss if with_curvature else None)


def squared_hinge(f: Array, u: Array, v: Array, with_curvature: bool) -> LossTerms:
    under = np.maximum(1 - f, 0)
    over = np.maximum(1 + f, 0)
    curvature = 2 * (u * (under > 0) + v * (over > 0)) if with_curvature else None
    return LossTerms(under**2 @ u + over**2 @ v, 2 * (v * over - u * under), curvature)


def rounded_hinge(f: Array, u: Array, v: Array, with_curvature: bool, corner: float, width: float) -> LossTerms:
    """φ(t) = max(corner − t, 0), with a parabola in place of the corner where |t − corner| < width."""
    value = np.zeros(len(f))
    steepness = []
    curvature = np.zeros_like(f) if with_curvature else None
    for shortfall, cost in ((corner + width - f, u), (corner + width + f, v)):
        on_parabola = np.clip(shortfall, 0, 2 * width)
        share = on_parabola / (2 * width)
        value += (share * (shortfall - on_parabola / 2)) @ cost
        steepness.append(share * cost)
        if curvature is not None:
            curvature += (on_parabola == shortfall) * (cost / (2 * width))
    falling, rising = steepness
    return LossTerms(value, rising - falling, curvature)


@dataclass(frozen=True)
class SmoothLoss:
    """`curvature_at_zero` is φ″(0), which sizes the learned penalties."""

    terms: Loss
    curvature_at_zero: float


SMOOTH_LOSSES = {
    "logistic": SmoothLoss(logistic, curvature_at_zero=0.25),
    "exponential": SmoothLoss(exponential, curvature_at_zero=1.0),
    "squared_hinge": SmoothLoss(squared_hinge, curvature_at_zero=2.0),
    "huber_hinge": SmoothLoss(partial(rounded_hinge, corner=0.0, width=1.0), curvature_at_zero=0.5),
}
"""All but hinge, which has no slope at its corner, and so has solvers of its own."""

ROUNDED_HINGE = SmoothLoss(partial(rounded_hinge, corner=1.0, width=1.0), curvature_at_zero=0.5)
"""Stands in for hinge in boosting."""


def loss_value(name: str, f: Array, u: Array, v: Array) -> Array:
    """Any loss by name, summed over the rows (m,)."""
    if name == "hinge":
        return np.maximum(1 - f, 0) @ u + np.maximum(1 + f, 0) @ v
    return SMOOTH_LOSSES[name].terms(f, u, v, False).value
