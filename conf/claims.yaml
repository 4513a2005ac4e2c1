# Every setting in common use, on the cohort that the demo writes. After `make demo`:
#   .venv/bin/earl-spark train conf/claims.yaml
# Relative paths start from the folder that you run the command in.

source: earl-demo/cohort-20000   # or {table: catalog.schema.name}, {sql: "..."}, {path: ..., format: ...}
filter: "index_year >= 2022"     # a SQL predicate; Spark skips the partitions that it rules out
output: earl-demo/runs           # each run gets a new folder in here

id: member_id                    # a member's rows share a fold
cluster: practice                # a practice's rows count once in the standard errors. By default, the id's
treatment: drug
treated: high_intensity          # the label that a score of 0 or more recommends
outcome: cost_12m
better: lower
outcome_unit: dollars            # what the report calls the outcome's unit

# Everything that steers both the prescription and the outcome, measured before treatment started.
covariates: [age, sex, plan, ldl, diabetes, heart_disease, kidney_disease, prior_cost, prescriber]
# What the rule may look at. Plan, past costs and prescriber are adjusted for, but do not decide who is treated.
rule_covariates: [age, ldl, diabetes, heart_disease, kidney_disease]
by: [region]                     # a rule for each region, beside one for everyone
report_by: [sex, plan]           # the report shows the result for each of these groups
negative_controls: [injury_visits]  # outcomes that the drug cannot cause. An effect on one withholds the verdict
missing: impute                  # or drop, or error

propensity: {learner: auto}
outcome_model: {learner: auto}
folds: 5
rule:
  form: auto                     # or risk, linear, tree, boosted
  loss: logistic                 # or exponential, hinge, squared_hinge, huber_hinge
  lambdas: auto
seed: 0

mlflow:                          # or false
  tracking_uri: sqlite:///earl-demo/mlflow.db
  experiment: earl-demo
  registered_model: statin_rule
