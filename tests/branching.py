"""Tree and boosted rules, and patients on the edges of their questions."""

from functools import cache

import numpy as np
import pandas as pd

import earl_spark
from tests.support import STEPPED, stepped

BRANCHING = {
    "tree": {"rule": {"form": "tree", "max_depth": 3, "cv_folds": 2}},
    "boosted": {"rule": {"form": "boosted", "cv_folds": 2, "max_share": 0.4}},
    "a form for each site": {"rule": {"form": "auto", "cv_folds": 2, "pooling": "none"}, "by": "site"},
}


def branching_cohort():
    """In the north, the effect rises in a line with age."""
    cohort = stepped(3600, 0)
    in_a_line = (cohort["age"] - 60) / 15
    return cohort.assign(y=cohort["y"] + (cohort["site"] == "north") * cohort["a"] * (in_a_line - cohort["effect"]))


def fit_branching(name, **settings):
    return earl_spark.fit(branching_cohort(), **STEPPED | BRANCHING[name], **settings)


@cache
def branching_rule(name):
    return fit_branching(name).rule


def at_the_limits(rule):
    """Each limit of the rule, and the doubles on either side, as age and as LDL. And missing and unseen values."""
    branches = [branch for function in rule.functions.values() for branch in getattr(function, "amounts", ())]
    limits = np.unique([edge for branch in branches for asked, _ in branch for edge in (asked.limit, asked.top or 0)])
    edges = np.concatenate([limits, np.nextafter(limits, -np.inf), np.nextafter(limits, np.inf), [np.nan]])
    patients = stepped(6, 1).assign(plan=["EPO", "HMO", " pos ", "PPO", "unseen", None], site=["east", "north"] * 3)
    rows = [patients.assign(**{column: edge}) for column in ("age", "ldl") for edge in edges]
    return pd.concat(rows, ignore_index=True).assign(id=lambda frame: frame.index)
