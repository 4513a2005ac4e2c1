# Scheduled retraining. After `make demo`:
#   .venv/bin/earl-spark retrain conf/retrain.yaml

source: earl-demo/cohort-20000
output: earl-demo/runs
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]
rule_covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost]

mlflow:
  tracking_uri: sqlite:///earl-demo/mlflow.db
  experiment: earl-demo
  registered_model: statin_rule  # the alias `champion` moves only if a challenger passes every gate
retrain:
  min_gain: 0                    # the lower end of the gain over the champion must pass this
  max_poor_overlap: 0.2          # the share of rows with a propensity outside 0.05 to 0.95
  min_rows: 5000
  max_changed: 0.5               # the share of recommendations that may change
