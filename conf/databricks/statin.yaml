# The settings that the bundle in databricks.yml runs. It replaces the catalog and the schema with its own.

source: {table: main.health.statin_cohort}
output: /Volumes/main/health/earl/runs
resume: true
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost]
mlflow:
  tracking_uri: databricks
  experiment: /Shared/earl
  registered_model: main.health.statin_rule   # a three-level name goes to Unity Catalog
