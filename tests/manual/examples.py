"""What the manual's examples take for granted. Each function readies the current folder for one page.

It returns the names that the page's Python uses. Those of `settings` also complete a part of a settings file.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

import earl_spark
from earl_spark.study.claims import claims_cohort
from earl_spark.study.diabetes import diabetes_cohort
from tests.steps.test_competing import TIMED, trial
from tests.support import CLAIMS, ONE_CANDIDATE, PARAMETRIC, write_conf

QUICK = PARAMETRIC | {"rule": ONE_CANDIDATE}


def _claims():
    cohort = claims_cohort(1500)
    controls = np.random.default_rng(0).poisson(0.3, (2, len(cohort)))
    cohort = cohort.assign(injury_visits=controls[0], cataract=controls[1])
    cohort.to_parquet("cohort.parquet")
    return cohort


def checks():
    _claims()
    return {"settings": CLAIMS | QUICK | {"source": "cohort.parquet"}}


def interface():
    return {"df": _claims(), "new_patients": claims_cohort(100, seed=1)}


def learners():
    return {"cohort": _claims(), "settings": CLAIMS, "defaults": {"source": "cohort.parquet"}}


def arms():
    diabetes_cohort(1500).to_parquet("diabetes.parquet")
    settings = {"source": "diabetes.parquet", "outcome": "a1c_6m", "better": "lower", "covariates": ["age", "egfr"]}
    return {"settings": settings | QUICK}


def stages():
    diabetes_cohort(1500).to_parquet("diabetes.parquet")
    return {"settings": {"source": "diabetes.parquet"} | QUICK}


def data():
    cohort = _claims().drop_duplicates("member_id")
    Path("lake/members").mkdir(parents=True)
    cohort.drop(columns="ldl").to_parquet("lake/members/part.parquet")
    pyreadstat.write_sav(cohort[["member_id", "ldl"]], "labs.sav")
    return {"settings": CLAIMS | QUICK}


def programmes():
    earl_spark.fit(_claims(), **CLAIMS, **QUICK).rule.save("rule.json")
    write_conf("new_cohort.yaml", source="cohort.parquet", **CLAIMS, **PARAMETRIC)
    trial([0.6, 0.3], [0.2, 0.2], rows=1000).to_parquet("strokes.parquet")
    settings = {
        name: value for name, value in TIMED.items() if name not in ("event", "event_label", "competing_labels")
    }
    return {"settings": settings | {"source": "strokes.parquet"}}


def operations():
    import mlflow

    from earl_spark.engines.spark.session import get_session

    store = f"sqlite:///{Path('mlflow.db').absolute()}"
    earl_spark.retrain(_claims(), **CLAIMS, **QUICK, mlflow={"tracking_uri": store, "registered_model": "statin_rule"})
    mlflow.set_tracking_uri(store)
    spark = get_session()
    return {"spark": spark, "members": spark.read.parquet("cohort.parquet")}


def cohorts():
    rng, people = np.random.default_rng(0), 1500
    ids = np.arange(people)
    start = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 1100, people), "D")

    def lines(chance, days_after, **columns):
        dates = (start + pd.to_timedelta(days_after, "D")).date
        return pd.DataFrame({"member_id": ids, "date": dates, "paid": 50.0} | columns)[rng.random(people) < chance]

    visit = {"dx2": "Z00.00", "cpt": "99213"}
    medical = [
        lines(1, -700, dx1="Z00.00", **visit),
        lines(0.95, -200, dx1="E11.9", **visit),
        lines(0.05, -100, dx1="N18.6", **visit),
        lines(0.3, rng.integers(1, 365, people), dx1="I50.9", **visit),
    ]
    pharmacy = [lines(0.2, -300, atc="A10AE04"), lines(1, 0, atc=rng.choice(["A10BK03", "A10BH01"], people))]
    members = {"member_id": ids, "dob": (start - pd.to_timedelta(rng.integers(40, 80, people) * 365, "D")).date}
    tables = {
        "members": pd.DataFrame(members | {"sex": rng.choice(["F", "M"], people), "death_date": None}),
        "coverage": pd.DataFrame({"member_id": ids, "eff_date": "2021-06-01", "term_date": "2026-12-31"}),
        "medical": pd.concat(medical).rename(columns={"date": "service_date"}),
        "pharmacy": pd.concat(pharmacy).rename(columns={"date": "fill_date"}).assign(supply=30),
    }
    Path("lake").mkdir()
    for name, table in tables.items():
        table.to_parquet(f"lake/{name}.parquet", index=False)
    return {}
