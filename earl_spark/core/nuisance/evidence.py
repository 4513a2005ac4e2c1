"""A generalized linear model whose ridge penalties are learned from the data, as `priors.py` describes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from earl_spark.core.blocks import renumbered
from earl_spark.core.design import Array
from earl_spark.core.nuisance.base import Link, NuisanceRows, deviance, mean_of, variance_of
from earl_spark.core.nuisance.priors import excess_noise, first_variances, least_variances, updated_variances

_LARGEST_DESIGN_EFFECT = 20
_MAX_HALVINGS = 20
# Keeps an exponential from overflowing in a step that will be refused anyway.
_LARGEST_SCORE = 500


@dataclass(frozen=True)
class Posterior:
    """Each term's `family`, coefficient and `prior` variance."""

    family: Array
    coef: Array
    prior: Array

    @staticmethod
    def first(families: Array, intercept: float = 0.0) -> Posterior:
        coef = np.zeros(len(families))
        coef[0] = intercept
        return Posterior(families, coef, prior=first_variances(families))


def evidence_fit(
    rows: NuisanceRows, link: Link, start: Posterior, schedule: tuple[int, ...], counts: bool = False
) -> tuple[Posterior, Array]:
    """Takes a Newton step for each entry of `schedule`, after that many updates of the priors. Also gives the scores.

    `rows.x` holds the terms. With `counts`, the response is events for each unit of exposure, the sample weight is the
    exposure, and the dispersion is 1.
    """
    weights = rows.sample_weight
    if not counts:
        # So that the weights add up to the effective sample size.
        weights = weights * weights.sum() / (weights @ weights)
        rows = replace(rows, sample_weight=weights)
    cluster_indices = renumbered(rows.cluster)
    coef, prior = start.coef, start.prior
    scores = rows.x.scores(coef)
    degrees_of_freedom = 0.0
    for step, updates in enumerate(schedule):
        fitted = mean_of(link, scores)
        variance = variance_of(link, fitted)
        residual = rows.response - fitted
        # The Gram matrix is most of the cost, and changes little from one step to the next.
        if step == 0 or (link != "identity" and step % 2):
            gram = rows.x.gram(weights * variance)
        noise = 1.0 if counts else _dispersion(link, weights, residual, variance, cluster_indices, degrees_of_freedom)
        right_side = gram @ coef + rows.x.totals(weights * residual)
        excess = excess_noise(rows.x.squared_totals((weights * residual) ** 2), gram, noise)
        for _ in range(updates):
            ridge = noise / prior
            proposal, determined = solve_ridge(gram, ridge, right_side)
            prior = next_variances(prior, start.family, (proposal, determined), gram, noise, excess)
            degrees_of_freedom = determined.sum()
        if link == "log" and not counts:
            coef, scores = _levelled_step(rows, ridge, coef, scores, proposal)
        else:
            coef, scores = _damped_step(rows, link, ridge, coef, scores, proposal)
    return Posterior(start.family, coef, prior), scores


def solve_ridge(gram: Array, ridge: Array, right_side: Array) -> tuple[Array, Array]:
    """The coefficients, and for each, from 0 to 1, how far the data and not the prior decide it."""
    factor, _ = lapack.dpotrf(gram + np.diag(ridge + 1e-10 * gram.diagonal()))
    coef, _ = lapack.dpotrs(factor, right_side)
    inverse_factor, _ = lapack.dtrtri(factor, overwrite_c=True)
    inverse_diagonal = np.einsum("ij,ij->i", inverse_factor, inverse_factor)
    return coef, np.clip(1 - ridge * inverse_diagonal, 1e-9, 1)


def next_variances(
    variances: Array, families: Array, solution: tuple[Array, Array], gram: Array, noise: float, excess: Array
) -> Array:
    """The prior variances, after `solve_ridge` has given this `solution` with the present ones."""
    coef, determined = solution
    least = least_variances(coef, errors_alone=noise * excess / np.maximum(gram.diagonal(), 1e-100))
    return np.maximum(updated_variances(variances, families, coef, determined, excess), np.minimum(least, variances))


def _dispersion(
    link: Link, weights: Array, residual: Array, variance: Array, cluster_indices: Array, degrees_of_freedom: float
) -> float:
    """The noise variance, times the design effect of rows that share a cluster."""
    weighted = weights * residual
    design_effect = (np.bincount(cluster_indices, weighted) ** 2).sum() / (weighted @ weighted + 1e-300)
    spare_share = max(1 - degrees_of_freedom / weights.sum(), 0.1)
    noise = 1.0 if link == "logit" else weighted @ residual / (weights @ variance) / spare_share
    return max(noise, 1e-8) * float(np.clip(design_effect, 1, _LARGEST_DESIGN_EFFECT))


def _damped_step(
    rows: NuisanceRows, link: Link, ridge: Array, coef: Array, scores: Array, proposal: Array
) -> tuple[Array, Array]:
    """Moves toward `proposal` by the longest of the steps 1, 1/2, 1/4, … that lowers the penalized deviance."""
    before = rows.sample_weight @ deviance(link, rows.response, scores) + ridge @ coef**2
    score_move = rows.x.scores(proposal - coef)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = coef + length * (proposal - coef)
        trial_scores = np.minimum(scores + length * score_move, _LARGEST_SCORE)
        after = rows.sample_weight @ deviance(link, rows.response, trial_scores) + ridge @ trial**2
        if after <= before + 1e-9 * abs(before):
            return trial, trial_scores
    return coef, scores


def _levelled_step(
    rows: NuisanceRows, ridge: Array, coef: Array, scores: Array, proposal: Array
) -> tuple[Array, Array]:
    """For costs: the best of the steps 1, 1/2, 1/4, …, each with the intercept that keeps the mean cost.

    One cost that is predicted far too high inflates the dispersion, and so the ridge. Any step that shrinks the terms
    then lowers the penalized deviance, even if it makes every prediction a hundred times too high.
    """
    weights = rows.sample_weight
    score_move = rows.x.scores(proposal - coef)
    least_loss, best = np.inf, (coef, scores)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = coef + length * (proposal - coef)
        trial_scores = np.minimum(scores + length * score_move, _LARGEST_SCORE)
        shift = np.log(weights @ rows.response / (weights @ np.exp(trial_scores)))
        trial[0] += shift
        trial_scores += shift
        loss = weights @ deviance("log", rows.response, trial_scores) + ridge @ trial**2
        # The loss is convex in the length, so once it rises, no shorter step is better.
        if loss >= least_loss:
            break
        least_loss, best = loss, (trial, trial_scores)
    return best
