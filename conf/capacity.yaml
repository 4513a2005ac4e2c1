# A treatment that costs something, with places for a fifth of the members. After `make demo`:
#   .venv/bin/earl-spark train conf/capacity.yaml

source: earl-demo/cohort-20000
output: earl-demo/runs
id: member_id
treatment: drug
treated: high_intensity
outcome: cost_12m
better: lower
covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]
rule_covariates: [age, sex, plan, region, ldl, diabetes, heart_disease, kidney_disease, prior_cost]

treatment_cost: 150              # in the outcome's units; or the name of a column
rule:
  form: auto
  max_share: 0.2
