# A rule that a committee can read. After `make demo`:
#   .venv/bin/earl-spark train conf/short.yaml

source: earl-demo/cohort-20000
output: earl-demo/runs
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]
rule_covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost]

rule:
  max_terms: 3                   # or l1_ratio: 1 for the lasso, and between 0 and 1 for the elastic net
