"""One replicate of the paper's simulation study: a cohort, and the regret of every method's rule on it."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from earl_spark.api import fit
from earl_spark.errors import InputError
from earl_spark.progress.tracker import silence
from earl_spark.study.scenarios import COVARIATES, RARE, regret, scenario

SCENARIOS = {
    "1": "Scenario 1",
    "2": "Scenario 2",
    "3a": "Scenario 3a: 2.5% are truly treated",
    "3b": "Scenario 3b: Scenario 2, with the working propensity fixed at 0.025",
}
SIZES = (200, 500, 1000, 2500, 5000, 10_000)
# The paper's four, and the Huber hinge. A loss that is added to the package does not belong to the study.
LOSSES = ("logistic", "exponential", "hinge", "squared_hinge", "huber_hinge")
# A specification names the propensity model, then Q: Correct, Incorrect, or Flexible and cross-fitted.
PARAMETRIC = ("CC", "CI", "IC", "II")
FLEXIBLE = ("FI", "FF")

_DATA_SCENARIOS = {"1": 1, "2": 2, "3a": 3, "3b": 2}
_SQUARES = [f"{name}^2" for name in COVARIATES]
_OUTCOME_MODELS: dict[str, object] = {
    "C": {"learner": "linear", "terms": [*COVARIATES, *_SQUARES], "treatment_terms": ["x1", "x2"]},
    "I": "linear",
    "F": "auto",
    "-": "none",
}
# The default grid. Listing it turns the adaptive parts off, which leaves the centered objective alone.
_CENTERED_LAMBDAS = [2.0 ** (1.5 * power) for power in range(-8, 3)]


@dataclass(frozen=True)
class Replicate:
    """Value search is slow, so it has replicates of its own, on the same cohorts."""

    scenario: str
    size: int
    seed: int
    search: bool

    @property
    def file_name(self) -> str:
        suffix = "-search" if self.search else ""
        return f"{self.scenario}-{self.size}-{self.seed}{suffix}.json"


@dataclass(frozen=True)
class Trial:
    """A method's result on one cohort. `regret` is None where `fit` refused the cohort."""

    scenario: str
    n: int
    specification: str
    method: str
    regret: float | None
    seconds: float | None


@dataclass(frozen=True)
class _Method:
    """`models` is the specification as it is fitted, with "-" for a model that the method does not use."""

    name: str
    models: str
    method: str = "earl"
    loss: str = "logistic"
    objective: str = "paper"


def run_replicate(replicate: Replicate) -> list[Trial]:
    cohort_seed = replicate.size * 10**6 + replicate.seed
    cohort = scenario(_DATA_SCENARIOS[replicate.scenario], replicate.size, cohort_seed)
    # Specifications that differ only in a model that the method does not use share one fit.
    measured: dict[_Method, tuple[float | None, float | None]] = {}
    trials = []
    for specification, method in _methods(replicate):
        if method not in measured:
            measured[method] = _regret_and_seconds(cohort, replicate.scenario, method)
        lost, seconds = measured[method]
        trials.append(Trial(replicate.scenario, replicate.size, specification, method.name, lost, seconds))
    return trials


def _methods(replicate: Replicate) -> Iterator[tuple[str, _Method]]:
    for specification in PARAMETRIC:
        propensity = "I" if replicate.scenario == "3b" else specification[0]
        outcome = specification[1]
        if replicate.search:
            yield specification, _Method("value search", propensity + outcome, method="value_search")
            continue
        for loss in LOSSES:
            yield specification, _Method(f"EARL {loss}", propensity + outcome, loss=loss)
        yield specification, _Method("OWL", propensity + "-", method="owl", loss="hinge")
        yield specification, _Method("Q-learning", "-" + outcome, method="q_learning")
    if not replicate.search and replicate.scenario in ("1", "2"):
        for specification in FLEXIBLE:
            yield specification, _Method("EARL logistic", specification)
        yield "FF", _Method("EARL centered", "FF", objective="centered")


def _propensity_model(scenario_name: str, kind: str) -> object:
    if kind == "-":
        return {"constant": 0.5}
    if kind == "F":
        return "auto"
    if scenario_name == "3b":
        return {"constant": RARE}
    if scenario_name == "1":
        return {"learner": "logistic", "terms": ["x1", "x2", "x1:x2"] if kind == "C" else COVARIATES}
    return {"learner": "logistic", "terms": ["x1"] if kind == "C" else []}


def _regret_and_seconds(cohort: pd.DataFrame, scenario_name: str, method: _Method) -> tuple[float | None, float | None]:
    propensity_kind, outcome_kind = method.models[0], method.models[1]
    lambdas = _CENTERED_LAMBDAS if method.objective == "centered" else "auto"
    started = time.process_time()
    try:
        with _quiet():
            result = fit(
                cohort,
                id="id",
                treatment="a",
                outcome="y",
                better="higher",
                covariates=COVARIATES,
                propensity=_propensity_model(scenario_name, propensity_kind),
                outcome_model=_OUTCOME_MODELS[outcome_kind],
                # The paper learns from every patient, so no one-sided group is left out.
                trusted=COVARIATES,
                clip=0.01,
                splitting="cross_fit" if "F" in method.models else "none",
                rule={
                    "form": "linear",
                    "method": method.method,
                    "loss": method.loss,
                    "objective": method.objective,
                    "lambdas": lambdas,
                },
                mlflow=False,
            )
    except InputError:
        # A small cohort of Scenario 3a may have next to no treated patients. The table counts these.
        return None, None
    seconds = time.process_time() - started
    return regret(result.summary["groups"][0]["coefficients"]), seconds


@contextmanager
def _quiet() -> Iterator[None]:
    """The progress and warnings of thousands of fits would bury the study's own."""
    logger = logging.getLogger("earl_spark")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with silence():
            yield
    finally:
        logger.setLevel(level)
