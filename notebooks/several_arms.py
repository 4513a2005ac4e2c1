# Databricks notebook source
# MAGIC %md
# MAGIC # Choosing among three drugs
# MAGIC The patients are made up. An SGLT2 inhibitor works best with good kidneys, and a GLP-1 agonist with a high BMI.

# COMMAND ----------

import pandas as pd

import earl_spark
from earl_spark.study.diabetes import diabetes_cohort

result = earl_spark.fit(
    diabetes_cohort(20_000),
    id="member_id",
    treatment="first_line",
    arms=["metformin", "sglt2", "glp1"],
    outcome="a1c_6m",
    better="lower",
    covariates=["age", "a1c", "bmi", "egfr"],
    never_treat={"metformin": "egfr < 30", "sglt2": "egfr < 25"},
    rule={"form": "tree"},
)
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC Tailoring helps only if the rule clearly gains over every one of the arms.

# COMMAND ----------

arms = pd.json_normalize(result.summary["groups"][0]["arms"])
print(arms[["arm", "n", "share_recommended", "value.estimate", "gain.estimate", "gain.low"]])

# COMMAND ----------

# MAGIC %md
# MAGIC `score` is the recommended drug's lead over the next best that is not ruled out.

# COMMAND ----------

print(result.rule.recommend(diabetes_cohort(10, seed=1))[["bmi", "egfr", "recommended", "score", "reason"]])
