"""Whole jobs on Spark beside Spark's own work."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit, softmax

from benchmarks.spark_jobs import Suite, main

NAMES = [f"x{j}" for j in range(20)]
MORE_NAMES = [f"x{j}" for j in range(20, 200)]
FLAGS = [f"dx{j}" for j in range(1000)]
ROLES = {"id": "id", "treatment": "a", "outcome": "y", "better": "higher", "covariates": NAMES}
# 11 candidates, as the paper has. The default has three shifts for each λ.
PARAMETRIC = {"propensity": "logistic", "outcome_model": "linear", "rule": {"shifts": [0]}}
# Everyone faces both, which is the most work.
STAGES = [{"treatment": "a", "covariates": NAMES[:10]}, {"treatment": "b", "covariates": NAMES[10:]}]
FILE_ROWS = 250_000
LINEAR = {"rule": {"form": "linear"}}
# Job: table, and the settings that it adds. Unless a job says otherwise, it reads its scratch files as a cluster does.
FITS = {
    "parametric": ("10M", PARAMETRIC | LINEAR),
    "default": ("10M", {}),
    "linear 1M": ("1M", LINEAR),
    "mapped": ("10M", LINEAR | {"scratch_access": "auto"}),
    "linear": ("10M", LINEAR),
    "prescribers": ("prescribers", LINEAR | {"covariates": [*NAMES, "prescriber"], "categorical": ["prescriber"]}),
    "hinge": ("10M", PARAMETRIC | {"rule": {"loss": "hinge"}}),
    "one population": ("2M", LINEAR | {"mlflow": True}),
    "1,000 subpopulations": ("2M", LINEAR | {"mlflow": True, "by": "site"}),
    "4 arms": ("4 arms", LINEAR | {"arms": [0, 1, 2, 3]}),
    "2 stages": ("2 stages", LINEAR | {"treatment": None, "covariates": None, "stages": STAGES}),
    "wide": ("wide", LINEAR | {"covariates": NAMES[:3] + FLAGS}),
}
RATIOS = [
    *((job, "MLlib") for job in ("default", "linear", "mapped", "prescribers", "parametric", "hinge")),
    ("default", "GBT"),
    ("linear", "linear 1M"),
    ("1,000 subpopulations", "one population"),
    ("4 arms", "linear"),
    ("2 stages", "linear"),
    ("score", "copy"),
    ("score 200", "copy 200"),
]
SCORED = {"score": "10M", "copy": "10M", "score 200": "200 numbers", "copy 200": "200 numbers"}
PRESCRIBERS = 50_000
SIZES = {"10M": 10_000_000, "prescribers": 10_000_000, "1M": 1_000_000, "2M": 2_000_000, "wide": 200_000}
SIZES |= dict.fromkeys(["200 numbers", "4 arms", "2 stages"], 10_000_000)


def write_table(job, folder):
    name = table_of(job)
    if (folder / name).exists():
        return
    (folder / name).mkdir()
    for start in range(0, SIZES[name], FILE_ROWS):
        rng, size = np.random.default_rng(start), min(FILE_ROWS, SIZES[name] - start)
        x, ids = rng.normal(size=(len(NAMES), size)), np.arange(start, start + size)
        prescriber = np.random.default_rng([start, 1]).integers(PRESCRIBERS, size=size)
        habit = np.sin(prescriber) if name == "prescribers" else 0
        a = rng.random(size) < expit(0.5 * x[0] - 0.3 * x[2] + habit)
        y = x[:5].sum(axis=0) + 0.5 * x[3] ** 2 + a * (x[0] + x[1] - 0.1) + 0.5 * habit + rng.normal(size=size)
        columns = dict(zip(NAMES, x, strict=True)) | {"id": ids, "site": ids % 1000, "a": a.astype(int), "y": y}
        if name == "prescribers":
            columns["prescriber"] = prescriber
        if name == "4 arms":
            columns |= four_arms(rng, x, y - a * (x[0] + x[1] - 0.1))
        if name == "2 stages":
            b = rng.random(size) < expit(0.5 * x[10] - 0.3 * a)
            columns |= {"b": b.astype(int), "y": y + 0.5 * x[11] + b * (x[10] + x[12] + 0.5 * a - 0.2)}
        if name == "200 numbers":
            columns |= dict(zip(MORE_NAMES, rng.normal(size=(len(MORE_NAMES), size)), strict=True))
        if name == "wide":
            columns |= {flag: (rng.random(size) < 0.02).astype(np.int32) for flag in FLAGS}
        pq.write_table(pa.table(columns), folder / name / f"{start}.parquet", use_dictionary=name == "wide")


def four_arms(rng, x, untreated):
    nothing = np.zeros(len(untreated))
    chances = softmax([nothing, 0.5 * x[0] - 0.3 * x[2], 0.4 * x[1], -0.4 * x[3]], axis=0)
    a = (rng.random(len(untreated)) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
    return {"a": a, "y": untreated + np.choose(a, [nothing, x[0] + x[1] - 0.1, x[5] - x[0], x[6] + 0.1])}


def table_of(job):
    return FITS[job][0] if job in FITS else SCORED.get(job, "10M")


def prepare(job, folder, spark):
    """The work to time."""
    import earl_spark
    from earl_spark.config.locations import Source
    from earl_spark.workflows.score import score_source

    if job in FITS:
        table, settings = FITS[job]
        settings = ROLES | {"scratch_access": "spark"} | settings
        return lambda: earl_spark.fit(source=folder / table, output="runs", **settings)
    table = folder / table_of(job)
    frame = spark.read.parquet(str(table))
    if job in ("MLlib", "GBT"):
        from pyspark.ml.classification import GBTClassifier, LogisticRegression
        from pyspark.ml.feature import VectorAssembler

        rows = VectorAssembler(inputCols=NAMES, outputCol="features").transform(frame)
        rows = rows.selectExpr("features", "double((y > 0) = (a = 1)) AS label", "abs(y) AS weight")
        peer = LogisticRegression(regParam=0.01) if job == "MLlib" else GBTClassifier(maxIter=20)
        return lambda: peer.setWeightCol("weight").fit(rows)
    sample = pq.read_table(table / "0.parquet").slice(0, 5000).to_pandas()
    covariates = [name for name in NAMES + MORE_NAMES if name in sample]
    rule = earl_spark.fit(sample, **ROLES | PARAMETRIC | {"covariates": covariates}).rule

    def work(source, output):
        if job.startswith("copy"):
            spark.read.parquet(str(source)).write.parquet(output)
        else:
            # As the command does it, with the counts for its warnings.
            score_source(rule, Source(path=source), output)

    work(table / "0.parquet", "warm")
    return lambda: work(table, "out")


if __name__ == "__main__":
    main(Suite("benchmarks.scale", __doc__, ["MLlib", "GBT", *FITS, *SCORED], RATIOS, write_table, unhurried=SCORED))
