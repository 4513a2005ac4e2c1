# Databricks notebook source
# MAGIC %md
# MAGIC # The National Supported Work study
# MAGIC The paper's second case study: does job training raise earnings, and for whom? The data are LaLonde's (1986),
# MAGIC in Dehejia and Wahba's (1999) subset. The cluster needs `earl-spark` and `causaldata`.

# COMMAND ----------

import causaldata

import earl_spark

trial = causaldata.nsw_mixtape.load_pandas().data
roles = {"treatment": "treat", "outcome": "re78", "better": "higher"}
roles["covariates"] = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]

# COMMAND ----------

# MAGIC %md
# MAGIC Every loss, OWL, Q-learning and value search, on the same folds and nuisances. 445 rows need no Spark.

# COMMAND ----------

result = earl_spark.compare(
    trial, **roles, propensity={"learner": "logistic", "penalty": 0.01}, rule={"permutations": 2000}
)
print(result)
result  # noqa: B018

# COMMAND ----------

# MAGIC %md
# MAGIC A guideline that was written before seeing the data can be judged on all of them.

# COMMAND ----------

print(earl_spark.evaluate(trial, guideline="re75 = 0", **roles))
