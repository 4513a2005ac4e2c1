"""The `linear` and `logistic` learners, where the training rows cannot tell every term's effect."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from earl_spark.core.design import Design
from earl_spark.core.nuisance.base import NuisanceRows
from earl_spark.core.nuisance.glm import Glm

SIZE = 2000
RNG = np.random.default_rng(0)
AGE = RNG.normal(size=SIZE)
ARM = RNG.integers(0, 2, SIZE)
FOLD = np.arange(SIZE) % 4
RESPONSES = {
    "identity": 200 + 10 * AGE + 30 * ARM + RNG.normal(size=SIZE),
    "logit": (RNG.random(SIZE) < expit(AGE + ARM - 1.5)).astype(float),
}
TERMS = ((0,), (1,), (2,))


def design(has_label):
    rare = (has_label - has_label.mean()) / has_label.std()
    return Design(np.column_stack([np.ones(SIZE), AGE, rare]))


def rows_of(x, link):
    return NuisanceRows(x=x, arm=ARM, response=RESPONSES[link], sample_weight=np.ones(SIZE), cluster=np.arange(SIZE))


def without_the_label(link, trains):
    """The first row's means in both arms, from a model that never had the term."""
    means = []
    for arm in (0, 1):
        used = trains & (arm == ARM)
        age, response = AGE[used, None], RESPONSES[link][used]
        if link == "identity":
            means.append(LinearRegression().fit(age, response).predict(AGE[:1, None])[0])
        else:
            means.append(LogisticRegression(C=1e12, tol=1e-12).fit(age, response).predict_proba(AGE[:1, None])[0, 1])
    return means


@pytest.mark.parametrize("link", RESPONSES)
def test_a_label_that_the_training_rows_lack_has_no_effect(link):
    x = design(np.arange(SIZE) == 0)
    model = Glm(link, 2, TERMS, TERMS, np.zeros(3), 0.0).fit(rows_of(x, link)[FOLD != 0])
    assert model.predict(x[:1])[0] == pytest.approx(without_the_label(link, FOLD != 0), rel=1e-5)


@pytest.mark.parametrize("link", RESPONSES)
def test_it_has_none_after_a_refit_on_all_rows(link):
    x = design(np.arange(SIZE) == 0)
    rows = rows_of(x, link)
    learner = Glm(link, 2, TERMS, TERMS, np.zeros(3), 0.0)
    rough = learner.fit(rows[FOLD == 1])
    by_fold = {fold: rows[fold == FOLD] for fold in range(4)}
    trains = np.array([[False, True, True, True]])
    (model,) = learner.refit(lambda function: function(by_fold), [rough], trains, np.bincount(FOLD))
    assert model.predict(x[:1])[0] == pytest.approx(without_the_label(link, FOLD != 0), rel=1e-5)


def test_a_label_that_only_one_arm_has_gets_the_fit_of_the_slightest_ridge():
    has_label = np.isin(np.arange(SIZE), np.flatnonzero(ARM)[:3])
    x = design(has_label)
    model = Glm("identity", 2, TERMS, TERMS, np.zeros(3), 0.0).fit(rows_of(x, "identity"))

    def columns(arm):
        # The arm's own effect is not penalized, which a very large scale comes to.
        return np.column_stack([x.dense[:, 1:], 1e4 * (arm - 0.5), x.dense[:, 1:] * (arm[:, None] - 0.5)])

    ridge = Ridge(alpha=1e-5, solver="svd").fit(columns(ARM), RESPONSES["identity"])
    untreated = ridge.predict(columns(np.zeros(SIZE)))
    assert model.predict(x)[has_label, 0] == pytest.approx(untreated[has_label], rel=1e-5)
