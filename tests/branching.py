"""Tree, boosted and risk rules, and patients on the edges of their questions."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark
from tests.support import STEPPED, stepped

BRANCHING = {
    "tree": {"rule": {"form": "tree", "max_depth": 3, "cv_folds": 2}},
    "boosted": {"rule": {"form": "boosted", "cv_folds": 2, "max_share": 0.4}},
    "risk": {"rule": {"form": "risk", "cv_folds": 2, "max_share": 0.4}, "outcome": "event", "better": "lower"},
    "one-sided groups": {"rule": {"form": "tree", "cv_folds": 2}, "treatment": "guarded"},
    "a form for each site": {"rule": {"form": "auto", "cv_folds": 2, "pooling": "none"}, "by": "site"},
}


def branching_cohort():
    """In the north, the effect rises in a line with age. Some never get the `guarded` treatment, and some always."""
    cohort = stepped(3600, 0)
    in_a_line = (cohort["age"] - 60) / 15
    cohort["y"] += (cohort["site"] == "north") * cohort["a"] * (in_a_line - cohort["effect"])
    cohort["event"] = np.random.default_rng(1).random(len(cohort)) < expit(in_a_line - 1.5 - cohort["a"])
    never, always = (cohort["age"] > 75) & (cohort["plan"] == "HMO"), cohort["ldl"] > 170
    return cohort.assign(guarded=cohort["a"].mask(always, 1).mask(never, 0))


def fit_branching(name, **settings):
    return earl_spark.fit(branching_cohort(), **STEPPED | BRANCHING[name], **settings)


@cache
def branching_rule(name):
    return fit_branching(name).rule


def at_the_limits(rule):
    """Each limit of the rule, and the doubles on either side, as age and as LDL. And missing and unseen values."""
    sums = [getattr(function, "risk", function) for function in rule.functions.values()]
    branches = [branch for each in sums for branch in getattr(each, "amounts", ())]
    branches += [group.branch for group in rule.one_sided.groups] if rule.one_sided else []
    limits = np.unique([edge for branch in branches for asked, _ in branch for edge in (asked.limit, asked.top or 0)])
    edges = np.concatenate([limits, np.nextafter(limits, -np.inf), np.nextafter(limits, np.inf), [np.nan]])
    patients = stepped(6, 1).assign(plan=["EPO", "HMO", " pos ", "PPO", "unseen", None], site=["east", "north"] * 3)
    rows = [patients.assign(**{column: edge}) for column in ("age", "ldl") for edge in edges]
    return pd.concat(rows, ignore_index=True).assign(id=lambda frame: frame.index)
