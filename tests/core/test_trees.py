"""The tree search beside brute force, which knows nothing of bins or histograms."""

from itertools import combinations

import numpy as np
import pytest

from earl_spark.core.design import Design, Scaling
from earl_spark.core.policy.branching.bins import Covariate, roundest
from earl_spark.core.policy.branching.population import Asking, Population
from earl_spark.core.policy.branching.questions import Answers
from earl_spark.core.policy.branching.search import leaves
from earl_spark.core.policy.branching.tree import TreeSpec, learn_tree
from earl_spark.core.policy.folds import NONE_HELD_OUT, TuningFolds
from earl_spark.core.solvers.rows import CostRows

ROWS = 240
# Two flags, a count, a number with its indicator of a missing one, and a column with four labels.
COVARIATES = (
    Covariate(range(1, 2), has_labels=False),
    Covariate(range(2, 3), has_labels=False),
    Covariate(range(3, 4), has_labels=False),
    Covariate(range(4, 6), has_labels=False),
    Covariate(range(6, 9), has_labels=True),
)


def problem(seed, fewest):
    """The terms (n, 9), every way to split the rows by one covariate (splits, n), and each row's benefit.

    A limit needs the `fewest` known values on each side, whichever side the missing ones join.
    """
    rng = np.random.default_rng(seed)
    flags = rng.random((2, ROWS)) < [[0.5], [0.15]]
    count, label = rng.poisson(2, ROWS), rng.integers(4, size=ROWS)
    is_missing = rng.random(ROWS) < 0.2
    number = np.where(is_missing, 0.33, rng.integers(-3, 4, ROWS) / 10)
    terms = np.column_stack([np.ones(ROWS), *flags, count, number, is_missing, label[:, None] == [1, 2, 3]])
    splits = [*flags, is_missing, *(count > limit for limit in np.unique(count))]
    known = np.sort(number[~is_missing])
    limits = np.unique(known[(known >= known[fewest - 1]) & (known < known[-fewest])])
    splits += [np.where(is_missing, side, number > limit) for limit in limits for side in (False, True)]
    splits += [np.isin(label, some) for size in (1, 2) for some in combinations(range(4), size)]
    return terms, np.array(splits), rng.standard_t(3, ROWS) + 0.5 * (count > 2) * flags[0] - 0.1


def brute_force(splits, benefit, rows, depth, fewest):
    best = max(benefit @ rows, 0)
    for split in splits if depth else ():
        sides = rows & split, rows & ~split
        if min(side.sum() for side in sides) >= fewest:
            best = max(best, sum(brute_force(splits, benefit, side, depth - 1, fewest) for side in sides))
    return best


def searched(terms, benefit, depth, fewest, max_share=None):
    """Which rows each leaf has (leaves, n), and which rows the tree treats."""
    width = terms.shape[1]
    unscaled = Scaling(term=np.arange(width), center=np.zeros(width), scale=np.ones(width))
    folds = np.sort(np.arange(ROWS) % 3)
    rows = CostRows(Design(terms), np.maximum(benefit, 0), np.maximum(-benefit, 0), np.ones(ROWS), folds)
    population = Population(Asking(COVARIATES, unscaled, fewest, 11), rows, 1.0, all_rows=None, fit_key=0)
    spec = TreeSpec(TuningFolds(3), depth, quiet=False, rehearses=False)
    (tree,) = learn_tree(population, spec, [NONE_HELD_OUT], max_share)[NONE_HELD_OUT].rule
    branches, ends = zip(*leaves(tree), strict=True)
    members = Answers(rows.x, None).reaches(branches)
    return members, [leaf.score >= 0 for leaf in ends] @ members


@pytest.mark.parametrize(("depth", "fewest"), [(1, 11), (2, 11), (2, 35)])
@pytest.mark.parametrize("seed", range(8))
def test_the_search_finds_the_optimum(seed, depth, fewest):
    terms, splits, benefit = problem(seed, fewest)
    members, treats = searched(terms, benefit, depth, fewest)
    assert benefit @ treats == pytest.approx(brute_force(splits, benefit, np.ones(ROWS, bool), depth, fewest))
    assert members.sum(axis=1).min() >= fewest


@pytest.mark.thorough
def test_depth_3_comes_close_to_the_optimum():
    shares = []
    for seed in range(3):
        terms, splits, benefit = problem(seed, fewest=25)
        members, treats = searched(terms, benefit, depth=3, fewest=25)
        at_depth_2, at_depth_3 = (brute_force(splits, benefit, np.ones(ROWS, bool), depth, 25) for depth in (2, 3))
        assert at_depth_2 < benefit @ treats <= at_depth_3 + 1e-9
        assert members.sum(axis=1).min() >= 25
        shares.append(benefit @ treats / at_depth_3)
    assert np.mean(shares) > 0.97


@pytest.mark.parametrize("seed", range(4))
def test_under_a_cap_it_does_as_well_as_any_one_leaf_of_depth_2(seed):
    terms, splits, benefit = problem(seed, fewest=11)
    _, treats = searched(terms, benefit, depth=2, fewest=11, max_share=0.2)
    sides = np.vstack([splits, ~splits])
    fitting = [
        benefit @ (first & second)
        for first in sides
        for second in sides
        if min((~first).sum(), (first & ~second).sum()) >= 11 and 11 <= (first & second).sum() <= 0.2 * ROWS
    ]
    assert treats.mean() <= 0.2
    assert benefit @ treats >= max(fitting) - 1e-9


@pytest.mark.parametrize(
    ("above", "at_most", "limit"), [(64.2, 66.0, 65), (0.291, 0.304, 0.3), (-3.0, 8.0, 0), (1234.0, 1987.0, 1500)]
)
def test_a_limit_is_the_roundest_number_in_its_gap(above, at_most, limit):
    assert roundest(np.array([above]), np.array([at_most]))[0].tolist() == [limit]
