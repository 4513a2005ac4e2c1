"""Building a cohort from claims, and fitting on lists of codes, each beside Spark's own work."""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse as sp

from benchmarks.coded_cohorts import ROLES, CodedWorld
from benchmarks.spark_jobs import Suite, main

MEMBERS, LINES, CODES, FILES = 1_000_000, 50_000_000, 10_000, 25
FIRST_DAY, DAYS = 18_262, 1461
DEFINITION = {
    "arms": {"new": {"drug": ["A*"]}, "old": {"drug": ["B*"]}},
    "exclude": [{"condition": ["C0050*"], "within_days": 365}],
    "outcome": {"condition": ["C0020*"]},
}
# Each member starts one of the two drugs, or else only a tenth of them do.
CLAIMS = {"build": "claims", "build, a tenth start": "few starts", "build, one heavy member": "heavy member"}
CLAIMS |= {"build, reversals": "reversals", "build, summed cost": "claims"}
CLAIMS |= {"group lines": "claims", "group totals": "claims"}
WORLDS = dict.fromkeys(["fit", "fit, mapped", "MLlib on vectors", "MLlib on lists"], CodedWorld())
WORLDS["fit, 20 modifiers"] = CodedWorld(modifiers=20)
CODED_ROWS, CODED_FILE_ROWS = 1_000_000, 125_000
RATIOS = [(job, peer) for job in CLAIMS if job.startswith("build") for peer in ("group lines", "group totals")]
RATIOS += [("build, one heavy member", "build"), ("build, reversals", "build")]
SMALL_ENGINES = {"build, small": "spark", "build, small, local": "local"}
CLAIMS |= dict.fromkeys(SMALL_ENGINES, "small")
RATIOS += [("build, small", "build, small, local")]
RATIOS += [(job, peer) for job in WORLDS if job.startswith("fit") for peer in ("MLlib on vectors", "MLlib on lists")]


def dates(days):
    return pa.array(FIRST_DAY + days.astype(np.int32), pa.int32()).cast(pa.date32())


def write_claims(folder, kind):
    """Files are in order of date, as a lake's are, so each member's lines are spread over them all."""
    shrunk_by = 200 if kind == "small" else 1
    people = MEMBERS // shrunk_by
    rng = np.random.default_rng(0)
    ids = np.arange(people)
    (folder / "events").mkdir(parents=True)
    members = {"id": ids, "birth_year": rng.integers(1930, 2000, people), "sex": rng.choice(["F", "M"], people)}
    pq.write_table(pa.table(members), folder / "members.parquet")
    renewal = rng.integers(300, 1100, people)
    starts = np.concatenate([rng.integers(0, 200, people), renewal + 1])
    ends = np.concatenate([renewal, rng.integers(1200, DAYS, people)])
    spans = {"id": np.tile(ids, 2), "start": dates(starts), "end": dates(ends)}
    pq.write_table(pa.table(spans), folder / "enrollment.parquet")

    starters = ids[:: 10 if kind == "few starts" else 1]
    fill_ids = np.repeat(starters, 3)
    fill_days = (rng.integers(400, 1150, len(starters))[:, None] + [0, 30, 65]).ravel()
    names = pa.array([*(f"C{code:05d}" for code in range(CODES)), "A1", "B1"])
    shares = np.cumsum(np.arange(1, CODES + 1) ** -0.8)
    use = np.cumsum(rng.lognormal(0, 1, people))
    edges = np.linspace(0, DAYS, FILES + 1).astype(int)
    for number in range(FILES):
        size = (LINES // shrunk_by - len(fill_ids)) // FILES
        line_ids = np.searchsorted(use, rng.random(size) * use[-1])
        codes = np.searchsorted(shares, rng.random(size) * shares[-1])
        if kind == "heavy member":
            heavy = slice(0, 1_000_000 // FILES)
            line_ids[heavy] = 0
            # A tenth of them are refills, and none is a reason to exclude.
            codes[heavy] = np.where((rng.random(heavy.stop) < 0.1) & (number > FILES / 2), CODES, codes[heavy] % 200)
        is_here = (edges[number] <= fill_days) & (fill_days < edges[number + 1])
        line_ids = np.concatenate([line_ids, fill_ids[is_here]])
        codes = np.concatenate([codes, CODES + fill_ids[is_here] // 10 % 2])
        is_drug = (codes % 3 == 2) & (codes >= 1000) | (codes >= CODES)
        lines = {
            "id": line_ids,
            "date": dates(np.concatenate([rng.integers(edges[number], edges[number + 1], size), fill_days[is_here]])),
            "domain": pa.array(["condition", "drug"]).take(is_drug.astype(int)),
            "code": names.take(codes),
            "days_supply": pa.array(np.full(len(codes), 30), mask=~is_drug),
            "amount": rng.lognormal(4, 1.2, len(codes)).round(2),
        }
        table = pa.table(lines)
        if kind == "reversals":
            reversed_fills = table.filter(is_drug & (rng.random(len(codes)) < 0.05))
            reversals = reversed_fills.drop(["amount"]).append_column("amount", pc.negate(reversed_fills["amount"]))
            table = pa.concat_tables([table, reversals])
        pq.write_table(table, folder / "events" / f"{number}.parquet")


def write_coded(folder, world):
    """Beside the lists go the same rows as MLlib's vectors."""
    for name in ("lists", "vectors"):
        (folder / name).mkdir(parents=True)
    for start in range(0, CODED_ROWS, CODED_FILE_ROWS):
        rows, has = world.rows(CODED_FILE_ROWS, start)
        pq.write_table(rows, folder / "lists" / f"{start}.parquet")
        x = sp.hstack([has, np.column_stack([rows["age"], rows["x"]])], "csr").sorted_indices()
        parts = {
            "type": pa.array(np.zeros(len(rows), np.int8)),
            "size": pa.array(np.full(len(rows), x.shape[1], np.int32)),
            "indices": pa.ListArray.from_arrays(x.indptr, x.indices),
            "values": pa.ListArray.from_arrays(x.indptr, x.data),
        }
        vectors = {"features": pa.StructArray.from_arrays(parts.values(), list(parts)), "a": rows["a"]}
        pq.write_table(pa.table(vectors), folder / "vectors" / f"{start}.parquet")


def table_of(job, folder):
    return folder / (CLAIMS[job] if job in CLAIMS else f"coded {WORLDS[job].modifiers}")


def write_table(job, folder):
    table = table_of(job, folder)
    if table.exists():
        return
    if job in CLAIMS:
        write_claims(table, CLAIMS[job])
    else:
        write_coded(table, WORLDS[job])


def prepare(job, folder, spark):
    """The work to time."""
    table = table_of(job, folder)
    if job.startswith("build"):
        return lambda: build(table, SMALL_ENGINES.get(job, "spark"), is_summed=job.endswith("cost"))
    if job.startswith("group"):
        return lambda: group(spark.read.parquet(str(table / "events")), keeps_lines=job == "group lines")
    if job.startswith("fit"):
        return lambda: fit(table / "lists", "auto" if job.endswith("mapped") else "spark")
    return lambda: sparse_mllib(spark, table, has_vectors=job.endswith("vectors"))


def build(table, engine, is_summed):
    import earl_spark

    tables = {name: table / f"{name}.parquet" for name in ("members", "enrollment")} | {"events": table / "events"}
    definition = DEFINITION | ({"outcome": {"sum": "amount", "days": 180}} if is_summed else {})
    cohort = earl_spark.build_cohort(tables=tables, engine=engine, **definition).table
    if engine == "spark":
        cohort.write.parquet("out")
    else:
        cohort.to_parquet("out")


def group(lines, keeps_lines):
    """Both read every column. One gathers each member's lines, and the other only totals."""
    from pyspark.sql import functions as F

    gathered = [F.collect_list(F.struct(*lines.columns[1:]))]
    totals = [F.min("date"), F.max("date"), F.sum("amount"), F.sum("days_supply"), F.max(F.hash("domain", "code"))]
    lines.groupBy("id").agg(*(gathered if keeps_lines else totals)).write.format("noop").mode("overwrite").save()


def fit(table, scratch_access):
    import earl_spark

    result = earl_spark.fit(source=table, output="runs", scratch_access=scratch_access, **ROLES)
    ate = result.summary["groups"][0]["ate"]
    truth = pq.read_table(table, columns=["effect"])["effect"].to_numpy().mean()
    print(f"Effect {ate['estimate']:.4f} (SE {ate['se']:.4f}), truth {truth:.4f}", file=sys.stderr)


def sparse_mllib(spark, table, has_vectors):
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import CountVectorizer, VectorAssembler
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    if has_vectors:
        schema = StructType().add("features", VectorUDT()).add("a", "long")
        rows = spark.read.schema(schema).parquet(str(table / "vectors"))
    else:
        rows = spark.read.parquet(str(table / "lists"))
        rows = CountVectorizer(inputCol="codes", outputCol="has", binary=True).fit(rows).transform(rows)
        rows = VectorAssembler(inputCols=["has", "age", "x"], outputCol="features").transform(rows)
    LogisticRegression(labelCol="a", regParam=0.01).fit(rows)


if __name__ == "__main__":
    main(Suite("benchmarks.long_tables", __doc__, [*CLAIMS, *WORLDS], RATIOS, write_table))
