"""What tuning needs of linear rules that have a score for each of several arms."""

from __future__ import annotations

import numpy as np

from earl_spark.core.arms import best_arms
from earl_spark.core.design import Array
from earl_spark.core.solvers.rows import ArmRows, chunks
from earl_spark.core.solvers.softmax import arm_scores, to_softmax

# A softmax of this many times the scores is as steep between two arms as a ramp of width 1.
_STEEPNESS = 4
# So many rows rank the candidates as well as any number. Scoring each for every arm is the dearest part of tuning.
_ENOUGH_ROWS = 1_000_000


def centered(coef: Array, arms: int) -> Array:
    """(…, K, p), from (…, K·p): the same rules, with scores that add up to 0."""
    by_arm = coef.reshape(*coef.shape[:-1], arms, -1)
    return by_arm - by_arm.mean(axis=-2, keepdims=True)


def score_deviations(coef: Array, variances: Array) -> Array:
    """(m,): how much the difference of two arms' scores typically varies, if the columns' `variances` (p,) add up."""
    arms = coef.shape[1] // len(variances)
    of_arms = centered(coef, arms)[..., 1:] ** 2 @ variances[1:]
    return np.sqrt(2 * of_arms.sum(axis=1) / (arms - 1))


def held_out_sums(rows: ArmRows, coef: Array, ramps: Array | None, all_rows: int) -> Array:
    """(3, m): Σ Δ of the recommended arm and, with `ramps`, the emphasized Σ Δ·f and Σ f² over rows and arms.

    With ramps (m,), an arm whose score is about that close to the best one counts in part. These `rows` are some of
    `all_rows`, and if those are very many, the sums are estimated from a sample.
    """
    share = 1.0
    if all_rows > _ENOUGH_ROWS and rows.draw is not None:
        share = _ENOUGH_ROWS / all_rows
        rows = rows[rows.draw < share]
    arms = rows.arm_count
    rules = centered(coef, arms).reshape(coef.shape)
    benefit, weight = rows.benefit.T, rows.emphasized_weight * rows.is_allowed.T
    steepness = np.ones(len(rules)) if ramps is None else _STEEPNESS / ramps
    gains, squares = np.zeros((2, len(rules)))
    for part in chunks(rows.x, len(rules) * arms):
        scores = arm_scores(rows.x[part], rules * steepness[:, None], arms)
        allowed = None if rows.allowed is None else rows.allowed[part]
        if ramps is None:
            best = best_arms(scores, allowed)
            gains += benefit[:, part][best, np.arange(best.shape[1])].sum(axis=1)
        else:
            squares += (scores**2).reshape(len(rules), -1) @ weight[:, part].ravel()
            to_softmax(scores, allowed)
            gains += scores.reshape(len(rules), -1) @ benefit[:, part].ravel()
    products = rules @ rows.x.totals(rows.emphasized_benefit.T).ravel()
    return np.stack([gains, products, squares / steepness**2]) / share
