"""Each dialect's SQL recommends what `recommend` does.

PostgreSQL runs its own. No other warehouse is at hand, so sqlglot reads their SQL back, and DuckDB runs that.
"""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import earl_spark
from earl_spark.study.claims import claims_cohort
from tests.support import CLAIMS, PARAMETRIC

pytestmark = pytest.mark.filterwarnings("ignore::earl_spark.DataWarning")
ODD_NAME = 'prior "cost"]'
ODD_LABEL = "O'Hare \\ 保险 [x]"
FAST = {"lambdas": [0.01], "shifts": [0.5], "cv_folds": 2}
PROGRAMME = {
    "covariates": ["age", "plan", "ldl", "diabetes", "heart_disease", ODD_NAME, "start"],
    "categorical": ["start"],
    "by": "region",
    "never_treat": "kidney_disease AND ldl / (age - 70) < 0 OR plan LIKE 'o\\'%[x]' AND age > 75",
    "must_treat": "(ldl > 185) IS TRUE OR ldl IS NULL AND sex IN ('f') AND (diabetes) IS NOT FALSE",
    "keep_usual_below": 0.2,
    "rule": FAST,
}
RULES = {
    "programme": PROGRAMME,
    "radial": {
        "rule_covariates": ["age", "heart_disease"],
        "rule": FAST | {"kernel": "radial", "kernel_parameters": [1]},
    },
    "polynomial": {"rule_covariates": ["ldl", "plan"], "rule": FAST | {"kernel": "polynomial"}},
    "boolean labels": {"treatment": "high", "treated": True, "rule": FAST},
}


def cohort(members, seed):
    frame = claims_cohort(members, seed).replace({"plan": {"HMO": ODD_LABEL}})
    frame = frame.assign(start=pd.to_datetime(frame["index_year"].astype(str)), high=frame["drug"] == "high_intensity")
    return frame.assign(**{ODD_NAME: frame["prior_cost"]}, row=range(len(frame)))


@cache
def trained(name):
    return earl_spark.fit(cohort(2500, 0), **CLAIMS | PARAMETRIC | RULES[name]).rule


def newcomers(with_nan=True):
    """With new, padded and missing labels, an outlier, and both NaN and null."""
    frame = cohort(300, 1)
    frame.loc[:3, ["plan", "region"]] = "unseen"
    frame.loc[4:7, "plan"] = [" ppo ", "", None, ODD_LABEL.upper()]
    frame.loc[8, "age"] = 900
    table = pa.Table.from_pandas(frame, preserve_index=False)
    ldl = pa.array(frame["ldl"].to_numpy(), mask=frame["ldl"].isna() & ((frame["row"] % 2 == 0) | (not with_nan)))
    return table.set_column(table.column_names.index("ldl"), "ldl", ldl)


def expected(rule, table):
    recommended = rule.recommend(table.to_pandas())["recommended"]
    assert 0.05 < (recommended == rule.treated).mean() < 0.95
    return recommended.tolist()


def for_duckdb(sql, dialect):
    """DuckDB lacks Snowflake's VARIANT. T-SQL escapes a bracket, calls a double FLOAT, and joins text by +."""
    sql = sql.replace("AS VARIANT", "AS DOUBLE")
    if dialect == "tsql":
        sql = sql.replace("[[]", "[").replace("AS FLOAT", "AS DOUBLE PRECISION")
        sql = re.sub(r" \+ (?=N'|CHAR\()", " || ", sql)
    return sqlglot.parse_one(f"SELECT {sql}", read=dialect).expressions[0].sql("duckdb")


@pytest.mark.thorough
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("dialect", ["ansi", "snowflake", "bigquery", "postgres", "tsql"])
def test_read_back_and_run_in_duckdb(dialect, name):
    rule = trained(name)
    patients = newcomers(with_nan=dialect != "tsql")
    sql = rule.to_sql(dialect) if dialect == "ansi" else for_duckdb(rule.to_sql(dialect), dialect)
    rows = duckdb.from_arrow(patients).order('"row"').project(sql).fetchall()
    assert [row[0] for row in rows] == expected(rule, patients)


def test_each_warehouse_gets_its_own_spelling():
    rule = trained("programme")
    snowflake, bigquery, tsql = (rule.to_sql(dialect) for dialect in ("snowflake", "bigquery", "tsql"))
    assert "CAST(age AS DOUBLE)" in snowflake and '"START"' in snowflake
    assert "CAST(`age` AS FLOAT64)" in bigquery and "IS_NAN(" in bigquery
    assert "CAST([age] AS FLOAT)" in tsql and '[prior "cost"]]]' in tsql and "N'high_intensity'" in tsql
    assert not any(word in tsql for word in ("TRUE", "FALSE", "'NaN'", "||", "CHR("))
    assert "THEN 1" in trained("boolean labels").to_sql("tsql")


def test_what_a_dialect_cannot_say_is_refused():
    rule = trained("polynomial")
    with pytest.raises(earl_spark.InputError, match="must be one of 'spark', 'ansi', 'snowflake'"):
        rule.to_sql("oracle")
    hostile = "a` FROM x --"
    renamed = replace(rule, features=(replace(rule.features[0], name=hostile), *rule.features[1:]))
    with pytest.raises(earl_spark.InputError, match="BigQuery cannot have a column named"):
        renamed.to_sql("bigquery")


@pytest.fixture(scope="module")
def psql():
    """Runs SQL on a server of its own, which listens only on a socket in a temporary folder."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments, script=None):
            command = [Path(initdb).resolve().with_name(program), *arguments]
            done = subprocess.run(command, input=script, user=user, cwd=folder, capture_output=True, encoding="utf-8")
            assert done.returncode == 0, done.stderr[-2000:]
            return done.stdout

        run("initdb", "data", "--encoding=UTF8", "--locale=C", "--username=test", "--no-sync")
        run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-c listen_addresses='' -k {folder}")
        options = [
            "-h",
            folder,
            "-U",
            "test",
            "-d",
            "dbname=postgres client_encoding=UTF8",
            "-qtAX",
            "-v",
            "ON_ERROR_STOP=1",
        ]
        try:
            yield lambda script: run("psql", *options, script=script)
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


def postgres_literal(value):
    if value is None:
        return "NULL"
    return "'" + str(value).replace("'", "''") + "'"


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_postgres_itself(psql, name):
    rule = trained(name)
    patients = newcomers()
    types = {"b": "boolean", "i": "bigint", "f": "double precision", "M": "timestamp"}
    columns = [
        '"{}" {}'.format(column.replace('"', '""'), types.get(np.dtype(field.to_pandas_dtype()).kind, "text"))
        for column, field in zip(patients.column_names, patients.schema.types, strict=True)
    ]
    rows = [f"({', '.join(map(postgres_literal, row.values()))})" for row in patients.to_pylist()]
    output = psql(
        f"CREATE TEMPORARY TABLE patients ({', '.join(columns)});"
        f"INSERT INTO patients VALUES {', '.join(rows)};"
        f'SELECT CAST({rule.to_sql("postgres")} AS TEXT) FROM patients ORDER BY "row";'
    )
    assert output.split() == [str(label).lower() for label in expected(rule, patients)]
