# Databricks notebook source
# MAGIC %md
# MAGIC # Retraining with a champion
# MAGIC Each round trains a challenger, and the registry's `champion` alias moves only if it passes the gates.
# MAGIC On Databricks, set `home` to a volume and `model` to a Unity Catalog name, such as `main.health.statin_rule`.

# COMMAND ----------

from pathlib import Path

import earl_spark
from earl_spark.study.claims import claims_cohort

home, model = Path("lake/retraining").absolute(), "statin_rule"
clinical = ["age", "ldl", "diabetes", "heart_disease", "kidney_disease"]
settings = {
    "output": home,
    "id": "member_id",
    "treatment": "drug",
    "treated": "high_intensity",
    "outcome": "cost_12m",
    "better": "lower",
    "covariates": [*clinical, "plan", "region", "prior_cost"],
    "retrain": {"min_rows": 2000, "max_changed": 0.6},
    "mlflow": {"registered_model": model},
}
members = claims_cohort(20_000)

# COMMAND ----------

# MAGIC %md
# MAGIC The first round has no champion. The second may use more columns, and wins. The third has a feed cut short,
# MAGIC and is refused. The cohorts overlap, yet each patient is scored by rules that were fitted without them.

# COMMAND ----------

rounds = [(members[members["index_year"] < 2024], ["ldl"]), (members, clinical), (members.head(800), clinical)]
for cohort, columns in rounds:
    summary = earl_spark.retrain(cohort, **settings, rule_covariates=columns)
    print(
        f"Version {summary['model_version']}: {summary['retrain']['decision']}",
        *summary["retrain"]["reasons"],
        sep="\n  ",
    )

# COMMAND ----------

champion = earl_spark.load_rule(f"models:/{model}@champion")
print(earl_spark.evaluate(claims_cohort(10_000, seed=1), rule=champion, **settings))
