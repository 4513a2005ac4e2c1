"""Cohorts with several arms, or several stages, whose truth is known."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from tests.support import PARAMETRIC

ARMS = ["usual", "bold", "calm"]
THREE = {
    "id": "id",
    "treatment": "a",
    "arms": ARMS,
    "outcome": "y",
    "better": "higher",
    "covariates": ["x1", "x2", "x3"],
}
QUICK = {"lambdas": [0.001], "shifts": [8], "cv_folds": 2}
THREE_QUICKLY = THREE | PARAMETRIC | {"rule": QUICK}
FIRST = {"treatment": "a1", "treated": "new", "covariates": ["x1", "x2"]}
SECOND = {"treatment": "a2", "covariates": ["z"], "when": "z > -1"}
TWO_STAGES = {"id": "id", "outcome": "y", "better": "higher", "stages": [FIRST, SECOND]}
TWO_STAGES_QUICKLY = TWO_STAGES | PARAMETRIC | {"rule": QUICK}


def draw_arms(rng, chances):
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def three_arms(rows, seed=0):
    """Its columns named like the arms hold each one's true mean, and `p_` its true chance."""
    rng = np.random.default_rng(seed)
    x1, x2, x3 = rng.normal(size=(3, rows))
    chances = softmax(np.column_stack([0 * x1, 0.8 * x1, -0.6 * x2 - 0.3]), axis=1)
    means = (x1 + x2)[:, None] + np.column_stack([0 * x1, x1 + 0.2, x3 - 0.2])
    arm = draw_arms(rng, chances)
    columns = {"id": np.arange(rows), "x1": x1, "x2": x2, "x3": x3, "site": rng.choice(["east", "west"], rows)}
    columns |= dict(zip(ARMS, means.T, strict=True)) | {f"p_{name}": chances[:, at] for at, name in enumerate(ARMS)}
    return pd.DataFrame(columns | {"a": np.array(ARMS)[arm], "y": means[np.arange(rows), arm] + rng.normal(size=rows)})


def true_value(frame, recommended):
    return frame[ARMS].to_numpy()[np.arange(len(frame)), pd.Index(ARMS).get_indexer(recommended)].mean()


def two_stages(rows, seed=0, first=None, second=None):
    """The first treatment only moves z, which says whether the second helps. Given policies replace usual care."""
    rng = np.random.default_rng(seed)
    x1, x2, to_z, to_y = rng.normal(size=(4, rows))
    draws = rng.random((2, rows))
    frame = pd.DataFrame({"id": np.arange(rows), "x1": x1, "x2": x2, "site": rng.choice(["east", "west"], rows)})
    frame["a1"] = np.where(draws[0] < expit(0.8 * x1 - 0.4 * x2), "new", "old") if first is None else first(frame)
    is_new = frame["a1"] == "new"
    frame["z"] = 0.5 * x1 + is_new * (x2 + 0.2) + to_z
    given = draws[1] < expit(0.6 * frame["z"] - 0.5 * is_new) if second is None else second(frame)
    frame["a2"] = pd.Series(given, dtype=float).where(frame["z"] > -1)
    return frame.assign(y=x1 + 0.5 * x2 + frame["a2"].fillna(0) * (frame["z"] - 0.3) + to_y)


def following(rule):
    """As the policies of `two_stages`."""
    return {
        "first": lambda frame: rule.recommend(frame)["recommended"],
        "second": lambda frame: rule.recommend(frame, stage=2)["recommended"].fillna(0).to_numpy(float),
    }


def always(first, second):
    return {"first": lambda frame: first, "second": lambda frame: np.full(len(frame), second)}


def errors_from(estimate, truth):
    """In standard errors."""
    return abs(estimate["estimate"] - truth) / estimate["se"]
