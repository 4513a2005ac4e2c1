"""Cohorts and independent oracles that several test files use."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from scipy.special import expit

from earl_spark.cli import main
from earl_spark.study.scenarios import COVARIATES

ROOT = Path(__file__).parents[1]
REFERENCE = pd.read_csv(ROOT / "tests/reference/scenario1.csv")
EXPECTED = json.loads((ROOT / "tests/reference/expected.json").read_text())
LOSSES = ["logistic", "exponential", "hinge", "squared_hinge", "huber_hinge"]

SCENARIO = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": COVARIATES}
RIGHT_PROPENSITY = {"learner": "logistic", "terms": ["x1", "x2", "x1:x2"]}
RIGHT_OUTCOME = {
    "learner": "linear",
    "terms": [*COVARIATES, *(f"{name}^2" for name in COVARIATES)],
    "treatment_terms": ["x1", "x2"],
}
PARAMETRIC = {"propensity": {"learner": "logistic"}, "outcome_model": {"learner": "linear"}}
CLAIMS = {
    "id": "member_id",
    "treatment": "drug",
    "treated": "high_intensity",
    "outcome": "cost_12m",
    "better": "lower",
    "covariates": ["age", "sex", "plan", "ldl", "diabetes", "heart_disease", "kidney_disease", "prior_cost"],
}
LINEAR = {"rule": {"form": "linear"}}
ONE_CANDIDATE = {"lambdas": [0.01], "shifts": [8]}
PRESCRIBED = {
    "id": "id",
    "treatment": "a",
    "outcome": "y",
    "better": "lower",
    "covariates": ["age", "doc"],
    "categorical": ["doc"],
    "rule_covariates": ["age"],
    "rule": ONE_CANDIDATE,
}
STEPPED = SCENARIO | PARAMETRIC | {"covariates": ["age", "ldl", "plan", "diabetes"]}


def prescribed(rows, prescribers):
    """Prescribers, three to a practice, steer both the treatment and the outcome. The effect is −0.3 for everyone."""
    rng = np.random.default_rng(0)
    doc = rng.integers(prescribers, size=rows)
    habit, age = rng.normal(size=prescribers)[doc], rng.normal(size=rows)
    chance = expit(habit + 0.4 * age)
    a = 1 * (rng.random(rows) < chance)
    y = 0.6 * habit + 0.3 * age - 0.3 * a + rng.normal(size=rows)
    columns = {"id": np.arange(rows), "doc": doc, "practice": doc // 3, "age": age, "chance": chance, "a": a, "y": y}
    return pd.DataFrame(columns)


def stepped(rows, seed):
    """The treatment helps the old in two plans, and the others if their LDL is high or unknown. Else it harms."""
    rng = np.random.default_rng(seed)
    age, plan = rng.integers(30, 90, rows), rng.choice(["EPO", "HMO", "POS", "PPO"], rows)
    ldl = np.where(rng.random(rows) < 0.15, np.nan, 5 * rng.normal(26, 6, rows).round())
    diabetes, site = rng.random(rows) < 0.3, rng.choice(["east", "north", "west"], rows)
    effect = np.where(np.where(age > 65, np.isin(plan, ["POS", "PPO"]), ~(ldl < 140)), 1.0, -1.0)
    a = 1 * (rng.random(rows) < expit((age - 60) / 30))
    y = age / 30 + diabetes + a * effect + rng.normal(size=rows)
    covariates = {"age": age, "ldl": ldl, "plan": plan, "diabetes": diabetes, "site": site}
    return pd.DataFrame({"id": np.arange(rows), **covariates, "a": a, "y": y, "effect": effect})


def whole(result):
    return result.summary["groups"][0]


def coefficients(result):
    return np.array(list(whole(result)["coefficients"].values()))


def as_pandas(frame):
    return frame if isinstance(frame, pd.DataFrame) else frame.toPandas()


def to_spark(spark, frame, name="table"):
    """Through Parquet, which keeps types and nulls as they are."""
    path = Path(name).absolute()
    table = frame if isinstance(frame, pa.Table) else pa.Table.from_pandas(frame, preserve_index=False)
    pq.write_table(table, path)
    return spark.read.parquet(str(path))


def phi(loss, t):
    """The losses as the paper writes them."""
    return {
        "logistic": lambda: np.logaddexp(0, -t),
        "exponential": lambda: np.exp(-t),
        "hinge": lambda: np.maximum(1 - t, 0),
        "squared_hinge": lambda: np.maximum(1 - t, 0) ** 2,
        "huber_hinge": lambda: np.where(t >= 1, 0, np.where(t >= -1, (1 - t) ** 2 / 4, -t)),
    }[loss]()


def risk(loss, x, u, v, penalty, coef):
    f = x @ coef
    return (u[u > 0] @ phi(loss, f[u > 0]) + v[v > 0] @ phi(loss, -f[v > 0])) / len(x) + penalty @ coef**2


def exact_optimum(loss, x, u, v, penalty, lasso=None):
    """The coefficients that CVXPY finds."""
    import cvxpy as cp

    shapes = {
        "logistic": lambda t: cp.logistic(-t),
        "exponential": lambda t: cp.exp(-t),
        "hinge": lambda t: cp.pos(1 - t),
        "squared_hinge": lambda t: cp.square(cp.pos(1 - t)),
        "huber_hinge": lambda t: cp.huber(cp.pos(1 - t), 2) / 4,
    }
    coef, size = cp.Variable(x.shape[1]), (u + v).sum()
    total = sum(c[c > 0] / size @ shapes[loss](sign * x[c > 0] @ coef) for sign, c in ((1, u), (-1, v)) if c.any())
    if lasso is not None:
        total += lasso * len(x) / size @ cp.abs(coef)
    cp.Problem(cp.Minimize(total + penalty * len(x) / size @ cp.square(coef))).solve(solver="CLARABEL")
    return coef.value


def write_conf(name="conf.yaml", **settings):
    Path(name).write_text(yaml.safe_dump({"output": "runs", "mlflow": False} | settings, sort_keys=False))
    return name


def run_command(capsys, *arguments):
    """Runs the command line in this process: (exit status, standard output, standard error)."""
    capsys.readouterr()
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return (stop.code, *capsys.readouterr())
    return (0, *capsys.readouterr())


def summary_of(capsys, *arguments):
    status, out, err = run_command(capsys, *arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def sql_recommendations(rule, table, spark=None):
    """What rule.sql recommends in DuckDB, or in Spark SQL, for an Arrow table."""
    table = table.append_column("row_place", pa.array(range(len(table))))
    if spark is None:
        return [
            row[0] for row in duckdb.sql(f'SELECT {rule.to_sql("ansi")} FROM "table" ORDER BY row_place').fetchall()
        ]
    to_spark(spark, table, "for-sql").createOrReplaceTempView("patients")
    return [row[0] for row in spark.sql(f"SELECT {rule.to_sql()} FROM patients ORDER BY row_place").collect()]


def run_python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def free_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]
