"""Runs that together span the features, and what is kept of each. They use only the public surface."""

import json
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import earl_spark

SCORED_ROWS = 60
COVARIATES = ["age", "ldl", "prior cost", "diabetes", "plan"]
ROLES = {"id": "member", "treatment": "drug", "treated": "new", "outcome": "cost", "better": "lower"}
PARAMETRIC = {"propensity": "logistic", "outcome_model": "linear"}
ONE_CANDIDATE = {"lambdas": [0.02], "shifts": [0.5], "cv_folds": 3}
CODES = [f"dx{number}" for number in range(70)]
# These name a folder, a time or a release, and so differ from run to run.
VOLATILE = ("run_dir", "mlflow_run_id", "model_uri", "version", "engine")


def cohort(rows, seed):
    """It has a generator of its own, so that a change to the demo's cohort moves no record."""
    rng = np.random.default_rng(seed)
    age = rng.normal(62, 10, rows).round()
    ldl = rng.normal(130, 30, rows).round()
    diabetes = rng.random(rows) < 0.3
    older = (age - 62) / 10
    treated = rng.random(rows) < expit(0.8 * older + 0.9 * diabetes - 0.4)
    effect = 0.3 * older - 0.5 * diabetes + 0.2 * ((ldl - 130) / 30) ** 2 - 0.1
    # The last bit of exp differs between processors and NumPy versions, and would change the data's fingerprint.
    cost = (np.exp(1 + 0.3 * older + 0.4 * diabetes + treated * effect) * rng.gamma(4, 0.25, rows)).round(6)
    event_day = rng.exponential(900 / cost)
    exit_day = rng.exponential(500 * np.exp(-0.3 * older))
    columns = {
        "row": np.arange(rows),
        "member": [f"m{number}" for number in rng.integers(0, 3 * rows, rows)],
        "age": age.astype(int),
        "ldl": np.where(rng.random(rows) < 0.1, np.nan, ldl),
        "prior cost": np.exp(rng.normal(size=rows)).round(2),
        "diabetes": diabetes,
        "plan": rng.choice(["HMO", "PPO", "it's", "rare"], rows, p=[0.5, 0.3, 0.196, 0.004]),
        "site": rng.choice(["east", "west", "north", "isle"], rows, p=[0.5, 0.4, 0.095, 0.005]),
        "drug": np.where(treated, "new", "old"),
        "cost": cost,
        "cost_seen": np.where(rng.random(rows) < expit(older - 2), np.nan, cost),
        "admitted": np.where(cost > 3.5, "Yes", "No"),
        "days": np.minimum(event_day, exit_day).round() + 1,
        "event": (event_day <= exit_day).astype(int),
        "survey_weight": rng.integers(1, 4, rows),
    }
    return pd.DataFrame(columns | {name: rng.random(rows) < 0.05 for name in CODES})


@dataclass(frozen=True)
class Case:
    settings: dict = field(default_factory=dict)
    function: str = "fit"
    rows: int = 1200


CASES = {
    "defaults": Case(),
    "subpopulations": Case(PARAMETRIC | {"by": "site", "sample_weight": "survey_weight", "fitting": "summed"}),
    "paper": Case(
        PARAMETRIC | {"splitting": "paper", "folds": 3, "rule": {"objective": "paper", "loss": "squared_hinge"}}
    ),
    "programme": Case(
        PARAMETRIC
        | {"never_treat": "ldl < 80 OR plan = 'rare'", "must_treat": "diabetes AND age BETWEEN 45 AND 50"}
        | {"keep_usual_below": 0.15, "treatment_cost": 0.1, "outcome": "cost_seen", "missing_outcome": "reweight"}
        | {"rule": ONE_CANDIDATE | {"max_share": 0.2, "max_terms": 2}}
    ),
    "radial": Case(
        PARAMETRIC
        | {"by": "site", "rule_covariates": ["age", "ldl"]}
        | {"rule": ONE_CANDIDATE | {"kernel": "radial", "kernel_parameters": [1, 2, 4]}}
    ),
    "polynomial": Case(
        PARAMETRIC
        | {"rule_covariates": ["ldl", "plan"], "rule": ONE_CANDIDATE | {"kernel": "polynomial", "max_share": 0.3}}
    ),
    "censored": Case(
        PARAMETRIC
        | {"outcome": None, "time": "days", "event": "event", "horizon": 365, "better": "higher"}
        | {"rule": {"loss": "exponential", "permutations": 99}}
    ),
    "sparse": Case(
        {"id": None, "covariates": [*COVARIATES, *CODES], "outcome": "admitted", "outcome_label": "Yes"}
        | {"propensity": {"learner": "logistic", "penalty": 0.01}, "missing": "drop"}
        | {"rule": {"l1_ratio": 1, "lambdas": [0.01, 0.03], "shifts": [0], "cv_folds": 2}}
    ),
    "sampled": Case(
        {"propensity": {"learner": "logistic", "terms": ["age", "age^2", "age:diabetes"]}, "task_memory_mb": 4}
        | {"outcome_model": {"learner": "sklearn.linear_model.Ridge", "params": {"alpha": 2.0}}}
        | {"rule_covariates": ["age", "prior cost"], "rule": {"loss": "hinge", "lambdas": [0.05]}},
        rows=5000,
    ),
    "comparison": Case(
        PARAMETRIC
        | {"rule_covariates": ["age", "diabetes"], "rule": ONE_CANDIDATE}
        | {"compare": [{"loss": "huber_hinge"}, {"method": "owl", "loss": "logistic"}, {"method": "q_learning"}]},
        function="compare",
    ),
    "auto": Case(PARAMETRIC | {"by": "site", "rule": {"form": "auto", "cv_folds": 3}}, rows=4000),
    "guideline": Case(
        {"guideline": "diabetes OR ldl > 160", "propensity": {"constant": 0.45}, "outcome_model": "boosting"},
        function="evaluate",
    ),
}


def outputs(name, data_frame, engine):
    """Runs a case in the current folder. `data_frame` turns a pandas DataFrame into the engine's."""
    case = CASES[name]
    settings = ROLES | {"covariates": COVARIATES} | case.settings
    run = getattr(earl_spark, case.function)
    result = run(data_frame(cohort(case.rows, seed=0), "cohort"), **settings, output="runs")
    assert result.summary["engine"] == engine
    result.rule.save("rule.json")
    baseline = Path(result.summary["run_dir"], "baseline.json")
    return {
        "summary": {key: value for key, value in result.summary.items() if key not in VOLATILE},
        "rule": json.loads(Path("rule.json").read_text()),
        "baseline": json.loads(baseline.read_text()) if baseline.exists() else None,
        "sql": {dialect: result.rule.to_sql(dialect) for dialect in ("spark", "ansi")},
        "scores": _scores(result.rule, data_frame),
        "weights": _weights(result.weights),
        "printed": repr(result).partition("\nEngine: ")[0],
        "report": re.sub(r'(?s)<style>.*</style>|src="[^"]*"|Made by earl-spark[^<]*', "", result._repr_html_()),
    }


def _as_pandas(frame):
    return frame if isinstance(frame, pd.DataFrame) else frame.toPandas()


def _scores(rule, data_frame):
    new = cohort(SCORED_ROWS, seed=1)
    new.loc[:2, ["plan", "site"]] = "unseen"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", earl_spark.DataWarning)
        scored = _as_pandas(rule.recommend(data_frame(new, "new"))).sort_values("row")
    added = scored.drop(columns=new.columns).astype(object)
    return added.where(added.notna(), None).to_dict("list")


def _weights(weights):
    """Each fold's means, which need no order of the rows."""
    means = _as_pandas(weights).drop(columns="id", errors="ignore").groupby("fold").mean()
    return means.to_dict("list")
