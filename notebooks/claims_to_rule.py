# Databricks notebook source
# MAGIC %md
# MAGIC # From claim lines to a scored rule
# MAGIC Builds a new-user cohort from claim lines and enrolment, learns who should start a high-intensity statin, and
# MAGIC scores members. Import this file into Databricks, or run it as a script. The cluster needs `earl-spark`.

# COMMAND ----------

from pyspark.sql import SparkSession

import earl_spark
from earl_spark.study.claims import claim_tables

spark = SparkSession.builder.getOrCreate()
# Made-up tables. For your own, name them and their columns in the next cell.
for name, table in claim_tables(10_000).items():
    spark.createDataFrame(table).createOrReplaceTempView(name)
spark.table("claims").show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC Time starts at a member's first statin fill. Covariates come from the year before, and the outcome from the
# MAGIC year after. The span of the claims is found from the tables. A member who leaves the plan early has no
# MAGIC outcome, but stays in the cohort.

# COMMAND ----------

definition = {
    "tables": {
        "members": {"source": "table:enrolment", "columns": {"id": "member_id"}},
        "enrollment": {
            "source": "table:enrolment",
            "columns": {"id": "member_id", "start": "enrolled_from", "end": "enrolled_to"},
        },
        "events": [
            {
                "source": "table:claims",
                "columns": {"id": "member_id", "date": "day", "domain": "kind", "amount": "paid"},
            },
            {
                "source": "table:labs",
                "columns": {"id": "member_id", "date": "day", "code": {"lab": "test"}, "value": "ldl"},
            },
        ],
    },
    "arms": {"high_intensity": {"fill": ["high_intensity"]}, "moderate_intensity": {"fill": ["moderate_intensity"]}},
    "washout_days": 365,
    "outcome": {"sum": "amount", "days": 365, "name": "cost_12m"},
    "features": {
        "domains": ["visit"],
        "flags": {
            "diabetes": {"visit": ["E11*"]},
            "heart_disease": {"visit": ["I25*"]},
            "kidney_disease": {"visit": ["N18*"]},
        },
        "values": {"ldl": {"lab": ["LDL"]}},
    },
    "member_columns": ["plan", "region"],
}
cohort = earl_spark.build_cohort(**definition)
print(cohort)

# COMMAND ----------

# MAGIC %md
# MAGIC `covariates` must hold everything that steered both the prescription and the costs.
# MAGIC `rule_covariates` are those that the rule may use. A cell that ends in `result` shows the full report.

# COMMAND ----------

cohort.settings["covariates"] += ["plan", "region"]
result = earl_spark.fit(
    cohort.table,
    **cohort.settings,
    better="lower",
    rule_covariates=["age", "ldl", "diabetes", "heart_disease", "kidney_disease"],
    never_treat="age > 85",
)
print(result)
result  # noqa: B018

# COMMAND ----------

# MAGIC %md
# MAGIC The same definition gives the features of the members who could start on a date. Scoring them is plain Spark,
# MAGIC and each row says why it got its recommendation.

# COMMAND ----------

members = earl_spark.build_cohort(**definition, as_of="2024-06-30")
result.rule.recommend(members.table).groupBy("recommended", "reason").count().show()
