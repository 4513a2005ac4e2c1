"""Partial pooling: a subpopulation's score is the whole population's, plus a shrunken difference.

The difference has three parts: another level, another slope on the whole population's score, and what the
subpopulation's own score adds to those. Each is estimated on held-out rows. It is then shrunk by how that part varies
among all the subpopulations, so that one real exception stays while the others' noise goes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earl_spark.core.design import Array
from earl_spark.core.mixture import shrinkage
from earl_spark.core.policy.choice import CLEAR, gains_clearly
from earl_spark.core.policy.trials import Trial

WHOLE, APART = 0, 1
"""In a subpopulation's trial, the whole population's rule and its own."""

# The variances, in squared standard errors, that a difference may have. None is so small that it could pass for 0.
_PARTS = np.append(4.0 ** np.arange(8, 0, -1), 0)
# This many imagined subpopulations without a difference keep a few real ones from fitting their noise.
_IDLE_SUBPOPULATIONS = 2
# A part that would keep less than this share is left out, so that the subpopulation gets the very same rule.
_LEAST_KEPT = 0.2
_LEAST_SLOPE_SHARE = 1e-3


@dataclass(frozen=True)
class Blend:
    """`of_whole` × the whole population's score + `of_apart` × the subpopulation's own + `offset`.

    For a form that cannot be added up, `apart_is_better` says which of the two rules to take. `share_apart` is
    how much of the blend's variation is the subpopulation's own.
    """

    of_whole: float
    of_apart: float
    offset: float
    apart_is_better: bool
    share_apart: float


def blends(of_whole_population: Trial, trials: Sequence[Trial]) -> list[Blend]:
    """One for each subpopulation's trial. The whole population's has its rule alone."""
    slope = _slope(of_whole_population)
    all_parts = [_parts(trial) for trial in trials]
    z = np.array([[_z(trial, part, slope) for part in parts] for trial, parts in zip(trials, all_parts, strict=True)])
    # A score that points the wrong way is noise.
    z[:, -1] = np.maximum(z[:, -1], 0)
    kept = shrinkage(z.T, np.ones_like(z.T), _PARTS, idle=_IDLE_SUBPOPULATIONS).kept.T
    kept[(kept < _LEAST_KEPT) | (z == 0)] = 0
    return [_blend(*each, slope) for each in zip(trials, all_parts, kept, strict=True)]


def _slope(trial: Trial) -> float:
    """Turns the whole population's score into units of Δ. It is above 0, so it changes no decision."""
    score = trial.scores[WHOLE]
    largest = np.sqrt(trial.mean(trial.delta, trial.delta) / max(trial.mean(score, score), 1e-300))
    return max(trial.slope(trial.delta, score), _LEAST_SLOPE_SHARE * largest)


def _parts(trial: Trial) -> list[Array]:
    of_whole = trial.apart_from(trial.scores[WHOLE], [trial.one])
    return [trial.one, of_whole, trial.apart_from(trial.scores[APART], [trial.one, of_whole])]


def _z(trial: Trial, part: Array, slope: float) -> float:
    return trial.mean(trial.delta - slope * trial.scores[WHOLE], part) / trial.standard_error(part)


def _blend(trial: Trial, parts: list[Array], kept: Array, slope: float) -> Blend:
    if not kept.any():
        return Blend(of_whole=1.0, of_apart=0.0, offset=0.0, apart_is_better=False, share_apart=0.0)
    pooled = slope * trial.scores[WHOLE]
    differences = [
        share * trial.slope(trial.delta - pooled, part) * part for share, part in zip(kept, parts, strict=True)
    ]
    difference = np.sum(differences, axis=0)
    score = pooled + difference
    of_whole, of_apart = float(score @ trial.scores[WHOLE]), float(score @ trial.scores[APART])
    # So that the blend is about as large as the scores that it is made of.
    size = max(abs(of_whole) + of_apart, slope)
    pooled_size, difference_size = (np.sqrt(trial.mean(each, each)) for each in (pooled, difference))
    # A second rough rule adds to a first even where it is the worse one, so its value must be clearly higher too.
    favours_apart = trial.mean(score, trial.decisions[APART] - trial.decisions[WHOLE]) > 0
    return Blend(
        of_whole=of_whole / size,
        of_apart=of_apart / size,
        offset=float(score @ trial.one) / size,
        apart_is_better=favours_apart and gains_clearly(trial, APART, WHOLE, CLEAR.value_z),
        share_apart=float(difference_size / (pooled_size + difference_size + 1e-300)),
    )
