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
# Made-up tables. For your own, give these three names to views of them.
for name, table in claim_tables(10_000).items():
    spark.createDataFrame(table).createOrReplaceTempView(name)
spark.table("claims").show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC Time starts at a member's first statin fill. Covariates come from the year before, and the outcome from the
# MAGIC year after. A member who leaves the plan early has no outcome, but stays in the cohort.

# COMMAND ----------

cohort = spark.sql("""
    WITH starts AS (
        SELECT member_id, min(day) AS start, min_by(code, day) AS drug
        FROM claims WHERE kind = 'fill' GROUP BY member_id
    ), history AS (
        SELECT member_id, start, drug,
            bool_or(day < start AND code LIKE 'E11%') AS diabetes,
            bool_or(day < start AND code LIKE 'I25%') AS heart_disease,
            bool_or(day < start AND code LIKE 'N18%') AS kidney_disease,
            sum(if(day < start, paid, 0)) AS prior_cost,
            sum(if(day >= start, paid, 0)) AS later_cost
        FROM starts JOIN claims USING (member_id)
        WHERE abs(datediff(day, start)) <= 365
        GROUP BY member_id, start, drug
    ), last_ldl AS (
        SELECT member_id, max_by(ldl, day) AS ldl
        FROM starts JOIN labs USING (member_id) WHERE day < start GROUP BY member_id
    )
    SELECT member_id, drug, sex, plan, region, year(start) - birth_year AS age, ldl,
        diabetes, heart_disease, kidney_disease, prior_cost,
        if(datediff(enrolled_to, start) >= 365, later_cost, NULL) AS cost_12m
    FROM history JOIN enrolment USING (member_id) LEFT JOIN last_ldl USING (member_id)
    WHERE datediff(start, enrolled_from) >= 365
""")

# COMMAND ----------

# MAGIC %md
# MAGIC `covariates` must hold everything that steered both the prescription and the costs.
# MAGIC `rule_covariates` are those that the rule may use. A cell that ends in `result` shows the full report.

# COMMAND ----------

clinical = ["age", "ldl", "diabetes", "heart_disease", "kidney_disease"]
result = earl_spark.fit(
    cohort,
    id="member_id",
    treatment="drug",
    treated="high_intensity",
    outcome="cost_12m",
    better="lower",
    missing_outcome="reweight",
    covariates=[*clinical, "sex", "plan", "region", "prior_cost"],
    rule_covariates=clinical,
    rule={"form": "auto"},
    never_treat="age > 85",
)
print(result)
result  # noqa: B018

# COMMAND ----------

# MAGIC %md
# MAGIC Scoring is plain Spark, and each row says why it got its recommendation.

# COMMAND ----------

result.rule.recommend(cohort).groupBy("recommended", "reason").count().show()
