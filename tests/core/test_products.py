"""The interactions of the smooth model."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import earl_spark
from earl_spark.core.design import Design
from earl_spark.core.nuisance.products import choose_products
from earl_spark.core.nuisance.screening import screen


def products_of(columns, response):
    x = Design(np.column_stack([np.ones(len(response)), *columns]))
    return x, choose_products(x, screen(x, response), paired=10, bent=5)


def test_a_flag_has_no_square_and_a_square_says_only_what_is_new():
    rng = np.random.default_rng(0)
    columns = [rng.normal(size=2000), rng.gamma(9, size=2000), rng.random(2000) < 0.3]
    x, products = products_of(columns, sum(columns))
    factors = products.factors(x)
    assert [square.root for square in products.squares] == [0, 1]
    assert np.cov(factors[[0, 3]], bias=True)[1] == pytest.approx([0, 1])
    assert np.cov(factors[[1, 4]], bias=True)[1] == pytest.approx([0, 1])
    # Each square meets the two other columns, and they meet each other.
    assert products.is_bent.sum() == 5
    coef = rng.normal(size=len(products.left))
    assert products.scores(x, coef) == pytest.approx(coef @ products.terms(factors))


@pytest.mark.thorough
def test_a_curved_interaction_that_drives_treatment_and_outcome_leaves_no_bias():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((4000, 6))).add_prefix("x")
    confounder = 2 * np.sin(np.pi * frame["x0"] * frame["x1"])
    chance = expit(confounder - 1)
    treated = rng.random(len(frame)) < chance
    cohort = frame.assign(id=frame.index, a=treated, y=confounder + rng.normal(size=len(frame)))
    result = earl_spark.fit(cohort, id="id", treatment="a", outcome="y", better="higher", covariates=list(frame))
    fitted = result.weights.sort_values("id").reset_index()
    # Given the models, this is the mean error of the effect.
    in_treated = (fitted["q_treated"] - confounder) * (1 - chance / fitted["propensity"])
    in_control = (fitted["q_control"] - confounder) * (1 - (1 - chance) / (1 - fitted["propensity"]))
    assert abs((in_treated - in_control).mean()) < 0.3 * result.summary["groups"][0]["ate"]["se"]
