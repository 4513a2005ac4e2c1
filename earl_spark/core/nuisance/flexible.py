"""The `auto` and `boosting` learners.

`auto` fits a smooth model and boosts on what it leaves unexplained. A quarter of the training clusters is
held out to decide how many trees to grow and how much of them to blend in, and then both are refitted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import Draw, uniform
from earl_spark.core.nuisance.base import Constant, Examples, Model, Rescaled, deviance, mean_of, variance_of
from earl_spark.core.nuisance.smooth import Smooth, fit_smooth
from earl_spark.core.nuisance.trees import Trees, choose_binning, grow

_HOLDOUT = 0.25
_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
# Past this skewness an outcome is treated like costs, and also modelled on the log scale.
_SKEWED = 2.0
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Blend:
    link: str
    smooth: Smooth | None
    trees: Trees | None = None
    share: float = 1.0

    def predict(self, x: Design) -> Array:
        base = 0 if self.smooth is None else self.smooth.scores(x)
        return mean_of(self.link, np.asarray(base if self.trees is None else base + self.share * self.trees.scores(x)))


@dataclass(frozen=True)
class Average:
    models: tuple[Model, Model]
    share: float

    def predict(self, x: Design) -> Array:
        return self.share * self.models[0].predict(x) + (1 - self.share) * self.models[1].predict(x)


@dataclass(frozen=True)
class Flexible:
    """`sign` turns y so that higher is better, which makes the fit the same for Y and for −Y."""

    smooth: bool
    arms: int
    sign: float
    seed: int

    def fit(self, rows: Examples) -> Model:
        y = self.sign * rows.y
        low, high = y.min(), y.max()
        if low == high:
            return Constant((float(rows.y[0]),) * self.arms)
        held = uniform(rows.cluster, self.seed, Draw.HOLDOUT) < _HOLDOUT
        if min(held.sum(), (~held).sum()) < _FEWEST_ROWS or np.ptp(y[~held]) == 0:
            held[:] = False
        order, first = np.argsort(held, kind="stable"), int((~held).sum())
        rows, y = rows[order], y[order]

        def on_scale(link: str, origin: float, unit: float) -> tuple[Model, Array]:
            """A model of y, and what its fit without the held-out rows predicts for them."""
            scaled = replace(rows, y=(y - origin) / unit + 0.0)
            model, scores = (self._blend if self.smooth else self._boost)(scaled, link, first)
            return Rescaled(model, self.sign * origin, self.sign * unit), origin + unit * mean_of(link, scores)

        if np.all((y == low) | (y == high)):
            return on_scale("logit", low, high - low)[0]
        additive, one = on_scale("identity", y.mean(), y.std())
        skewness = np.mean(((y - y.mean()) / y.std()) ** 3)
        if not self.smooth or abs(skewness) < _SKEWED:
            return additive
        floor = low if skewness > 0 else high
        multiplicative, other = on_scale("log", floor, y.mean() - floor)
        gap = (one - other) * rows.weight[first:]
        share = gap @ (y[first:] - other) / (gap @ (one - other) + 1e-300)
        # A few large costs decide the held-out error, so it moves the share only halfway from even.
        return Average((additive, multiplicative), 0.25 + 0.5 * float(np.clip(share, 0, 1)))

    def _blend(self, rows: Examples, link: str, first: int) -> tuple[Blend, Array]:
        inner, smooth = fit_smooth(rows, link, self.arms, first)
        if first == len(rows):
            return Blend(link, smooth), np.zeros(0)
        train, test, binning = rows[:first], rows[first:], choose_binning(rows)
        base = _own_arm(inner.scores(test.x), test)

        def residuals(part: Examples, model: Smooth) -> Iterator[Trees]:
            mean = mean_of(link, _own_arm(model.scores(part.x), part))
            variance = np.maximum(variance_of(link, mean), 0.01)
            working = replace(part, y=(part.y - mean) / variance, weight=part.weight * variance)
            return grow(working, binning, self.arms, self.seed)

        def blended(trees: Trees) -> Array:
            return base + np.outer(_SHARES, _own_arm(trees.scores(test.x), test))

        steps, pick, scores = _early_stop(residuals(train, inner), blended, test, link)
        if not pick:
            return Blend(link, smooth), base
        return Blend(link, smooth, _after(steps, residuals(rows, smooth)), float(_SHARES[pick])), scores

    def _boost(self, rows: Examples, link: str, first: int) -> tuple[Blend, Array]:
        binning, test = choose_binning(rows), rows[first:]

        def grown(part: Examples) -> Iterator[Trees]:
            return grow(part, binning, self.arms, self.seed, classify=link == "logit")

        steps, scores = 1, np.zeros(0)
        if len(test):
            steps, _, scores = _early_stop(
                grown(rows[:first]), lambda trees: _own_arm(trees.scores(test.x), test)[None], test, link
            )
        return Blend(link, None, _after(steps, grown(rows))), scores


def _early_stop(
    growing: Iterator[Trees], options: Callable[[Trees], Array], test: Examples, link: str
) -> tuple[int, int, Array]:
    """The checkpoint and the option with the least held-out loss, and that option's scores."""
    least, best = np.inf, (0, 0, np.zeros(0))
    for step, trees in enumerate(growing):
        scores = options(trees)
        losses = deviance(link, test.y, scores) @ test.weight
        pick = int(np.argmin(losses))
        # Growing on must promise a gain worth its time.
        if losses[pick] > least * (1 - 1e-3):
            break
        least, best = losses[pick], (step, pick, scores[pick])
        if len(losses) > 1 and losses[pick] > losses[0] * (1 - 5e-4):
            return step, 0, scores[0]
    return best


def _after(steps: int, growing: Iterator[Trees]) -> Trees:
    return next(islice(growing, steps, None))


def _own_arm(scores: Array, rows: Examples) -> Array:
    return np.where(rows.treated, scores[-1], scores[0])
