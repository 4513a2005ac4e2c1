"""The solvers against CVXPY, on problems made to be awkward."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from earl_spark.core.design import Design
from earl_spark.core.policy import relevance
from earl_spark.core.solvers.hinge import solve_hinge
from earl_spark.core.solvers.interior_point import Penalty
from earl_spark.core.solvers.losses import SMOOTH_LOSSES
from earl_spark.core.solvers.newton import minimize
from earl_spark.core.solvers.risk import Objectives
from earl_spark.core.solvers.rows import CostRows, Passes, by_tuning_fold
from earl_spark.core.solvers.summed_hinge import summed_hinge
from tests.support import LOSSES, exact_optimum, phi, risk

TROUBLES = ["none", "collinear", "separable", "extreme weights", "one-sided", "sparse"]


def awkward_problem(seed, trouble, size=120):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(size), rng.normal(size=(size, 5))])
    if trouble == "collinear":
        x[:, 4], x[:, 5] = x[:, 1], x[:, 2] - 2 * x[:, 3]
    if trouble == "sparse":
        x[:, 3:] = rng.random((size, 3)) < 0.1
    contrast = x[:, 1] - x[:, 2] + 0.3 + (trouble != "separable") * 2 * rng.normal(size=size)
    if trouble == "one-sided":
        contrast += 4
    if trouble == "extreme weights":
        contrast *= 10 ** rng.uniform(-4, 4, size)
    shift = 0 if trouble == "separable" else rng.choice([0, 0.5])
    penalty = 10 ** rng.uniform(-4, 1) * np.r_[0, np.ones(5)]
    return x, np.maximum(contrast, 0) + shift, np.maximum(-contrast, 0) + shift, penalty


def solve(solver, x, u, v, penalty, split=None, lasso=None):
    """The coefficients, the objective, and whether it converged. Columns from `split` on are stored sparsely."""
    design = Design(x) if split is None else Design(x[:, :split], sparse.csr_matrix(x[:, split:]))
    size = len(x)
    lasso = np.zeros(1) if lasso is None else lasso
    if solver == "hinge":
        fit = solve_hinge(design, u / size, v / size, Penalty(penalty, lasso))
        return fit.coef, fit.objective, fit.converged
    block = by_tuning_fold(CostRows(design, u, v, np.ones(size), np.zeros(size, int)))
    objective = Objectives(
        fit_key=np.zeros(1, int),
        trains=np.ones((1, 1), bool),
        mass=np.full(1, size),
        scale=np.ones(1),
        shift=np.zeros(1),
        ridge=penalty[None],
        lasso=lasso[None],
    )
    start = np.zeros((1, x.shape[1]))
    if solver == "summed hinge":
        solution = summed_hinge(Passes(block).total, block, objective, start)
    else:
        curvature = "full" if split is None else "diagonal"
        solution = minimize(
            Passes(block).total, SMOOTH_LOSSES[solver].terms, objective, start, curvature=curvature
        ).solution
    return solution.coef[0], solution.objective[0], solution.converged[0]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("solver", [*LOSSES, "summed hinge"])
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31))
def test_no_worse_than_cvxpy(solver, trouble, seed):
    loss, problem = solver.split()[-1], awkward_problem(seed, trouble)
    coef, objective, converged = solve(solver, *problem, split=3 if trouble == "sparse" else None)
    reached = risk(loss, *problem, coef)
    assert converged
    assert objective == pytest.approx(reached, rel=1e-7, abs=1e-12)
    assert reached <= risk(loss, *problem, exact_optimum(loss, *problem)) * (1 + 1e-7) + 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["hinge", "summed hinge"])
@pytest.mark.parametrize("trouble", ["none", "one-sided", "extreme weights"])
def test_hinge_stays_exact_when_most_rows_are_merged(solver, trouble):
    problem = awkward_problem(1, trouble, size=6000)
    coef, _, converged = solve(solver, *problem)
    assert converged
    assert risk("hinge", *problem, coef) <= risk("hinge", *problem, exact_optimum("hinge", *problem)) * (1 + 1e-7)


@pytest.mark.parametrize("loss", SMOOTH_LOSSES)
def test_slopes_and_curvatures_match_finite_differences(loss):
    rng = np.random.default_rng(0)
    f, (u, v), step = rng.normal(0, 2, 200), rng.random((2, 200)), 1e-4

    def pointwise(at):
        return u * phi(loss, at) + v * phi(loss, -at)

    terms = SMOOTH_LOSSES[loss].terms(f[None], u, v, True)
    assert terms.value[0] == pytest.approx(pointwise(f).sum())
    np.testing.assert_allclose(
        terms.slope[0], (pointwise(f + step) - pointwise(f - step)) / (2 * step), rtol=1e-6, atol=1e-8
    )
    second = (pointwise(f + step) - 2 * pointwise(f) + pointwise(f - step)) / step**2
    np.testing.assert_allclose(terms.curvature[0], second, rtol=1e-4, atol=1e-5)
    at_zero = (phi(loss, step) - 2 * phi(loss, 0.0) + phi(loss, -step)) / step**2
    assert SMOOTH_LOSSES[loss].curvature_at_zero == pytest.approx(at_zero, rel=1e-4)


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("earl_spark.core.solvers.newton.MAX_STEPS", 2)
    assert not solve("logistic", *awkward_problem(0, "separable"))[2]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("solver", [*LOSSES, "summed hinge"])
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), l1_ratio=st.sampled_from([1.0, 0.5]))
def test_lasso_and_elastic_net_match_cvxpy(solver, trouble, seed, l1_ratio):
    loss, (x, u, v, penalty) = solver.split()[-1], awkward_problem(seed, trouble)
    problem, lasso = (x, u, v, (1 - l1_ratio) * penalty), l1_ratio * np.sqrt(penalty) / 5
    coef, objective, converged = solve(solver, *problem, split=3 if trouble == "sparse" else None, lasso=lasso)
    best = exact_optimum(loss, *problem, lasso)
    assert converged
    assert objective == pytest.approx(risk(loss, *problem, coef) + lasso @ np.abs(coef), rel=1e-7)
    assert objective <= (risk(loss, *problem, best) + lasso @ np.abs(best)) * (1 + 1e-6) + 1e-9
    if trouble != "collinear":
        assert not coef[(np.abs(best) < 1e-9) & (lasso > 0)].any()


def test_learned_penalties_spare_the_useful_terms_and_fade_with_the_rows():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 8)) * np.arange(1, 9)])
    contrast = 0.5 * x[:, 1] + rng.normal(size=2000)
    rows = CostRows(Design(x), np.maximum(contrast, 0), np.maximum(-contrast, 0), np.ones(2000), np.zeros(2000))
    sums, spread = relevance.regression_sums(rows), np.append(1, x[:, 1:].var(axis=0))
    few, many = relevance.learned_penalties([sums, sums], np.array([2000, 2e9])) / spread
    # The best prior's variance is about the squared coefficient, and the mixture's parts are a factor of 3 apart.
    assert few[0] == 0
    assert 1 / 3 < few[1] * (2000 * 0.25) < 3
    assert few[2:].min() > 20 * few[1]
    assert many.max() < 1e-3
