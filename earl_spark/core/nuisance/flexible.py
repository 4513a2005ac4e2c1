"""The `auto` and `boosting` learners.

`auto` fits a smooth model and boosts on what it leaves unexplained. A quarter of the training clusters is
held out to decide how many trees to grow and how much of them to blend in, and then both are refitted. Both see the
columns on the scale of `ranks.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import Draw, uniform
from earl_spark.core.nuisance.base import (
    Constant,
    Link,
    Model,
    NuisanceRows,
    Rescaled,
    as_observed,
    deviance,
    mean_of,
    variance_of,
)
from earl_spark.core.nuisance.ranks import Ranks, choose_ranks
from earl_spark.core.nuisance.scales import ResponseScale
from earl_spark.core.nuisance.smooth import Smooth, fit_smooth
from earl_spark.core.nuisance.tails import chance_bounds
from earl_spark.core.nuisance.trees import Binning, Trees, choose_binning, grow

_HELD_OUT_SHARE = 0.25
_FEWEST_ROWS = 10
_TREE_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
# To be worth their time, trees must cut the held-out loss by the first share, and more trees by the second.
_LEAST_GAIN_OF_TREES, _LEAST_GAIN_OF_MORE = 5e-4, 1e-3
# Keeps a row with a mean near 0 from getting a huge working residual.
_LEAST_VARIANCE = 0.01
_DEFAULT_CHECKPOINT = 1


@dataclass(frozen=True)
class Blend:
    """On the scale of the link, the smooth model plus a share of the trees. Either may be absent."""

    link: Link
    smooth: Smooth | None
    trees: Trees | None = None
    tree_share: float = 1.0

    def predict(self, x: Design) -> Array:
        scores = np.zeros(1) if self.smooth is None else self.smooth.scores(x)
        if self.trees is not None:
            scores = scores + self.tree_share * self.trees.scores(x)
        return mean_of(self.link, scores)


@dataclass(frozen=True)
class Average:
    first: Model
    second: Model
    first_share: float

    def predict(self, x: Design) -> Array:
        return self.first_share * self.first.predict(x) + (1 - self.first_share) * self.second.predict(x)


@dataclass(frozen=True)
class OnRanks:
    """A `model` of ranked columns. Its means stay within the `bounds`: of the responses, or of `tails.py`."""

    ranks: Ranks
    model: Model
    bounds: tuple[float, float]

    def predict(self, x: Design) -> Array:
        low, high = self.bounds
        return np.clip(self.model.predict(self.ranks.apply(x)), low, high)


@dataclass(frozen=True)
class _Split:
    """The first `training_rows` of `rows` are for training, and the others are held out. There may be none."""

    rows: NuisanceRows
    training_rows: int

    @property
    def training(self) -> NuisanceRows:
        return self.rows[: self.training_rows]

    @property
    def held_out(self) -> NuisanceRows:
        return self.rows[self.training_rows :]


@dataclass(frozen=True)
class _Stop:
    """The best checkpoint and option, and that option's scores on the held-out rows."""

    checkpoint: int
    option: int
    scores: Array


@dataclass(frozen=True)
class Flexible:
    """Without `smooth` it only boosts. `sign` turns the response so that higher is better, which makes the fit the
    same for Y and for −Y."""

    smooth: bool
    outputs: int
    sign: float
    seed: int

    def fit(self, rows: NuisanceRows) -> Model:
        if np.ptp(rows.response) == 0:
            return Constant(tuple(float(rows.response[0]) for _ in range(self.outputs)))
        ranks = choose_ranks(rows.x)
        split = self._split(replace(rows, x=ranks.apply(rows.x), response=self.sign * rows.response))
        model = self._fit_ranked(split)
        bounds = rows.response.min(), rows.response.max()
        if self.outputs == 1 and np.isin(rows.response, (0, 1)).all():
            is_treated = self.sign * split.rows.response > 0
            bounds = chance_bounds(model.predict(split.rows.x)[:, 0], is_treated, split.rows.sample_weight)
        return OnRanks(ranks, model, bounds)

    def _fit_ranked(self, split: _Split) -> Model:
        natural = ResponseScale.of(split.rows.response)
        if natural.link == "logit":
            binary, _ = self._fit_on_scale(split, natural)
            return binary
        additive, additive_means = self._fit_on_scale(split, ResponseScale.additive(split.rows.response))
        if not self.smooth or natural.link == "identity":
            return additive
        multiplicative, multiplicative_means = self._fit_on_scale(split, natural)
        best_share = _best_share(additive_means, multiplicative_means, split.held_out)
        # A few large costs decide the held-out error, so it moves the share only halfway from even.
        return Average(additive, multiplicative, first_share=0.25 + 0.5 * best_share)

    def _split(self, rows: NuisanceRows) -> _Split:
        held_out = uniform(rows.cluster, self.seed, Draw.HOLDOUT) < _HELD_OUT_SHARE
        if min(held_out.sum(), (~held_out).sum()) < _FEWEST_ROWS or np.ptp(rows.response[~held_out]) == 0:
            held_out[:] = False
        return _Split(rows[np.argsort(held_out, kind="stable")], training_rows=int((~held_out).sum()))

    def _fit_on_scale(self, split: _Split, scale: ResponseScale) -> tuple[Model, Array]:
        """A model of the user's response, and the turned means that its fit without the held-out rows gives them."""
        scaled = replace(split.rows, response=scale.scaled(split.rows.response))
        fit = self._blend if self.smooth else self._boost
        model, held_out_scores = fit(replace(split, rows=scaled), scale.link)
        held_out_means = scale.origin + scale.unit * mean_of(scale.link, held_out_scores)
        return Rescaled(model, self.sign * scale.origin, self.sign * scale.unit), held_out_means

    def _blend(self, split: _Split, link: Link) -> tuple[Blend, Array]:
        first_smooth, smooth = fit_smooth(split.rows, link, self.outputs, split.training_rows)
        held_out = split.held_out
        if not len(held_out):
            return Blend(link, smooth), np.zeros(0)
        binning = choose_binning(split.rows)
        smooth_scores = as_observed(first_smooth.scores(held_out.x), held_out.arm)
        blends = (
            smooth_scores + np.outer(_TREE_SHARES, as_observed(trees.scores(held_out.x), held_out.arm))
            for trees in self._grow_on_residuals(split.training, first_smooth, link, binning)
        )
        stop = _early_stop(blends, held_out, link)
        tree_share = float(_TREE_SHARES[stop.option])
        if not tree_share:
            return Blend(link, smooth), smooth_scores
        trees = _at_checkpoint(self._grow_on_residuals(split.rows, smooth, link, binning), stop.checkpoint)
        return Blend(link, smooth, trees, tree_share), stop.scores

    def _grow_on_residuals(self, rows: NuisanceRows, smooth: Smooth, link: Link, binning: Binning) -> Iterator[Trees]:
        """By weighted least squares on the working residuals, which is one Newton step in the link's scale."""
        mean = mean_of(link, as_observed(smooth.scores(rows.x), rows.arm))
        variance = np.maximum(variance_of(link, mean), _LEAST_VARIANCE)
        working = replace(rows, response=(rows.response - mean) / variance, sample_weight=rows.sample_weight * variance)
        return grow(working, binning, self.outputs, self.seed)

    def _boost(self, split: _Split, link: Link) -> tuple[Blend, Array]:
        binning = choose_binning(split.rows)
        classify = link == "logit"
        held_out = split.held_out
        stop = _Stop(_DEFAULT_CHECKPOINT, option=0, scores=np.zeros(0))
        if len(held_out):
            growing = grow(split.training, binning, self.outputs, self.seed, classify)
            options = (as_observed(trees.scores(held_out.x), held_out.arm)[None] for trees in growing)
            stop = _early_stop(options, held_out, link)
        trees = _at_checkpoint(grow(split.rows, binning, self.outputs, self.seed, classify), stop.checkpoint)
        return Blend(link, smooth=None, trees=trees), stop.scores


def _best_share(first: Array, second: Array, held_out: NuisanceRows) -> float:
    """The share, from 0 to 1, of the first predictions in the average with the least squared error."""
    weighted_gap = (first - second) * held_out.sample_weight
    share = weighted_gap @ (held_out.response - second) / (weighted_gap @ (first - second) + 1e-300)
    return float(np.clip(share, 0, 1))


def _early_stop(options_by_checkpoint: Iterable[Array], held_out: NuisanceRows, link: Link) -> _Stop:
    """Each checkpoint gives held-out scores (options, n). Where there are several options, the first has no trees."""
    least_loss = np.inf
    best = _Stop(checkpoint=0, option=0, scores=np.zeros(0))
    for checkpoint, scores in enumerate(options_by_checkpoint):
        row_losses = deviance(link, held_out.response, scores) * held_out.sample_weight
        losses = row_losses.sum(axis=1)
        option = int(np.argmin(losses))
        if losses[option] > least_loss * (1 - _LEAST_GAIN_OF_MORE):
            break
        if len(losses) > 1 and not _is_clear_gain(row_losses[0], row_losses[option]):
            return _Stop(checkpoint, option=0, scores=scores[0])
        least_loss = losses[option]
        best = _Stop(checkpoint, option, scores[option])
    return best


def _is_clear_gain(without_trees: Array, with_trees: Array) -> bool:
    """From each row's loss. A gain within its standard error may be chance."""
    gains = without_trees - with_trees
    return bool(gains.sum() > max(_LEAST_GAIN_OF_TREES * without_trees.sum(), gains.std() * np.sqrt(len(gains))))


def _at_checkpoint(growing: Iterator[Trees], checkpoint: int) -> Trees:
    return next(islice(growing, checkpoint, None))
