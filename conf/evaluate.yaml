# The value of a guideline, or with --rule RUN_DIR of a saved rule. After `make demo`:
#   .venv/bin/earl-spark evaluate conf/evaluate.yaml --guideline "heart_disease OR ldl > 160"

source: earl-demo/cohort-20000
output: earl-demo/runs
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]

mlflow: false
