"""A run of each kind that the report has to show."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark
from earl_spark.study.claims import claims_cohort
from earl_spark.study.diabetes import DRUGS, diabetes_cohort
from earl_spark.study.survival import survival_cohort
from tests.support import CLAIMS, LINEAR, ONE_CANDIDATE, PARAMETRIC

LONG_NAME = "number_of_emergency_department_visits_in_the_year_before_the_index_date"
BLEEDS = PARAMETRIC | {
    "treatment": "drug",
    "treated": "apixaban",
    "outcome": "bleed",
    "better": "lower",
    "covariates": ["age", "egfr", "sex", "ulcer"],
    "rule": ONE_CANDIDATE,
}
SURVIVAL = PARAMETRIC | {
    "treatment": "a",
    "time": "days",
    "event": "event",
    "horizon": 365,
    "better": "higher",
    "covariates": ["x1", "x2", "x3", "x4"],
    "rule": ONE_CANDIDATE,
}
DIABETES = PARAMETRIC | {"id": "member_id", "better": "lower", "outcome_unit": "points", "rule": ONE_CANDIDATE}
FIRST_LINE = {"treatment": "first_line", "arms": DRUGS, "covariates": ["age", "a1c", "bmi", "egfr"]}


def bleeds(rows, seed=0, effect=None):
    """By default apixaban helps the old and those with an ulcer, and harms the others. Race plays no part."""
    rng = np.random.default_rng(seed)
    age, ulcer = rng.integers(45, 95, rows), rng.random(rows) < 0.2
    egfr = np.where(rng.random(rows) < 0.1, np.nan, rng.normal(70, 18, rows).round())
    chance = expit((age - 70) / 20 + 0.5 * ulcer)
    treated = rng.random(rows) < chance
    effect = np.where((age > 70) | ulcer, -0.1, 0.07) if effect is None else effect
    risk = 0.18 + (age - 70) / 500 + 0.05 * ulcer
    columns = {
        "age": age,
        "egfr": egfr,
        "sex": rng.choice(["F", "M"], rows),
        "race": rng.choice(["Asian", "Black", "White", None], rows, p=[0.1, 0.2, 0.65, 0.05]),
        "ulcer": ulcer,
        "chance": chance,
        "drug": np.where(treated, "apixaban", "warfarin"),
        "bleed": 1 * (rng.random(rows) < risk + treated * effect),
        "effect": effect,
    }
    return pd.DataFrame(columns)


def _linear():
    cohort = claims_cohort(12_000)
    rng = np.random.default_rng(0)
    cohort[LONG_NAME] = rng.poisson(0.5, len(cohort))
    cohort["state"] = rng.choice([f"state {number}" for number in range(45)], len(cohort))
    settings = CLAIMS | PARAMETRIC | LINEAR | {"covariates": [*CLAIMS["covariates"], LONG_NAME, "state"]}
    return earl_spark.fit(cohort, **settings, outcome_unit="dollars", report_by=["sex", "region", "age"], by="region")


def _tree():
    settings = BLEEDS | {"rule": {"form": "tree"}, "never_treat": "COALESCE(egfr, 99) < 35"}
    return earl_spark.fit(bleeds(12_000), **settings, report_by=["race", "sex"])


def _withheld():
    cohort = bleeds(4000)
    cohort["fracture"] = 1 * (np.random.default_rng(1).random(len(cohort)) < 0.1 + 0.1 * (cohort["drug"] == "apixaban"))
    return earl_spark.fit(cohort, **BLEEDS, negative_controls="fracture")


def _stages():
    add_on = {"treatment": "add_on", "treated": "insulin", "covariates": ["a1c_6m"], "when": "a1c_6m > 7"}
    stages = [FIRST_LINE, add_on | {"rule": {"form": "tree", "max_depth": 1}}]
    return earl_spark.fit(diabetes_cohort(5000), **DIABETES, stages=stages, outcome="a1c_12m", report_by="age")


RUNS = {
    "linear": _linear,
    "tree": _tree,
    "boosted": lambda: earl_spark.fit(bleeds(8000), **BLEEDS | {"rule": {"form": "boosted", "cv_folds": 2}}),
    "censored": lambda: earl_spark.fit(survival_cohort(4000, 0), **SURVIVAL, outcome_unit="days"),
    "arms": lambda: earl_spark.fit(diabetes_cohort(5000), **DIABETES, **FIRST_LINE, outcome="a1c_6m", report_by="age"),
    "stages": _stages,
    "treats_nobody": lambda: earl_spark.fit(bleeds(6000, effect=0.15), **BLEEDS),
    "withheld": _withheld,
}


@cache
def run(name):
    return RUNS[name]()
