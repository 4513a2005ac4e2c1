# Databricks notebook source
# MAGIC %md
# MAGIC # A first treatment rule
# MAGIC Learns who should start a high-intensity statin, from a made-up claims cohort, and scores new members.
# MAGIC Import this file into Databricks, or run it as a script. The cluster needs the `earl-spark` package.

# COMMAND ----------

from pyspark.sql import SparkSession

import earl_spark
from earl_spark.study.claims import claims_cohort

spark = SparkSession.builder.getOrCreate()
cohort = spark.createDataFrame(claims_cohort(20_000))  # For your own: spark.table("catalog.schema.cohort")

# COMMAND ----------

# MAGIC %md
# MAGIC `covariates` must hold everything that steered both the prescription and the costs.
# MAGIC `rule_covariates` are those that the rule may use.

# COMMAND ----------

result = earl_spark.fit(
    cohort,
    id="member_id",
    treatment="drug",
    treated="high_intensity",
    outcome="cost_12m",
    better="lower",
    covariates=["age", "sex", "plan", "region", "ldl", "diabetes", "heart_disease", "kidney_disease", "prior_cost"],
    rule_covariates=["age", "ldl", "diabetes", "heart_disease", "kidney_disease"],
)
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC Scoring is plain Spark. This cohort carries each member's true saving, so we can see that the rule finds it.

# COMMAND ----------

scored = result.rule.recommend(spark.createDataFrame(claims_cohort(5_000, seed=1)))
scored.groupBy("recommended").agg({"true_saving": "mean", "*": "count"}).show()
