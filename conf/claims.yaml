# Every setting in common use, on the cohort that the demo writes. After `make demo`:
#   .venv/bin/earl-spark train conf/claims.yaml
# Relative paths start from the folder that you run the command in.

source: earl-demo/cohort-20000   # or {table: catalog.schema.name}, {sql: "..."}, {path: ..., format: ...}
filter: "index_year >= 2022"     # a SQL predicate; Spark skips the partitions that it rules out
output: earl-demo/runs           # each run gets a new folder in here

id: member_id                    # a member's rows share a fold, and count once in the standard errors
treatment: drug
treated: high_intensity          # the label that a score of 0 or more recommends
outcome: cost_12m
better: lower

# Everything that steers both the prescription and the outcome, measured before treatment started.
covariates: [age, sex, plan, ldl, diabetes, heart_disease, kidney_disease, prior_cost]
# What the rule may look at. Plan and past costs are adjusted for, but do not decide who is treated.
rule_covariates: [age, ldl, diabetes, heart_disease, kidney_disease]
by: [region]                     # a rule for each region, beside one for everyone
missing: impute                  # or drop, or error

propensity: {learner: auto}
outcome_model: {learner: auto}
folds: 5
clip: 0.01
rule:
  loss: logistic                 # or exponential, hinge, squared_hinge, huber_hinge
  lambdas: auto
seed: 0

mlflow:                          # or false
  tracking_uri: sqlite:///earl-demo/mlflow.db
  experiment: earl-demo
  registered_model: statin_rule
