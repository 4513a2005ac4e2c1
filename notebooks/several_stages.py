# Databricks notebook source
# MAGIC %md
# MAGIC # A first drug, and then perhaps insulin
# MAGIC The patients are made up. Only those whose A1c is above 7 at six months face the second decision.

# COMMAND ----------

import earl_spark
from earl_spark.study.diabetes import diabetes_cohort

settings = {
    "id": "member_id",
    "outcome": "a1c_12m",
    "better": "lower",
    "stages": [
        {
            "treatment": "first_line",
            "arms": ["metformin", "sglt2", "glp1"],
            "covariates": ["age", "a1c", "bmi", "egfr"],
        },
        {"treatment": "add_on", "treated": "insulin", "covariates": ["a1c_6m"], "when": "a1c_6m > 7"},
    ],
}
result = earl_spark.compare(diabetes_cohort(20_000), **settings)
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC `compare` has set the rules beside backward Q-learning.
# MAGIC Each decision is scored when it comes, from what is known by then.

# COMMAND ----------

newcomers = diabetes_cohort(10, seed=1)
print(result.rule.recommend(newcomers[["age", "a1c", "bmi", "egfr"]]))
print(result.rule.recommend(newcomers, stage=2)[["first_line", "a1c_6m", "recommended", "reason"]])
