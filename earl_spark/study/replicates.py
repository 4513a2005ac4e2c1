"""One replicate of the paper's simulation study: a cohort, and the regret of every method's rule on it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from earl_spark.core.design import Array, Design
from earl_spark.core.hashing import assign_folds, mix
from earl_spark.core.learners.base import Examples
from earl_spark.core.learners.flexible import Flexible
from earl_spark.core.learners.glm import Glm
from earl_spark.core.recipes import Recipe, learn
from earl_spark.core.risk import Passes, Rows, by_fold
from earl_spark.core.tuning import ALL_ROWS, DEFAULT_LAMBDAS, DEFAULT_SHIFTS, Plan
from earl_spark.core.weights import COSTS, augmented_weights
from earl_spark.study.scenarios import COVARIATES, RARE, regret, scenario

SCENARIOS = {
    "1": "Scenario 1",
    "2": "Scenario 2",
    "3a": "Scenario 3a: 2.5% are truly treated",
    "3b": "Scenario 3b: Scenario 2, with the working propensity fixed at 0.025",
}
SIZES = (200, 500, 1000, 2500, 5000, 10_000)
LOSSES = ("logistic", "exponential", "hinge", "squared_hinge", "huber_hinge")
# The propensity model, then Q: correct, incorrect, or flexible and cross-fitted.
PARAMETRIC, FLEXIBLE = ("CC", "CI", "IC", "II"), ("FI", "FF")
_FOLDS, _CLIP = 5, 0.01
_LINES = tuple((j,) for j in range(11))
_PROPENSITY_TERMS: dict[str, Any] = {
    "1": {"C": ((0,), (1,), (2,), (1, 2)), "I": _LINES},
    "2": {"C": _LINES[:2], "I": _LINES[:1]},
}
_OUTCOME_TERMS = {"C": ((*_LINES, *((j, j) for j in range(1, 11))), _LINES[:3]), "I": (_LINES, _LINES)}


@dataclass(frozen=True)
class Replicate:
    """Value search is slow, so it has replicates of its own, on the same cohorts."""

    scenario: str
    size: int
    seed: int
    search: bool

    @property
    def name(self) -> str:
        return f"{self.scenario}-{self.size}-{self.seed}{'-search' * self.search}.json"


def run_replicate(task: Replicate) -> list[dict[str, Any]]:
    """A row for each specification and method, with the regret and the seconds of processor time."""
    data = scenario(
        {"3a": 3, "3b": 2}.get(task.scenario) or int(task.scenario), task.size, task.size * 10**6 + task.seed
    )
    x = Design(np.column_stack([np.ones(task.size), data[COVARIATES]]))
    treated = data["a"].to_numpy() == 1
    rows = Examples(x, treated, data["y"].to_numpy(), np.ones(task.size), mix(np.arange(task.size)))
    found, seen = [], {}
    for specification, method, key, solve in _methods(task, rows):
        if key not in seen:
            started = time.process_time()
            coef = solve()
            seen[key] = (
                regret(dict(zip(["(intercept)", *COVARIATES], coef, strict=False))),
                time.process_time() - started,
            )
        cell = {"scenario": task.scenario, "n": task.size, "specification": specification, "method": method}
        found.append(cell | dict(zip(("regret", "seconds"), seen[key], strict=True)))
    return found


def _methods(task: Replicate, rows: Examples) -> Iterator[tuple[str, str, tuple[str, ...], Any]]:
    """Specification, method, what its result depends on, and the fit. OWL needs no Q, and Q-learning no propensity."""
    fold = assign_folds(rows.cluster, _FOLDS, 0)
    propensity = cache(lambda kind: _propensity(task.scenario, kind, rows, fold))
    outcome = cache(lambda kind: _outcome(kind, rows, fold))

    def solver(kinds: str, loss: str, objective: str = "paper") -> Any:
        weights = augmented_weights(rows.treated, rows.y, propensity(kinds[0]), *outcome(kinds[1])[::-1])
        cells = by_fold(Rows(rows.x, *COSTS[objective](*weights), rows.weight, fold))
        shifts = DEFAULT_SHIFTS if objective == "centered" else (0.0,)
        plan = Plan(loss, objective, DEFAULT_LAMBDAS[objective][::-1], shifts, _FOLDS, np.ones(11))
        return lambda: learn(Passes(cells), Recipe(plan, search=task.search), [ALL_ROWS])[0, ALL_ROWS].coef

    for name in PARAMETRIC:
        kinds = "I" + name[1] if task.scenario == "3b" else name
        if task.search:
            yield name, "value search", (kinds,), solver(kinds, "logistic")
            continue
        for loss in LOSSES:
            yield name, f"EARL {loss}", (kinds, loss), solver(kinds, loss)
        yield name, "OWL", (kinds[0], "OWL"), solver(kinds[0] + "0", "hinge")
        yield name, "Q-learning", (kinds[1], "Q"), lambda kind=kinds[1]: _q_learning(kind, rows)
    if not task.search and task.scenario in ("1", "2"):
        for name in FLEXIBLE:
            yield name, "EARL logistic", (name,), solver(name, "logistic")
        yield "FF", "EARL centered", ("centered",), solver("FF", "logistic", "centered")


def _cross_fitted(learner: Flexible, rows: Examples, fold: Array) -> Array:
    predictions = np.empty((learner.arms, len(rows)))
    for left in range(_FOLDS):
        predictions[:, fold == left] = learner.fit(rows[fold != left]).predict(rows.x[fold == left])
    return predictions


def _propensity(name: str, kind: str, rows: Examples, fold: Array) -> Array:
    if name == "3b":
        return np.full(len(rows), RARE)
    labelled = Examples(rows.x, rows.treated, rows.treated.astype(float), rows.weight, rows.cluster)
    if kind == "F":
        found = _cross_fitted(Flexible(True, 1, 1.0, 0), labelled, fold)
    else:
        terms = _PROPENSITY_TERMS.get(name, _PROPENSITY_TERMS["2"])[kind]
        found = Glm("logit", terms, (), np.zeros(11), 0).fit(labelled).predict(rows.x)
    return np.clip(found[0], _CLIP, 1 - _CLIP)


def _least_squares(kind: str) -> Glm:
    return Glm("identity", *_OUTCOME_TERMS[kind], np.zeros(11), 0)


def _outcome(kind: str, rows: Examples, fold: Array) -> Array:
    if kind == "F":
        return _cross_fitted(Flexible(True, 2, 1.0, 0), rows, fold)
    return np.zeros((2, len(rows))) if kind == "0" else _least_squares(kind).fit(rows).predict(rows.x)


def _q_learning(kind: str, rows: Examples) -> Array:
    learner = _least_squares(kind)
    return learner.effects(rows.x[:1], list(learner.sums_by_fold({0: rows}).values()))[0]
