"""The nuisances, the AIPW scores and the values take any number of arms. Here there are three."""

from dataclasses import astuple
from itertools import permutations

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import softmax
from sklearn.linear_model import LinearRegression

from earl_spark.core.arms import FREE
from earl_spark.core.design import Design
from earl_spark.core.inference.aipw import aipw_scores
from earl_spark.core.inference.intervals import Choice, EvaluationRows
from earl_spark.core.inference.paired import differences, following, pair_sums
from earl_spark.core.inference.value import ValueEstimator, value_sums
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.censoring import Survival
from earl_spark.core.nuisance.estimators.learner import Estimator
from earl_spark.core.nuisance.estimators.portable import Portable
from earl_spark.core.nuisance.flexible import Flexible
from earl_spark.core.nuisance.glm import Glm

SIZE = 6000
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(SIZE), RNG.normal(size=(SIZE, 2)), RNG.random(SIZE) < 0.2])
DESIGN = Design(X[:, :3], sparse.csr_matrix(X[:, 3:]))
PROPENSITIES = softmax(0.5 * X[:, 1:2] * [-1, 0, 1], axis=1)
ARM = (RNG.random((SIZE, 1)) > PROPENSITIES.cumsum(axis=1)).sum(axis=1)
MEANS = X @ np.array([[0, 1, -1], [1, 2, 0], [0, -1, 1], [0.5, 0, 2]])
OUTCOME = MEANS[np.arange(SIZE), ARM] + RNG.normal(size=SIZE)
ROWS = NuisanceRows(DESIGN, ARM, OUTCOME, np.ones(SIZE), np.arange(SIZE, dtype=np.uint64))
TERMS = ((0,), (1,), (2,), (3,))


@pytest.mark.parametrize(
    "learner", [Glm("identity", 3, TERMS, TERMS, np.zeros(4), 0.0), Estimator(Portable(LinearRegression()), 3, seed=0)]
)
def test_a_linear_model_is_least_squares_in_each_arm(learner):
    by_arm = [np.linalg.lstsq(X[arm == ARM], OUTCOME[arm == ARM], rcond=None)[0] for arm in range(3)]
    np.testing.assert_allclose(learner.fit(ROWS).predict(DESIGN), X @ np.transpose(by_arm), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("smooth", "most_error"), [(True, 0.02), (False, 0.3)])
def test_flexible_models_find_each_arms_mean(smooth, most_error):
    predictions = Flexible(smooth, outputs=3, sign=1.0, seed=0).fit(ROWS).predict(DESIGN)
    assert ((predictions - MEANS) ** 2).mean(axis=0).max() < most_error


@pytest.mark.thorough
def test_stand_ins_for_censored_times_have_each_arms_restricted_mean():
    rng = np.random.default_rng(1)
    rates = np.array([0.5, 1.0, 2.0])
    event, leaves = rng.exponential(1 / rates[ARM]), rng.exponential(2, SIZE)
    rows = NuisanceRows(
        DESIGN, ARM, np.column_stack([np.minimum(event, leaves), event <= leaves]), ROWS.sample_weight, ROWS.cluster
    )
    completed = Survival(arms=3, horizon=1.0, event_free=False).fit(rows).complete(rows, floor=0.02).outcome
    np.testing.assert_allclose(
        [completed[arm == ARM].mean() for arm in range(3)], -np.expm1(-rates) / rates, atol=0.025
    )


@pytest.mark.parametrize("right", ["propensities", "outcomes"])
def test_one_right_model_makes_every_arms_score_unbiased(right):
    propensities = PROPENSITIES if right == "propensities" else np.full((SIZE, 3), 1 / 3)
    errors = aipw_scores(ARM, OUTCOME, propensities, MEANS if right == "outcomes" else 0 * MEANS) - MEANS
    assert (np.abs(errors.mean(axis=0)) < 3 * stats.sem(errors)).all()


def test_values_gains_and_effects_match_their_formulas():
    scores = aipw_scores(ARM, OUTCOME, PROPENSITIES, MEANS)
    rows = EvaluationRows(
        cluster=ROWS.cluster,
        subpopulation=np.zeros(SIZE, int),
        sample_weight=np.ones(SIZE),
        arm=ARM,
        forced=np.full(SIZE, FREE),
        outcome=OUTCOME,
        propensities=PROPENSITIES,
        aipw_scores=scores,
        residual=OUTCOME - MEANS[np.arange(SIZE), ARM],
        reach=None,
        noise=None,
        controls=None,
    )
    best = MEANS.argmax(axis=1)
    under_best = scores[np.arange(SIZE), best]
    sums = value_sums(rows, Choice(best, best), origin=0.3, clustered=False)
    estimator = ValueEstimator(sums, origin=0.3, sign=1.0, folds=5)
    values = estimator.aipw()

    def mean_of(terms):
        low, high = stats.t.interval(0.95, SIZE - 1, terms.mean(), stats.sem(terms))
        return pytest.approx((terms.mean(), stats.sem(terms), low, high))

    assert astuple(values.rule) == mean_of(under_best)
    for arm in range(3):
        assert astuple(values.by_arm[arm]) == mean_of(scores[:, arm])
        assert astuple(values.gain_by_arm[arm]) == mean_of(under_best - scores[:, arm])
        assert sums.share_recommended(arm) == pytest.approx((best == arm).mean())
        by_ipw = np.average(OUTCOME[arm == ARM], weights=1 / PROPENSITIES[arm == ARM, arm])
        assert estimator.ipw().by_arm[arm].estimate == pytest.approx(by_ipw)
    for first, second in permutations(range(3), 2):
        assert astuple(values.effects[first, second]) == mean_of(scores[:, first] - scores[:, second])

    pair = following(rows, Choice(best, best)), following(rows, Choice(ARM, ARM))
    (difference,) = differences(pair_sums(rows, [pair], clustered=False), sign=1.0, folds=5)
    assert astuple(difference.gain) == mean_of(under_best - scores[np.arange(SIZE), ARM])
    assert difference.share == pytest.approx((best != ARM).mean())
